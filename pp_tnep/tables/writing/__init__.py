"""From a verified plan to the expanded net and its result tables, and back from a saved one."""
