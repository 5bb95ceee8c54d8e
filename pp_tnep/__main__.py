"""`python -m pp_tnep` is the command `pp-tnep`."""

from .cli import main

if __name__ == "__main__":
    main()
