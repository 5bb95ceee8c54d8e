"""Power flows of many states at once, by distribution factors."""
