"""``python -m greenop_app``, which is also what ``torchrun -m`` starts."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
