"""Which of a study's many states hold: distribution factors first, and an LP only where they cannot tell."""
