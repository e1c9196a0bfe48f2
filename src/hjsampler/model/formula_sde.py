"""SDEs that are written as formulas."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.terms import Term
from hjsampler.formulas.texts import MAX_ENTRIES, formula_text
from hjsampler.model.bounds import Bounds
from hjsampler.model.context import Context, Given
from hjsampler.model.linear import LinearSDE
from hjsampler.model.names import by_coordinate, checked_names
from hjsampler.model.reactions import NOISES, Reactions
from hjsampler.model.sde import SDE, field_shape

SIGMA = "process.sigma"


class FormulaSDE(SDE):
    """The `process` section of a problem file.

    Args:
        drift: A list with one formula for each coordinate, or a mapping by their names, with 0 for those left out.
        eps: By default 1 if there is a `sigma` or the reactions are noisy, and else 0.
        sigma: A list of rows, or a mapping from a coordinate to its own noise or to its row.
        reactions, noise: Reactions that add to the drift, and with `noise="diffusion"` to the noise.
        step: Makes the process its Euler steps, none of them longer than this. It may be a formula.
        dim: Given with a single formula in `y[i]`, `y[i+1]`, ..., that many coordinates stand on a ring.
            `[rows, columns]` makes it a torus, with a formula in `y[i, j]`. `sigma` may then be one such formula too.
        scope: The keywords of `Expressions` that say what the names mean.
    """

    def __init__(
        self,
        drift: Any = None,
        eps: Any = None,
        sigma: Any = None,
        dim: Any = None,
        *,
        reactions: Any = None,
        noise: Any = None,
        step: Any = None,
        **scope: Any,
    ) -> None:
        ring = () if dim is None else field_shape(dim if isinstance(dim, list | tuple) else [dim])
        stated_dim, (drift, places, scope) = dim, _drift_entries(drift, ring, scope)
        stated_drift = Expressions(drift, **scope, label="process.drift", ring=ring, places=places)
        dim = scope["dim"]
        if stated_drift.shape != (dim,):
            raise InputError("process.drift must be a flat list, with one formula for each coordinate.")
        self._drift, (self._noise, sigma) = stated_drift, _noise_formulas(sigma, scope, ring)
        source: dict[str, Any] = {"kind": "sde", "drift": stated_drift.entries, "parameters": stated_drift.parameters}
        source |= {"sigma": sigma, "dim": list(ring) if ring[1:] else stated_dim and dim}
        of_reactions: tuple[Expressions, ...] = ()
        if reactions is not None:
            if ring:
                raise InputError("process.reactions name coordinates, and process.dim makes a field. Keep one of them.")
            read = Reactions(reactions, named_scope(scope, "process.reactions"))
            source |= {"reactions": read.texts, "noise": checks.choice(noise or "none", "process.noise", NOISES[:2])}
            self._add(read, source["noise"])
            of_reactions = read.folded
        elif noise is not None:
            raise InputError("process.noise is that of reactions, and there are none. Give other noise as sigma.")
        noise = self._noise and _diagonal_of(self._noise)
        # The noise at its numbers, where it is free of the state, the time and unknown parameters.
        fixed = noise is not None and all(term.constant is not None for term in noise.terms)
        sigma = noise(self._origin(dim), 0.0)[0] if noise and fixed else noise
        diagonal = noise is not None and len(noise.shape) == 1
        eps = float(noise is not None) if eps is None else eps
        step, of_step = read_step(step, scope)
        super().__init__(self._drift, ring or dim, eps, sigma, diagonal=diagonal, periodic=bool(ring), step=step)
        self.source = source
        self.folded = (*((noise,) if noise and fixed else ()), *of_step, *of_reactions)
        self.is_affine = self._drift.is_affine and not self.state_dependent

    def _add(self, reactions: Reactions, noise: str) -> None:
        """Adds the reactions to the drift and to the noise."""
        dim, parts = self._drift.dim, [self._drift, reactions.rates]
        self._drift = Expressions.composed(reactions.added_to(self._drift.terms), (dim,), parts, self._drift.label)
        if noise == "diffusion":
            columns = [*(_columns_of(self._noise) if self._noise else ()), *reactions.noise_columns()]
            self._noise = _matrix(columns, [each for each in (self._noise, reactions.rates) if each])

    @staticmethod
    def _origin(dim: int) -> Tensor:
        return torch.zeros(1, dim, dtype=torch.float64)

    def simplest(self, context: Context, bounds: Bounds | None) -> SDE:
        """An affine drift with additive noise is a `LinearSDE`, for which exact methods exist.

        Its matrix is dense, so a large field stays as it is.
        """
        if bounds or self.step or not self.is_affine or self.dim > checks.MAX_DIM:
            return self
        drift, origin = Given(self._drift, context), self._origin(self.dim)

        def of_time(formulas: Expressions, value: Callable[[Tensor], Tensor]) -> Any:
            return value if formulas.depends_on_time else value(origin.new_zeros(()))

        sigma = self._noise and of_time(self._noise, partial(_at_origin, self.sigma, origin))
        beta = of_time(self._drift, partial(_at_origin, drift, origin))
        linear = LinearSDE(
            of_time(self._drift, partial(_jacobian, drift, origin)), self.eps_range or self.eps, beta, sigma
        )
        linear.source, linear.written_as = self.source, self
        linear.shape, linear.periodic = self.shape, self.periodic
        return linear


def _at_origin(function: Callable[[Tensor, Tensor], Tensor], origin: Tensor, t: Tensor) -> Tensor:
    return function(origin, t)[0]


def _jacobian(drift: Given, origin: Tensor, t: Tensor) -> Tensor:
    """The matrix `(dim, dim)` of an affine drift."""
    with torch.inference_mode(False), torch.enable_grad():
        copies = origin.new_zeros(origin.shape[1], origin.shape[1]).requires_grad_()
        total = drift(copies, t.clone()).trace()
        return torch.autograd.grad(total, copies)[0] if total.requires_grad else copies.detach()


def _reads_only(term: Term, own: int | str) -> bool:
    """Whether `own` is the one coordinate in `term`, if there is any. On a ring, a coordinate is named by its shift."""
    return term.coordinates <= {own}


def read_step(step: Any, scope: Mapping[str, Any]) -> tuple[float | None, tuple[Expressions, ...]]:
    """`process.step` as a number, and the formula that it came from, if any."""
    if step is None:
        return None, ()
    formula = Expressions([formula_text(step, "process.step")], **scope, places=["process.step"])
    if (length := formula.terms[0].constant) is None:
        raise InputError("process.step may hold only numbers and known parameters.")
    return checks.positive(length, "process.step"), (formula,)


def named_scope(scope: Mapping[str, Any], key: str) -> dict[str, Any]:
    """`scope` with the dimension that its names give, for a section `key` that calls coordinates by name."""
    names = scope.get("names")
    if names is None:
        raise InputError(f"{key} calls the coordinates by name, so the problem needs names, as in names: [x, v].")
    dim = checks.integer(len(names) if hasattr(names, "__len__") else 1, "The number of names", high=checks.MAX_DIM)
    return {**scope, "dim": dim, "names": checked_names(names, dim)}


def _drift_entries(
    drift: Any, ring: tuple[int, ...], scope: dict[str, Any]
) -> tuple[list[Any], list[str] | None, dict[str, Any]]:
    """The formulas in the order of the coordinates, what messages call them, and `scope` with the dimension."""
    if not ring and (drift is None or isinstance(drift, Mapping)):
        scope = named_scope(scope, "process")
        given = by_coordinate(drift or {}, "process.drift", scope["names"])
        places = [f"process.drift.{name}" for name in scope["names"]]
        return [formula_text(given.get(i, 0), place) for i, place in enumerate(places)], places, scope
    drift = list(drift) if isinstance(drift, list | tuple) else [0 if drift is None else drift]
    if ring and (len(drift) != 1 or isinstance(drift[0], Mapping)):
        raise InputError("process.dim goes with one formula in y[i] for all coordinates. Leave it out for a list.")
    dim = math.prod(ring) if ring else checks.integer(len(drift), "The process's dimension", high=checks.MAX_DIM)
    names = None if scope.get("names") is None else checked_names(scope["names"], dim)
    return drift, None, {**scope, "dim": dim, "names": names}


def _matrix(columns: list[list[Term]], parts: list[Expressions]) -> Expressions:
    shape = (len(columns[0]), len(columns))
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"The noise matrix would have {math.prod(shape):,} entries; the limit is {MAX_ENTRIES:,}.")
    return Expressions.composed([term for row in zip(*columns, strict=True) for term in row], shape, parts, SIGMA)


def _columns_of(noise: Expressions) -> list[list[Term]]:
    """The columns of a noise matrix that are not all 0."""
    count = noise.shape[1]
    columns = [noise.terms[k::count] for k in range(count)]
    return [column for column in columns if any(term.constant != 0 for term in column)]


def _diagonal_of(noise: Expressions) -> Expressions:
    """The diagonal alone, if each coordinate has a noise of its own that depends on no other; else `noise`."""
    dim = noise.dim
    if noise.shape != (dim, dim) or not all(
        term.constant == 0 if k % (dim + 1) else _reads_only(term, k // dim) for k, term in enumerate(noise.terms)
    ):
        return noise
    return Expressions.composed(noise.terms[:: dim + 1], (dim,), [noise], noise.label)


def _noise_formulas(sigma: Any, scope: dict[str, Any], ring: tuple[int, ...]) -> tuple[Expressions | None, Any]:
    """The noise, and `sigma` as plain text for a checkpoint."""
    if sigma is None or (isinstance(sigma, Mapping) and not sigma):
        return None, None
    dim, rows = scope["dim"], sigma if isinstance(sigma, list | tuple) else [sigma]
    if isinstance(sigma, Mapping):
        noise = _noise_by_coordinate(sigma, scope)
    elif ring and len(rows) == 1 and not isinstance(rows[0], list | tuple):
        noise = Expressions(rows, **scope, label=SIGMA, ring=ring)
        if not _reads_only(noise.terms[0], ",".join(["+0"] * len(ring))):
            raise InputError("One formula for process.sigma gives each site its own noise, so it may name no other.")
    else:
        rows = [rows] if dim == len(rows) == 1 and not isinstance(rows[0], list | tuple) else rows
        noise = Expressions(rows, **scope, label=SIGMA)
        if len(noise.shape) != 2 or noise.shape[0] != dim:
            raise InputError(
                f"process.sigma must be a list of {dim} rows, with one column for each noise source, "
                f"but has shape {tuple(noise.shape)}. In two dimensions, [[a, 0], [0, b]] is independent noise, "
                "and [[a], [b]] is one noise that both share."
            )
    return noise, noise.entries


def _noise_by_coordinate(sigma: Mapping[Any, Any], scope: dict[str, Any]) -> Expressions:
    """The rows that are lists share the first sources of noise. Each lone formula gets a further one to itself."""
    names = scope["names"] or checked_names(None, scope["dim"])
    given, places = by_coordinate(sigma, SIGMA, names), [f"{SIGMA}.{name}" for name in names]
    rows = {i: list(entry) for i, entry in given.items() if isinstance(entry, list | tuple)}
    own = {i: formula_text(given[i], places[i]) for i in sorted(given) if i not in rows}
    shared = max(map(len, rows.values()), default=0)
    for i, row in rows.items():
        if not row or len(row) != shared:
            raise InputError(f"{places[i]} has {len(row)} entries, but each row needs one for each shared noise.")
    for i, text in own.items():  # so that a mistake is reported without the number of a column
        Expressions([text], **scope, places=[places[i]])
    matrix = [[*rows.get(i, [0] * shared), *(own[i] if k == i else 0 for k in own)] for i in range(len(names))]
    return Expressions(matrix, **scope, label=SIGMA, places=places)
