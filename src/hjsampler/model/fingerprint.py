"""Recognises a problem by its values, since its Python code cannot be stored."""

import math
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.model.problem import Problem
from hjsampler.numerics import seeded

_DRAWS = 100_000  # give a prior's moments to a third of a percent of its sd
_SHARES = (0.0, 0.137, 0.389, 0.613, 0.871, 1.0)  # of the span, at which the process is probed
_LEVELS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


def _prior_draws(problem: Problem) -> Tensor:
    with seeded(3):
        fewest = 2000 * checks.MAX_DIM // max(problem.dim, checks.MAX_DIM)  # a large field gets fewer
        return problem.prior.sample(max(fewest, _DRAWS // problem.dim))


def _views(draws: Tensor) -> Tensor:
    """The coordinates, and the sums of neighbours, which show how they depend on each other."""
    return torch.cat([draws, draws[:, 1:] + draws[:, :-1]], dim=1)


def _shares_below(views: Tensor, cuts: Tensor) -> Tensor:
    """The share `(level, view)` of the draws at or below each cut."""
    return torch.stack([(views <= cut).sum(0) for cut in cuts]).double() / len(views)


def _probe(problem: Problem, points: Tensor) -> Tensor:
    times = [problem.start + share * (problem.end - problem.start) for share in _SHARES]
    return torch.cat([problem.process.probe(points, t) for t in times]).nan_to_num(0.0, 0.0, 0.0)


def _data(problem: Problem) -> list[Tensor]:
    """The data and the bounds. A likelihood stands in by its values at a few states, rounded to float32."""
    data, bounds = problem.data, [problem.bounds.low, problem.bounds.high] if problem.bounds else []
    if data is None:
        return bounds
    rest = [*data.inputs.values(), *bounds, *data.marks()]
    if data.noise_std is not None and data.is_large_and_direct:
        return [data.times, data.values, data.noise_std, *rest]
    if data.noise_std is not None and data.matrix is not None:
        return [data.times, data.values, data.noise_std, data.matrix, *rest]
    y = problem.confined(torch.linspace(0.3, 0.7, 3 * problem.dim, dtype=torch.float64).view(3, -1))
    probes = [each.log_likelihood(y).float().double() for each in list(problem.subject(0).measurements.values())[:8]]
    return [data.times, data.values, *probes, *rest]


def _schedule(problem: Problem, points: Tensor) -> list[Tensor]:
    """The events, the table of inputs and the step; nothing for a problem that has none. Formulas are probed."""
    events, table, step = problem.events, problem.input_table, problem.stated_process.step
    probes = [each(points, problem.start, problem.context.at(problem.start)) for each in events.formulas]
    lists = [*(rule.coordinates for rule in events.rules), events.reset, [step] if step else []]
    of_table = [table.times, table.values, table.slopes] if table else []
    numbers = [torch.tensor(each, dtype=torch.float64) for each in lists if each]
    return [*(probe.float().double() for probe in probes), *numbers, *of_table]


def _are_equal(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    return len(ours) == len(theirs) and all(
        a.shape == b.shape and torch.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)
        for a, b in zip(ours, theirs, strict=True)
    )


def fingerprint(problem: Problem) -> dict[str, Any]:
    draws = _prior_draws(problem)
    points = problem.process.probe_points(draws[: max(2, min(16, 200 // problem.dim))].clone())
    views = _views(draws)
    cuts = views.quantile(torch.tensor(_LEVELS, dtype=torch.float64), dim=0, interpolation="nearest")
    # Just above each quantile, so that rounding cannot move an atom of the prior across it.
    cuts = cuts + 1e-6 * views.std(0) + 1e-12 * cuts.abs()
    return {
        "t_span": list(problem.t_span),
        "points": points,
        "process": _probe(problem, points),
        "cuts": cuts,
        "shares": _shares_below(views, cuts).float(),
        "data": _data(problem),
        "schedule": _schedule(problem, points),
    }


def _difference(problem: Problem, trained: dict[str, Any]) -> str | None:
    if problem.dim != trained["points"].shape[1]:
        return "dimension"
    if list(problem.t_span) != trained["t_span"]:
        return "t_span"
    values, known = _probe(problem, trained["points"]), trained["process"]
    if (
        values.shape != known.shape
        or (
            (values - known).abs() > 1e-4 * (known.abs() + known.abs().median(0).values) + 1e-6 * known.abs().amax(0)
        ).any()
    ):
        return "process (drift, sigma or eps)"
    # The prior may draw from a generator that no seed reaches, so it is compared within sampling error.
    views, shares = _views(_prior_draws(problem)), trained["shares"]
    error = ((shares * (1 - shares)).clamp(min=0.01) * 2 / len(views)).sqrt()
    if ((_shares_below(views, trained["cuts"]) - shares).abs() > (5 + math.log10(problem.dim)) * error).any():
        return "prior"
    if not _are_equal(_schedule(problem, trained["points"]), trained.get("schedule", [])):
        return "events, resets, lags, table of inputs or step"
    data = trained["data"]
    if problem.data and problem.data.is_large_and_direct:  # An earlier release recorded the identity matrix.
        data = [part for k, part in enumerate(data) if k != 3 or not _is_identity(part)]
    return None if _are_equal(_data(problem), data) else "data"


def _is_identity(part: Tensor) -> bool:
    return part.ndim == 2 and len(part) == part.shape[1] and torch.equal(part, torch.eye(len(part), dtype=part.dtype))


def check_same(problem: Problem, trained: dict[str, Any]) -> None:
    """Refuse a problem other than the one whose fingerprint is `trained`."""
    part = _difference(problem, trained)
    if part:
        raise InputError(
            f"The problem differs from the trained one in its {part}. Pass the trained one, or train anew."
        )
