"""Run `python gather.py --help` for examples."""

import sys

from hjsampler.cli.gather import main

if __name__ == "__main__":
    sys.exit(main())
