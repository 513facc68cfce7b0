"""`python -m sthybrid`."""

import sys

from sthybrid.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
