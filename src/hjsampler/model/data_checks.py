"""Holds the data against the model before any work: cells that are impossible, and doses that cannot be given."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hjsampler.errors import InputError, notify
from hjsampler.model.censoring import SIGNS
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.names import coordinate_index
from hjsampler.model.observations import Observations

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem


def check_data(problem: "Problem", state: Tensor) -> None:
    """Refuse data that the model cannot have given. `state` is any one, `(1, dim)`."""
    if (data := problem.data) is None:
        return
    y, values = state.expand(len(data.times), -1), problem.row_values()
    for row, column, reason in problem.likelihood.objections(data.values, y, data.times, values):
        sign = "" if data.censored is None else SIGNS[int(data.censored[row, column])]
        cell = f"{data.place(row, data.columns[column])}: {sign}{data.values[row, column]:g}"
        raise InputError(
            f"{cell} is impossible, because {reason}. Correct it, empty the cell or change the likelihood."
        )
    _check_doses(problem, data, y, values)
    _mention_rounded_trials(problem, y, values)
    _mention_tied_inputs(problem, data)


def _check_doses(problem: "Problem", data: Observations, y: Tensor, values: dict[str, Tensor]) -> None:
    if data.doses is None:
        return
    given, into = data.doses.amounts > 0, data.doses.coordinates
    for row in (given & (data.times < problem.start)).nonzero().flatten()[:1].tolist():
        problem.checked_time(data.times[row], f"{data.place_of_dose(row, 'amounts')}: the dose at")
    for key in ("lag", "bioavailability"):
        if (formulas := getattr(problem.events, key)) is None:
            continue
        # Unknown parameters stand at their medians. Under their other values, a negative result is impossible.
        each = formulas(y, data.times, values).gather(1, into[:, None])[:, 0]
        for row in (given & ~((each >= 0) & each.isfinite())).nonzero().flatten()[:1].tolist():
            raise InputError(
                f"{data.place_of_dose(row, 'amounts')}: data.{key}.{problem.names[int(into[row])]} is {each[row]:g} "
                "for this dose, but it must be a finite number of 0 or more."
            )
        for name in getattr(data, key) if given.any() else ():
            if not (given & (into == coordinate_index(name, f"coordinate in data.{key}", problem.names))).any():
                notify(f"data.{key} names {name!r}, but no row of the data doses that coordinate.")


def _mention_rounded_trials(problem: "Problem", y: Tensor, values: dict[str, Tensor]) -> None:
    for formula in problem.likelihood.formulas:
        if formula.name != "binomial":
            continue
        # Whole states and parameters are moved off the whole numbers, where the model can take them there.
        states = y if isinstance(problem.stated_process, JumpProcess) else y + 1 / torch.pi
        moved = {name: value + (name in problem.parameters) / torch.pi for name, value in values.items()}
        n = formula.arguments(states, problem.row_times, moved)[0]
        if (n % 1 > 0).any():
            notify(
                f"In {formula.label}, the n of {formula.text} is not always whole, so it is rounded at random: "
                "10.25 is 11 with the chance 1/4, and else 10. Write round(...) to take the nearest instead."
            )


def _mention_tied_inputs(problem: "Problem", data: Observations) -> None:
    """In NONMEM's layout the order of the rows is part of the data. Elsewhere a user may not expect it to matter."""
    if data.doses or data.reading.get("layout") == "nonmem":
        return
    is_tied = (data.times.diff() == 0) & (data.subject_of_row.diff() == 0)
    readers = [each.formulas for each in problem.stated_process.coefficients if each.takes_values]
    for name, column in data.inputs.items():
        if any(formulas is None or formulas.scope.uses(name) for formulas in readers):
            for row in (is_tied & (column.diff() != 0)).nonzero().flatten()[:1].tolist():
                notify(
                    f"{data.place(row + 1, name)}: the input is {column[row + 1]:g}, and {column[row]:g} in an earlier "
                    "row at the same time. Each measurement reads its own row, and the process goes on with the last."
                )
