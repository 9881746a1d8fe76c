"""``python -m torchda`` is the ``torchda`` command."""

import sys

from torchda.cli import main

if __name__ == "__main__":
    sys.exit(main())
