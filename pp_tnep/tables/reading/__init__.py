"""From element tables and options to the model's arrays."""
