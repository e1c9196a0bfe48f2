"""Refuses states that have no density."""

from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.numerics import RANK_TOLERANCE, correlation_spectrum


def check_spread(problem: Problem, covariance: Tensor, t: float) -> None:
    """Refuse a law with no density: it has no score, and almost no observation fits it."""
    _, values, vectors = correlation_spectrum(covariance)
    if values[0] > RANK_TOLERANCE:
        return
    involved = (vectors[:, values <= RANK_TOLERANCE].abs().amax(1) > 1e-3).nonzero().flatten().tolist()
    names = ", ".join(f"{problem.names[i]} (y[{i}])" for i in involved[:8])
    what = f"The coordinate {names}" if len(involved) == 1 else f"A combination of the coordinates {names}"
    raise InputError(
        f"{what} has no spread at t = {t:g}: neither the prior nor the noise reaches it, or the drift has "
        "erased it. Give it some noise, or remove it from the state and write its value into the drift."
    )
