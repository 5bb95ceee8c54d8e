"""Answers about a study: why it has no plan, and why each circuit of a plan is built."""
