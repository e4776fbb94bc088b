"""`python -m ro_jax` is the `ro-jax` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
