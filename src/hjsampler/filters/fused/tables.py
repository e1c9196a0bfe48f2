"""Lays a batch of models out as the `Batch` of `route.h`, and calls a filter on it."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from hjsampler.filters.fused.source import Compiled
from hjsampler.filters.guided.scales import Scales
from hjsampler.solvers.batch import Models

# A member of a C struct: a whole number, a pointer to a contiguous tensor, or a null pointer.
Member = int | Tensor | None
MAX_MEMBERS = 16  # of a `Job`


class Tables:
    """The models `chosen` of a batch, or all of them, over its first `stops`.

    Attributes:
        rounds: The most measurements that a model has on the way.
    """

    def __init__(
        self, compiled: Compiled, models: Models, stops: range, scales: Scales, chosen: Tensor | None = None
    ) -> None:
        route, chosen = models.route, torch.arange(len(models)) if chosen is None else chosen
        self.compiled, self.count, self.stops = compiled, len(chosen), len(stops)
        self.nodes, self.rounds = route.stop_nodes[stops[-1]] + 1, int(models.ranks[:, stops[-1]].max()) + 1
        zero = route.times.new_zeros(())
        columns = [route.times, route.actions, route.coordinates, route.amounts, *route.inputs.values()]
        columns += [route.slopes.get(name, zero) for name in route.inputs] if route.slopes else []
        columns += [] if route.inflow is None else route.inflow.unbind(-1)
        nodes = torch.stack([each.expand_as(route.times)[:, : self.nodes].double() for each in columns], -1)
        values = torch.zeros(len(chosen), len(compiled.names), dtype=torch.float64)
        for place, name in enumerate(compiled.names):
            if (value := models.parameters.get(name)) is not None:
                values[:, place] = value[chosen, 0] if value.ndim else value
        self._members: list[Member] = [
            *(self.count, self.stops, self.nodes, self.rounds, min(torch.get_num_threads(), self.count)),
            torch.tensor(route.stop_nodes[: self.stops]),
            chosen * (len(nodes) > 1),
            chosen * (len(models.rows) > 1),
            nodes,
            models.rows[:, : self.stops].contiguous(),
            compiled.data,
            values,
            models.c_settings(),
            compiled.constants,
            torch.tensor(scales.offsets or [0.0] * models.problem.dim, dtype=torch.float64),
        ]

    def run(self, job: Sequence[Member]) -> None:
        """`job` holds the members of the filter's own `Job`, in order. Any that are left out are null."""
        if self.compiled.function(_struct(self._members), _struct([*job, *[None] * MAX_MEMBERS])):
            raise MemoryError("There is no memory left for a filter. Lower effort, or keep fewer times.")


def _struct(members: Sequence[Member]) -> ctypes.Array[ctypes.c_int64]:
    """Every member takes eight bytes."""
    assert all(each.is_contiguous() for each in members if isinstance(each, Tensor))
    words = [each.data_ptr() if isinstance(each, Tensor) else each or 0 for each in members]
    return (ctypes.c_int64 * len(words))(*words)
