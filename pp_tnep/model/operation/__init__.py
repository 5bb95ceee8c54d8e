"""The dispatch engine: whether a plan holds in its states, what they cost, and which limits bind at what price."""
