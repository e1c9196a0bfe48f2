"""Holds the parts of a problem against each other, when it is built or changed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch

from hjsampler.errors import InputError
from hjsampler.formulas.distributions import DistributionFormula
from hjsampler.model import validation
from hjsampler.model.data_checks import check_data
from hjsampler.model.function_likelihood import FunctionColumns
from hjsampler.model.learnable import check_networks
from hjsampler.model.likelihoods import FormulaColumn, IndependentColumns, Likelihood, LinearGaussian
from hjsampler.model.measurements import GeneralMeasurement, Measurement
from hjsampler.model.observations import Observations
from hjsampler.model.per_subject import check_effects
from hjsampler.model.site_likelihoods import DirectGaussian, SiteFormula, serves_every_site
from hjsampler.numerics import seeded

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem


def matched_data(problem: "Problem", data: Observations | None) -> Observations | None:
    """`data`, with its columns and doses matched to the coordinates of `problem`."""
    if data is not None and not isinstance(data, Observations):
        raise InputError(f"data must be an Observations, but is a {type(data).__name__}.")
    data = data and data.matched(problem.names, problem.named)
    if data and data.plane and len(shape := problem.stated_process.shape or ()) == 2 and data.plane != shape:
        raise InputError(
            f"The data have {data.plane[0]} x {data.plane[1]} sites, but the field has {shape[0]} x {shape[1]}. "
            "Give them as (time, rows, columns), or change process.dim."
        )
    if data is None or data.noise_std is None:
        return data
    count = len(data.columns)
    measured = count if data.is_direct or data.matrix is None else data.matrix.shape[1]
    if measured != problem.dim:
        of_field = "Give one column for each site, with NaN where no sensor is, or name the data.site_columns. Or give"
        raise InputError(
            f"The data measure {measured} coordinates, but the process has {problem.dim}. "
            f"{of_field if problem.stated_process.shape else 'Give'} data.matrix with shape ({count}, {problem.dim}), "
            "or give the problem names and call each column after the coordinate that it measures."
        )
    return data


def likelihood_of(problem: "Problem", data: Observations) -> Likelihood:
    """From a noise level, a function, a formula for all columns, or a mapping or list with one of those for each."""
    stated, columns = data.likelihood, data.columns
    if data.is_large_and_direct:
        return DirectGaussian(problem.dim)
    if data.matrix is not None:
        return LinearGaussian(data.matrix)
    if isinstance(stated, Likelihood):
        return stated
    if callable(stated):
        return FunctionColumns(stated, len(columns))
    each = list(stated.values()) if isinstance(stated, Mapping) else stated
    each = each if isinstance(each, list | tuple) else [each] * len(columns)
    if len(each) != len(columns):
        raise InputError(f"data.likelihood lists {len(each)} distributions, but values has {len(columns)} columns.")
    scope = problem.scope
    if all(entry == each[0] for entry in each) and serves_every_site(each[0], scope):
        return SiteFormula(each[0], len(columns), problem.stated_process, scope)
    return IndependentColumns(
        [
            FunctionColumns(entry, 1)
            if callable(entry)
            else FormulaColumn(DistributionFormula(entry, label=f"data.likelihood.{name}", **scope))
            for name, entry in zip(columns, each, strict=True)
        ]
    )


def check_problem(problem: "Problem") -> None:
    """Refuse a problem whose parts are wrong, or do not fit each other."""
    if problem.prior.dim != problem.dim:
        raise InputError(
            f"The prior has dimension {problem.prior.dim}, but the process has dimension {problem.dim}. "
            "Give the prior one entry for each coordinate."
        )
    measured = problem.data.times[~problem.data.values.isnan().all(1)] if problem.data else torch.zeros(0)
    for time in measured.aminmax() if len(measured) else ():
        problem.checked_time(time, "The measurement time")
    if problem.input_table:
        problem.input_table.check_covers(problem.start, problem.end)
    validation.check_statements(problem)
    check_effects(problem)
    check_networks(problem)
    with seeded(0):
        validation.check_priors(problem)
        # A batch size that no axis is likely to share, so that a transposed result is caught.
        draws = problem.prior.sample(13 if problem.dim != 13 else 17)
        validation.check_start(problem)
        problem.process.check(problem.confined(draws), problem.start)
        check_data(problem, problem.confined(draws[:1]))
        validation.check_parameters(problem, problem.confined(draws[:1]))


def measurements_of(problem: "Problem") -> dict[float, Measurement]:
    """The rows of one series, gathered by their time."""
    if problem.subjects:
        raise InputError("This needs a single series, and the data hold many subjects. Use problem.subject(i).")
    if problem.data is None:
        return {}
    data, values = problem.data, problem.row_values()

    def measurement(t: float, rows: list[int]) -> Measurement:
        if problem.linear_data:
            return problem.linear_data.measurement(rows)
        each = [(data.values[k], {name: v[k] if v.ndim else v for name, v in values.items()}) for k in rows]
        return GeneralMeasurement(problem.likelihood, t, each)

    return {t: measurement(t, rows) for t, rows in data.rows_by_time(problem.row_times)}
