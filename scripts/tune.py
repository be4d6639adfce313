"""python scripts/tune.py [CONFIG] [key=value ...], the same as `torchhydro tune`."""

import sys

from torchhydro.cli import main

if __name__ == "__main__":
    sys.exit(main(["tune", *sys.argv[1:]]))
