"""Runs many generated problems, and fails if any answer is wrong in silence, or any run crashes.

python -m scripts.soak               # 330, of all five families
python -m scripts.soak 12000 20      # 20 from this number on
"""

import argparse
import signal
import sys
import time
import traceback
from collections import Counter
from typing import Any

from scripts.soak.trial import FIRST_HIDDEN, FIRST_RING, FIRST_STIFF, FIRST_SYSTEM, Verdict, case_of, trial

# The first number of each, and its count.
FAMILIES = {8000: 165, FIRST_SYSTEM + 6000: 120, FIRST_RING + 2000: 25, FIRST_STIFF + 1000: 10, FIRST_HIDDEN: 10}
USUAL = [first + k for first, count in FAMILIES.items() for k in range(count)]


class OutOfTime(BaseException):
    """Not an `Exception`, so that no handler in the package takes it for a failure of its own."""


def _stop(*_: Any) -> None:
    raise OutOfTime


def _limited(number: int, seconds: float) -> Verdict:
    """`trial`, with two more outcomes: "slow" after this many CPU seconds, and "crashed"."""
    began = time.process_time()
    signal.signal(signal.SIGPROF, _stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return trial(number)
    except OutOfTime:
        outcome, detail = "slow", ""
    except Exception:
        outcome, detail = "crashed", f"\n{traceback.format_exc()}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return Verdict(number, outcome, time.process_time() - began, case_of(number).label + detail)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "first",
        type=int,
        nargs="?",
        help=f"several coordinates start at {FIRST_SYSTEM}, fields at {FIRST_RING}, stiff systems at {FIRST_STIFF}, "
        f"and unknown functions at {FIRST_HIDDEN}",
    )
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--seconds", type=float, default=90, help="of the CPU, after which a problem is given up")
    given, outcomes = parser.parse_args(), Counter[str]()
    for number in USUAL if given.first is None else range(given.first, given.first + given.count):
        verdict = _limited(number, given.seconds)
        outcomes[verdict.outcome] += 1
        print(f"{number:6} {verdict.outcome:8} {verdict.seconds:5.1f} s  {verdict.detail}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    return int(outcomes["wrong"] + outcomes["crashed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
