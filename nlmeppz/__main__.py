"""``python -m nlmeppz``."""

import sys

from nlmeppz.cli import main

if __name__ == "__main__":
    sys.exit(main())
