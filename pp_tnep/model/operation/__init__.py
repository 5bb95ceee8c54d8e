"""One operating state of one plan, as a linear program."""
