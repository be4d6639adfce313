"""python scripts/train.py [CONFIG] [key=value ...], the same as `torchhydro train`."""

import sys

from torchhydro.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
