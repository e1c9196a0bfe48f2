"""Runs many generated problems, and fails if any answer is wrong in silence.

python -m scripts.soak [first] [count]
"""

import sys
from collections import Counter

from scripts.soak.trial import trial


def main(first: int = 1000, count: int = 300) -> int:
    outcomes: Counter[str] = Counter()
    for number in range(first, first + count):
        verdict = trial(number)
        outcomes[verdict.outcome] += 1
        print(f"{number:6} {verdict.outcome:8} {verdict.seconds:5.1f} s  {verdict.detail}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    return int(outcomes["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
