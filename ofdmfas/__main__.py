"""``python -m ofdmfas``."""

import sys

from ofdmfas.flows.cli import main

if __name__ == "__main__":
    sys.exit(main())
