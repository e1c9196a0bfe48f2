"""Run `python train.py --help` for examples."""

import sys

from hjsampler.cli.train import main

if __name__ == "__main__":
    sys.exit(main())
