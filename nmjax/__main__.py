"""`python -m nmjax`."""

import sys

from nmjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
