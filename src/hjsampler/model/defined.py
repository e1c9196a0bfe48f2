"""A problem's definitions as quantities of its results, and the choice of what its picture shows."""

from collections.abc import Mapping, Sequence
from typing import Any

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.definitions import Definitions
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.terms import INDICES
from hjsampler.model.process import Process

MAX_SHOWN = 24  # panels that one picture can hold and still be read


def reported_names(definitions: Definitions, process: Process) -> tuple[str, ...]:
    """The definitions that have one value at a state. On a ring, one in `y[i]` has a value for each site."""
    indices = INDICES[: len(process.shape or ())] if process.periodic else ()
    return tuple(name for name in definitions.names if definitions.free_names(name).isdisjoint(indices))


def formulas_of(names: Sequence[str], scope: Mapping[str, Any]) -> Expressions | None:
    """The definitions `names`, as formulas `(k,)`. Reading them refuses a name that also means something else."""
    places = [f"define.{name}" for name in names]
    return Expressions(list(names), **scope, label="define", places=places) if names else None


def checked_show(show: Any, names: Sequence[str], defined: Sequence[str]) -> tuple[str, ...]:
    """The coordinates and definitions that `show` lists; none if the picture is to choose."""
    show = [] if show is None else [show] if isinstance(show, str) else show
    if not isinstance(show, list | tuple):
        raise InputError(f"show must list coordinates and definitions, as in [{names[0]}].")
    if len(show) > MAX_SHOWN:
        raise InputError(f"show lists {len(show):,} names; the limit is {MAX_SHOWN}.")
    return tuple(dict.fromkeys(checks.choice(name, "name in show", [*names, *defined]) for name in show))
