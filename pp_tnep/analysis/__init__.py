"""Answers about a study: why it has no plan, why each circuit of a plan is built, and what a project is worth."""
