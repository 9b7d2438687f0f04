"""``python -m laminarflow``."""

import sys

from laminarflow.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
