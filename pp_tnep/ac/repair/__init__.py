"""Adding circuits and shunts to a DC plan until it passes in AC."""
