"""Known functions of time that come in a table of their own, such as a population or a seasonal basis."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.numerics import torch_defaults

INTERPOLATIONS = ("hold", "linear")
MAX_ROWS = 1_000_000  # as for measurements


class InputTable:
    """Columns whose names may stand in every formula. All subjects share them.

    Args:
        times: Shape `(K,)`, in any order, each time once.
        columns: Maps each name to its values `(K,)`. A data frame will do.
        interpolate: "hold" keeps each value until the next row, and "linear" joins the rows by straight lines.
    """

    @torch_defaults()
    def __init__(self, times: Any, columns: Mapping[str, Any], interpolate: str = "hold") -> None:
        self.interpolate = checks.choice(interpolate, "inputs.interpolate", INTERPOLATIONS)
        self.times, order = checks.shaped(times, "inputs.times", None).sort()
        if len(self.times) > MAX_ROWS:
            raise InputError(f"inputs has {len(self.times):,} rows; the limit is {MAX_ROWS:,}.")
        if (repeated := self.times[1:][self.times.diff() == 0]).numel():
            raise InputError(f"inputs has two rows at the time {repeated[0]:.10g}. Keep one of them.")
        if not hasattr(columns, "keys") or not len(columns.keys()):
            raise InputError("inputs needs a column beside its times, as in {temperature: [12, 14, 11]}.")
        self.names = tuple(map(str, columns.keys()))
        for name in self.names:
            if not name.isidentifier():
                raise InputError(f"The input {name!r} needs another name: a letter, then letters, digits or _.")
        each = [checks.shaped(column, f"inputs.{name}", len(order)) for name, column in columns.items()]
        self.values = torch.stack(each, dim=1)[order]
        # The slope from each row to the next. Past the last row, a value is held.
        self.slopes = torch.zeros_like(self.values)
        if self.interpolate == "linear":
            self.slopes[:-1] = self.values.diff(dim=0) / self.times.diff()[:, None]

    def at(self, t: Tensor) -> dict[str, Tensor]:
        """Each column at the float64 times `t`, with the shape and the device of `t`."""
        times, values, slopes = (part.to(t.device) for part in (self.times, self.values, self.slopes))
        row = (torch.searchsorted(times, t.contiguous(), right=True) - 1).clamp(min=0)
        elapsed = (t - times[row]).clamp(min=0)
        return dict(zip(self.names, (values[row] + slopes[row] * elapsed[..., None]).unbind(-1), strict=True))

    def slopes_at(self, t: Tensor) -> dict[str, Tensor]:
        """The slope of each column just after the times `t`; none for columns that are held."""
        if self.interpolate == "hold":
            return {}
        row = (torch.searchsorted(self.times, t.contiguous(), right=True) - 1).clamp(min=0)
        return dict(zip(self.names, self.slopes[row].unbind(-1), strict=True))

    def changes(self) -> list[float]:
        """The times at which a column jumps or turns."""
        if self.interpolate == "hold":
            return self.times[1:][self.values.diff(dim=0).any(1)].tolist()
        return self.times[1:][self.slopes.diff(dim=0).any(1)].tolist()

    def check_covers(self, start: float, end: float) -> None:
        """Refuse to guess a value. A held one lasts past its last row, but a straight line needs both of its ends."""
        first, last = float(self.times[0]), float(self.times[-1])
        slack = 1e-9 * (end - start)  # the rounding of times that were computed
        if first > start + slack or (self.interpolate == "linear" and last < end - slack):
            raise InputError(
                f"inputs runs from {first:.10g} to {last:.10g}, and so does not cover the span from {start:.10g} to "
                f"{end:.10g}. Add rows to it, or shorten t_span."
            )

    def spec(self) -> dict[str, Any]:
        """The `inputs` section of a checkpoint, whose keys are this class's arguments."""
        columns = dict(zip(self.names, self.values.T.clone(), strict=True))
        return {"times": self.times, "columns": columns, "interpolate": self.interpolate}
