"""Lets ``python -m kronprec`` stand for the ``kronprec`` command."""

import sys

from kronprec.cli import main

if __name__ == "__main__":
    sys.exit(main())
