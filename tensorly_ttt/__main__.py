import sys

from ._files.cli import main

if __name__ == "__main__":
    sys.exit(main())
