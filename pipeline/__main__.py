"""`python -m pipeline` is the `tiledenoise` command."""

import sys

from pipeline.commands.cli import main

if __name__ == "__main__":
    sys.exit(main())
