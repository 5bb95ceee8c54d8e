"""Measurements of speed, memory and plan quality. Run them as modules from the repository root."""
