"""The nodes through which each model of a batch passes, laid out so that all reach each stop together."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.model.schedule import BOLUS, INFUSION_OFF, INFUSION_ON, LAST, NOTHING, Happenings, Schedule
from hjsampler.numerics import lexical_order


class Stops(NamedTuple):
    """Each part is `(model, stop)`.

    Attributes:
        orders: Among all that happens at one time.
        reached: How far the process has got by then. That is `times`, unless it moves in whole steps.
    """

    times: Tensor
    orders: Tensor
    reached: Tensor


@dataclass(frozen=True)
class Route:
    """The process is smooth from each node to the next. A model with fewer nodes between two stops waits at the first.

    Attributes:
        times: Shape `(model, node)`, never falling.
        actions: What happens on arrival at each node, in the numbers of `model.schedule`.
        coordinates, amounts: Of a bolus.
        inputs: Their values just after each node.
        slopes: Of those inputs that are joined by straight lines, from each node on.
        inflow: Shape `(model, node, dim)`: what infusions add to the drift from each node on. None if there are none.
        is_lost: Shape `(model,)`: the models whose events or breaks cannot be followed.
        stop_nodes: The node of each stop.
    """

    times: Tensor
    actions: Tensor
    coordinates: Tensor
    amounts: Tensor
    inputs: dict[str, Tensor]
    slopes: dict[str, Tensor]
    inflow: Tensor | None
    is_lost: Tensor
    stop_nodes: list[int]

    def select(self, models: Tensor) -> "Route":
        """The routes of these models alone."""
        tables = {name: part[models] for name, part in vars(self).items() if isinstance(part, Tensor)}
        inputs, slopes = ({name: part[models] for name, part in each.items()} for each in (self.inputs, self.slopes))
        return replace(self, **tables, inputs=inputs, slopes=slopes)  # type: ignore[arg-type]


def route_through(
    schedule: Schedule, subjects: Tensor, stops: Stops, happenings: Happenings, plain: Tensor, is_lost: Tensor
) -> Route:
    """Merge the stops, the happenings and the `plain` nodes `(model, node)`, at which the state does not change."""
    count, stop_count = stops.times.shape

    def merged(of_stops: Tensor | float, of_happenings: Tensor, of_plain: Tensor | float) -> Tensor:
        first, last = of_happenings.new_zeros(stops.times.shape), of_happenings.new_zeros(plain.shape)
        return torch.cat([first + of_stops, of_happenings, last + of_plain], 1)

    order = lexical_order(merged(stops.times, happenings.times, plain), merged(stops.orders, happenings.orders, LAST))
    times = merged(stops.reached, happenings.times, plain).gather(1, order)
    actions, coordinates, amounts = (merged(0, part, 0).gather(1, order) for part in happenings[2:])
    is_stop = order < stop_count

    # The leg `k` ends at the stop `k`. What lies before the first stop or after the last is never passed.
    legs = is_stop.cumsum(1) - is_stop.long()
    is_new_time = torch.cat([is_stop[:, :1], times.diff(dim=1) > 0], 1)
    is_node = is_stop | ((legs > 0) & (legs < stop_count) & (is_new_time | (actions != NOTHING)))
    sizes = legs.new_zeros(count, stop_count + 1).scatter_add_(1, legs, is_node.long())
    stop_nodes = sizes[:, :-1].amax(0).cumsum(0) - 1
    to_come = sizes.cumsum(1).gather(1, legs) - is_node.cumsum(1)
    models, places = is_node.nonzero().T
    sources = legs.new_zeros(count, int(stop_nodes[-1]) + 1)
    nodes = stop_nodes[legs[models, places]] - to_come[models, places]
    sources[models, nodes] = places
    is_own = torch.zeros_like(sources, dtype=torch.bool).index_put_((models, nodes), torch.tensor(True))
    sources = sources.cummax(1).values

    inflow = _inflow(actions, coordinates, amounts, schedule.problem.dim)
    inflow = None if inflow is None else inflow[torch.arange(count)[:, None], sources]
    times, actions, coordinates, amounts = (part.gather(1, sources) for part in (times, actions, coordinates, amounts))
    actions = actions.where(is_own & (actions != INFUSION_ON) & (actions != INFUSION_OFF), NOTHING)
    table = schedule.problem.input_table
    return Route(
        times,
        actions,
        coordinates,
        amounts.where(actions == BOLUS, 0.0),
        schedule.inputs_at(subjects, times),
        table.slopes_at(times) if table else {},
        inflow,
        is_lost,
        stop_nodes.tolist(),
    )


def _inflow(actions: Tensor, coordinates: Tensor, rates: Tensor, dim: int) -> Tensor | None:
    """The sum `(model, node, dim)` of the infusions that run after each of the sorted nodes."""
    signs = (actions == INFUSION_ON).double() - (actions == INFUSION_OFF).double()
    if not signs.any():
        return None

    def running(changes: Tensor) -> Tensor:
        return rates.new_zeros(*actions.shape, dim).scatter_(2, coordinates[..., None], changes[..., None]).cumsum(1)

    # Counting them too makes the sum exactly 0 where none runs.
    return running(signs * rates.where(signs != 0, 0.0)).where(running(signs) > 0, 0.0)
