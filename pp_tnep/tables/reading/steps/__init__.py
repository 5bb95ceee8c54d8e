"""The scenarios and time steps of a study, and what they make of loads and generators."""
