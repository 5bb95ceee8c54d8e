"""The search under a further check, such as the AC power flow, that a plan must pass beside the DC model."""
