"""What one plan does in its operating states, by linear programs."""
