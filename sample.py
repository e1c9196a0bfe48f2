"""Run `python sample.py --help` for examples."""

import sys

from hjsampler.cli.sample import main

if __name__ == "__main__":
    sys.exit(main())
