"""The AC equations as arrays, and successive LPs that find an operating point within all limits."""
