"""`network(a, b, ...)`: an unknown smooth function in a formula.

It has one hidden layer, whose frequencies `omega` are fixed. With `z = (arguments - centre) / scale`,

    f = w_0 + w_1 . z + (squares and cubes of z) + sum over k of (a_k cos(omega_k . z) + b_k sin(omega_k . z)).

So `f` is linear in its weights, and a Gaussian prior on them makes it a Gaussian process with that spectrum
(Rahimi and Recht, Random Features for Large-Scale Kernel Machines, 2007). The powers are there since a force often
grows faster than a line at the edge of the data, where waves alone fall back.
"""

import math
from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hjsampler.formulas.terms import Term, Value, definitions_in
from hjsampler.numerics import common_shape

NETWORK = "network"
# Among the values of a call: the number of the posterior draw that each state follows. No user's name has a space.
DRAW = "draw of the networks"
MAX_ARGUMENTS = 8  # no series of a usual length pins down a function of more
# By the number of arguments: how many frequencies there are, and the highest, in radians for each sd of an argument.
SPECTRA = {1: (32, 10.0), 2: (80, 5.0), 3: (112, 3.0)}
WIDEST_SPECTRUM = (160, 2.5)
EVEN_BELOW = 0.15  # frequencies are evenly spaced below this, and evenly in their logarithm above
MAX_POWERED = 3  # arguments; more have too many products
# In sds of an argument, and further than even a runaway series goes. Beyond it the powers stand still, so that no path
# explodes by them.
POWERS_REACH = 12.0
BLOCK_VALUES = 2**17  # of the hidden layer at once, so that it stays in the cache


class Call(NamedTuple):
    """One evaluation: the `arguments` `(..., count)`, and zeros `(...)` that were added to the value, for autograd."""

    arguments: Tensor
    handle: Tensor


class _Parts(NamedTuple):
    """A network in the form that is quickest to evaluate. The last five lead with an axis of draws, if any."""

    centre: Tensor
    scale: Tensor
    frequencies: Tensor
    factors: Tensor
    constant: Tensor
    slopes: Tensor
    bends: Tensor
    amplitudes: Tensor
    phases: Tensor


class Network:
    """One use of `network(...)`. Until it is fitted, it is 0.

    Attributes:
        text: The call, as the user wrote it.
        arguments: The text of each argument.
        weights: Shape `(size,)`: the constant, the slopes, the powers, the cosines and the sines. After training,
            their mean.
        draws: Shape `(draw, size)`: weights from the posterior. None until it is fitted.
        visited: Shape `(n, count)`: its arguments at the measured rows of the training data.
        tape: If it is a list, each call is noted there, and no gradient reaches `weights`.
    """

    def __init__(self, text: str, arguments: list[str]) -> None:
        self.text, self.arguments, count = text, arguments, len(arguments)
        self.frequencies, self.factors = _frequencies(count), _factors(count)
        self.centre, self.scale = torch.zeros(count, dtype=torch.float64), torch.ones(count, dtype=torch.float64)
        self.weights = torch.zeros(sum(self.sizes), dtype=torch.float64)
        self.draws: Tensor | None = None
        self.visited = torch.zeros(0, count, dtype=torch.float64)
        self.tape: list[Call] | None = None
        self._placed: dict[Any, _Parts] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_placed": {}, "tape": None}

    @property
    def sizes(self) -> list[int]:
        """The number of weights of each kind."""
        count, waves = self.frequencies.shape
        return [1, count, self.factors.shape[1] // 3, waves, waves]

    @property
    def is_fitted(self) -> bool:
        return self.draws is not None

    def set(self, **parts: Tensor | None) -> None:
        """Replace some of `centre`, `scale`, `weights`, `draws` and `visited`."""
        vars(self).update(parts, _placed={})

    def features(self, arguments: Tensor) -> Tensor:
        """What each weight multiplies, `(..., size)`, at `arguments` `(..., count)`."""
        z = (arguments - self.centre.to(arguments)) / self.scale.to(arguments)
        angles = z @ self.frequencies.to(z)
        return torch.cat(
            [torch.ones_like(z[..., :1]), z, _powers(z, self.factors.to(z)), angles.cos(), angles.sin()], -1
        )

    def mean_and_sd(self, arguments: Tensor) -> tuple[Tensor, Tensor]:
        """Of the posterior, `(n,)` each, at float64 `arguments` `(n, count)`."""
        assert self.draws is not None
        features, spread = self.features(arguments), self.draws - self.weights
        root = torch.linalg.qr(spread / math.sqrt(len(spread))).R
        return features @ self.weights, (features @ root.T).norm(dim=-1)

    def _parts(self, like: Tensor, drawn: bool) -> _Parts:
        """The same function with one cosine for each frequency, which halves the work, placed as `like` is."""
        key = like.dtype, like.device, drawn
        if key not in self._placed:
            with torch.inference_mode(False):  # Later calls may need gradients.
                weights = self.draws if drawn and self.draws is not None else self.weights
                constant, slopes, bends, a, b = weights.detach().split(self.sizes, -1)
                fixed = self.centre, self.scale, self.frequencies, self.factors
                parts = *fixed, constant[..., 0], slopes, bends, a.hypot(b), -b.atan2(a)
                self._placed[key] = _Parts(*(part.to(like.dtype).to(like.device, copy=True) for part in parts))
        return self._placed[key]

    def __call__(self, caller: Any, *arguments: Value) -> Tensor:
        """The value at each state of the `LookUp` `caller`, under the weights of its `DRAW`, or else the mean ones."""
        like, draw = caller.y[..., 0], caller.named.get(DRAW)
        zero = like.new_zeros(like.shape if draw is None else common_shape(like.shape, draw.shape))
        if self.tape is None and not (self.is_fitted or self.weights.requires_grad or self.weights.any()):
            return zero
        x = torch.stack(torch.broadcast_tensors(*((zero + each).to(like.dtype) for each in arguments)), -1)
        if self.tape is not None:
            self.tape.append(call := Call(x.detach(), x.new_zeros(x.shape[:-1], requires_grad=True)))
            # Autograd sees only the tangent, which spares it a pass through the hidden layer.
            tangent = self._gradient(call.arguments)
            return self._value(call.arguments, None) + ((x - call.arguments) * tangent).sum(-1) + call.handle
        if self.weights.requires_grad and draw is None:
            return self.features(x) @ self.weights.to(x)
        rows = max(BLOCK_VALUES // (x[:1].numel() * self.frequencies.shape[1] or 1), 1)
        if x.ndim == 1 or len(x) <= rows or not x.is_cpu:
            return self._value(x, draw)
        has_own = draw is not None and draw.ndim == x.ndim - 1 and len(draw) > 1
        blocks = (slice(first, first + rows) for first in range(0, len(x), rows))
        return torch.cat(
            [self._value(x[some], draw[some] if has_own and draw is not None else draw) for some in blocks]
        )

    def _value(self, x: Tensor, draw: Tensor | None) -> Tensor:
        centre, scale, frequencies, factors, *own = self._parts(x, draw is not None)
        constant, slopes, bends, amplitudes, phases = own if draw is None else (part[draw.long()] for part in own)
        z = (x - centre) / scale
        angles = (z * frequencies[0] if len(frequencies) == 1 else z @ frequencies).add_(phases)
        waves = angles.cos() if angles.requires_grad else angles.cos_()
        terms = (z, slopes), (_powers(z, factors), bends), (waves, amplitudes)
        if draw is None:
            return sum((features @ weights for features, weights in terms), constant)
        if waves.ndim == 3 and amplitudes.shape[:-1] == (len(waves), 1):  # each model has one draw
            return sum(((features @ weights.mT)[..., 0] for features, weights in terms), constant)
        return sum(((features * weights).sum(-1) for features, weights in terms), constant)

    def _gradient(self, x: Tensor) -> Tensor:
        """In the arguments `x` `(..., count)`, under the mean weights."""
        parts = self._parts(x, False)
        z = (x - parts.centre) / parts.scale
        of_waves = ((z @ parts.frequencies + parts.phases).sin() * parts.amplitudes) @ parts.frequencies.T
        a, b, c = _three_factors(z, parts.factors)
        of_powers = (torch.cat([b * c, a * c, a * b], -1) * parts.bends.repeat(3)) @ parts.factors[1:].T
        return (parts.slopes + of_powers * (z.abs() < POWERS_REACH) - of_waves) / parts.scale


def _factors(count: int) -> Tensor:
    """Shape `(1 + count, 3 * power)`: picks from `(1, z)` the first factor of each power, then the others."""
    triples = combinations_with_replacement(range(1 + count), 3)
    powers = [triple for triple in triples if triple[1] > 0 and count <= MAX_POWERED]
    picks = [triple[place] for place in range(3) for triple in powers]
    return torch.eye(1 + count, dtype=torch.float64, device="cpu")[:, picks]


def _three_factors(z: Tensor, factors: Tensor) -> tuple[Tensor, ...]:
    return (z.clamp(-POWERS_REACH, POWERS_REACH) @ factors[1:] + factors[0]).tensor_split(3, -1)


def _powers(z: Tensor, factors: Tensor) -> Tensor:
    """The products `(..., power)` of two and of three entries of `z`."""
    a, b, c = _three_factors(z, factors)
    return a * b * c


def _frequencies(count: int) -> Tensor:
    """Shape `(count, frequency)`. They fill half of the space, since `-omega` gives the same waves as `omega`."""
    size, highest = SPECTRA.get(count, WIDEST_SPECTRUM)
    # Multiples of the generalised golden ratio's powers spread evenly over a cube, and need no random numbers.
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / count) if count > 1 else ratio
    numbers = torch.arange(size, dtype=torch.float64, device="cpu") + 0.5
    others = [2 * (numbers / ratio**power % 1) - 1 for power in range(1, count)]
    return EVEN_BELOW * (torch.stack([numbers / size, *others]) * math.asinh(highest / EVEN_BELOW)).sinh()


def networks_in(terms: Iterable[Term]) -> list[Network]:
    """Those that `terms` call, also by way of definitions: once each, in a fixed order."""
    terms = list(terms)
    programs = [*(each.term for each in definitions_in(terms)), *terms]
    functions = (step[0] for term in programs for step in term.steps if isinstance(step, tuple))
    return list(dict.fromkeys(each for each in functions if isinstance(each, Network)))
