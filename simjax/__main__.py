"""`python -m simjax`."""

import sys

from simjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
