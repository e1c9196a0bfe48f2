"""Run `python evaluate.py --help` for examples."""

import sys

from hjsampler.cli.evaluate import main

if __name__ == "__main__":
    sys.exit(main())
