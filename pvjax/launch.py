"""`python -m pvjax.launch`, the same as `pvjax launch`."""

import sys

from pvjax.cli import main

if __name__ == "__main__":
    sys.exit(main(["launch", *sys.argv[1:]]))
