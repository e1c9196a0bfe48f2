"""Which method takes which feature of a problem. Refusals, `auto`, the manual and the test of pairs all read this."""

from hjsampler.errors import InputError
from hjsampler.model import features
from hjsampler.model.problem import Problem

BATCHED = ("particles", "population")  # They run the same filters over many models at once.
SOLVED = ("analytic", "riccati", "chain", "grid", "ensemble", *BATCHED)
TRAINED = ("learned", "backward", "amortized")
ALL = (*SOLVED, *TRAINED)


def _all_but(*methods: str) -> tuple[str, ...]:
    return tuple(method for method in ALL if method not in methods)


# The methods that take each feature. A method's own `misfit` adds its limits on size and on the prior.
TAKEN_BY: dict[str, tuple[str, ...]] = {
    features.PER_SUBJECT: ("population",),
    features.UNKNOWN_PARAMETERS: (*BATCHED, "amortized"),
    features.SUBJECTS: (*SOLVED, "amortized"),
    features.NO_NOISE: ("analytic", "riccati", "ensemble", *BATCHED, "amortized"),
    features.EXACT_DATA: ("analytic", "riccati", "ensemble", *BATCHED),
    # A reversed SDE cannot undo a jump of the state, nor a whole Euler step. A particle's ancestors need no reversal.
    features.EVENTS: BATCHED,
    features.STEP: BATCHED,
    features.FLOW: BATCHED,
    features.JUMPS: ("grid", *BATCHED),
    # Score matching is biased at a wall, so training takes bounds with learned backward steps.
    features.BOUNDS: _all_but("analytic", "riccati", "chain", "learned"),
    features.NONLINEAR: _all_but("analytic", "riccati"),
    # An amortized network reads a series as numbers, and has no place for a side or for a second table.
    features.CENSORED: _all_but("analytic", "riccati", "amortized"),
    features.LIKELIHOOD: _all_but("analytic", "riccati"),
    features.INPUT_TABLE: _all_but("chain", "amortized"),
    features.LARGE_FIELD: ("analytic", "riccati", "ensemble", "learned", "amortized"),
    # Training fits the function first. Only the solution that it returns draws paths under the function's uncertainty.
    features.UNTRAINED: (),
    features.TRAINED_FUNCTION: ALL,
}


def refused_feature(method: str, problem: Problem) -> str | None:
    """The first feature of `problem` that the built-in `method` does not take."""
    return next(
        (name for name, holds in features.FEATURES.items() if method not in TAKEN_BY[name] and holds(problem)), None
    )


def require_taken(method: str, problem: Problem, what: str) -> None:
    """Refuse to train `method`, which the user knows as `what`, on a problem with a feature that it does not take."""
    if feature := refused_feature(method, problem):
        raise InputError(f"{what} does not take {feature}. Sample with score=auto, which needs no training.")


def as_markdown() -> str:
    """The table, as the manual prints it."""
    rows = [["", *(f"`{method}`" for method in ALL)], ["---"] * (len(ALL) + 1)]
    rows += [[name, *("yes" if method in TAKEN_BY[name] else "" for method in ALL)] for name in features.FEATURES]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
