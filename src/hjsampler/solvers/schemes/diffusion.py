"""Steps of an SDE for many models at once, by the schemes of `solvers.steppers`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.coefficients import Coefficients
from hjsampler.model.context import Coefficient
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.sde import SDE
from hjsampler.solvers import steppers
from hjsampler.solvers.schemes.base import Transition
from hjsampler.solvers.segment import Segment

EPS = "process.eps"  # among the parameters, a noise level for each model. No user's parameter can have this name.
MAX_NOISE_ENTRIES = 4096  # past this, torch's matrix products are as fast as C
# A step times the fastest rate of its own model. At this, Heun's scheme misses a stationary sd by 1.3%.
MAX_STIFFNESS = 0.3
MAX_REFINEMENT = 256  # of one model's steps against the batch's, so that the far tail of a prior cannot stall a fit
PROBES, PROBE_EVERY = 4, 12  # the states of a model at which its rate is measured, and in one of how many segments
MAX_READ, MAX_READINGS = 2.0, 4  # A rate times its step above the first is read again, up to so many times.
NUDGE = 1e-2  # of a step's displacement: large against rounding in float32, and small against curvature


class DiffusionScheme(Transition):
    """What the schemes for `dY = b dt + sqrt(eps) sigma dW` share. For a jump process, the SDE is its flow."""

    @property
    def sde(self) -> SDE:
        sde = self.process.flow if isinstance(self.process, JumpProcess) else self.process
        assert isinstance(sde, SDE)
        return sde

    @property
    def coefficients(self) -> list[Coefficient]:
        return self.sde.coefficients

    def at(self, t: Tensor, step: Segment) -> Coefficients:
        """The drift, with any infusions, and the noise at the times `t` `(model, 1)` within `step`."""
        stated = self.sde.varied(t, step.values_at(t, self.like), self.like, step.values.get(EPS))
        if step.inflow is None:
            return stated
        inflow = step.inflow.to(self.like.dtype)
        return replace(stated, drift=lambda y: stated.drift(y) + inflow)

    def normals_in(self, step: Segment) -> int:
        """How many normals `moved` takes for each state."""
        return self.at(step.starts, step).noise_dim

    def normal(self, y: Tensor, start: Coefficients) -> Tensor:
        """Drawn in float32, which is several times faster, and stored coordinate by coordinate as states are."""
        draws = torch.randn(start.noise_dim, *y.shape[:-1], dtype=torch.float32, device=y.device)
        return draws.to(y.dtype).movedim(0, -1)

    def step(self, y: Tensor, step: Segment) -> Tensor:
        return self.moved(y, step)

    def moved(self, y: Tensor, step: Segment, normal: Tensor | None = None, quiet: bool = False) -> Tensor:
        """`step`, under the normals `(model, particle, noise)` if they are given. If `quiet`, it draws nothing else."""
        raise NotImplementedError

    def c_settings(self, y: Tensor, segment: Segment) -> Tensor:
        eps = segment.values.get(EPS)
        return torch.full((1, 1), self.sde.eps, dtype=torch.float64) if eps is None else eps.reshape(-1, 1)

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        sde = self.sde
        drift, *noise = (each.formulas for each in sde.coefficients if each.formulas)
        shape = noise[0].shape if noise else sde.fixed_sigma.shape
        if len(shape) > 1 and math.prod(shape) > MAX_NOISE_ENTRIES:
            return None
        if noise:
            filled = translator.statements(noise[0], "EACH" if sde.state_dependent else "for (int k = 0; k < 1; k++)")
        else:
            first = translator.slots(sde.fixed_sigma.flatten().tolist())
            filled = f"for (int i = 0; i < DIM * COLUMNS; i++) out[i][0] = c[{first} + i];"
        return {
            "NOISY": int(not sde.is_deterministic),
            "NOISES": shape[-1],
            "DIAGONAL": int(sde.diagonal),
            "ADDITIVE": int(not sde.state_dependent),
            "DRIFT": translator.statements(drift),
            "NOISE": filled,
        }


class Euler(DiffusionScheme):
    """The steps that define a process with `process.step`: `y + b(y, t) h + sqrt(eps h) sigma(y, t) normal`.

    Formulas are taken at the start of each step. A state that would pass a bound stops there.
    """

    order = 1
    c_files = ("diffusion.h", "euler.c", "walk.c")

    def moved(self, y: Tensor, step: Segment, normal: Tensor | None = None, quiet: bool = False) -> Tensor:
        start, h = self.at(step.starts, step), step.span(y)
        if self.sde.is_deterministic:
            moved = torch.addcmul(y, start.drift(y), h)
        else:
            moved = steppers.euler(start, start, y, h, self.normal(y, start) if normal is None else normal)
        return self.problem.bounds.clamp(moved) if self.problem.bounds else moved


class Heun(DiffusionScheme):
    """Heun's scheme for any noise. A model whose drift is faster than the batch's step allows takes shorter steps."""

    order = 2
    needs_steps = True
    c_files = ("diffusion.h", "heun.c", "walk.c")
    _segments = 0
    _rates: Tensor | None = None

    def moved(self, y: Tensor, step: Segment, normal: Tensor | None = None, quiet: bool = False) -> Tensor:
        start, end, h = self.at(step.first, step), self.at(step.last, step), step.span(y)
        moved = steppers.heun(start, end, y, h, self.normal(y, start) if normal is None else normal, quiet=quiet)
        return steppers.reflected(self.problem.bounds, start, end, y, moved, h, quiet=quiet)

    def longest_steps(self, y: Tensor, segment: Segment) -> Tensor:
        if segment.longest.isinf().all():  # The caller has chosen every step.
            return segment.longest
        has_inputs = bool(self.problem.context.input_names)
        if self._rates is None or has_inputs or self._segments % PROBE_EVERY == 0:
            self._rates = self.fastest_rates(y, segment)
        self._segments += 1
        refinement = (segment.longest * self._rates / MAX_STIFFNESS).clamp(1, MAX_REFINEMENT)
        if (refinement == 1).all():
            return segment.longest
        # Powers of a few ratios keep models in step with each other. A Python function takes one time for all.
        refinement = 2 ** (refinement.log2().mul(2).ceil() / 2)
        return segment.longest / (refinement if self.process.takes_many_times else refinement.amax())

    def fastest_rates(self, y: Tensor, segment: Segment) -> Tensor:
        """About the largest eigenvalue `(model, 1)` of the drift's Jacobian.

        Over a step that is far longer than the fastest time scale, the reading is only about the geometric mean of the
        fast rate and the step's. So it is taken again over the shorter step that it suggests.
        """
        numbers = torch.arange(PROBES)
        probed = segment.part(intervals=numbers * segment.lengths.shape[1] // PROBES)
        frozen, y, h = self.at(probed.middle, probed), y[:, numbers % y.shape[1]], segment.longest
        rates = _rates_over(frozen, y, h)
        for _ in range(MAX_READINGS):
            if not (is_long := rates * h > MAX_READ).any():
                break
            h = rates.reciprocal().where(is_long, h)
            rates = rates.maximum(_rates_over(frozen, y, h))
        return rates


def _rates_over(frozen: Coefficients, y: Tensor, steps: Tensor) -> Tensor:
    """`sqrt(|J^2 v| / |v|)` for each model, where `J` is the Jacobian at its `PROBES` states `y`.

    `v` is the displacement of its step. Each coordinate is measured by how far that moves it, so units play no part.
    """
    drift, h = frozen.drift(y), steps.to(y)[..., None]
    # Alternate signs, so that `v` is no multiple of a slow direction, such as the drift itself.
    signs = 1 - 2 * ((torch.arange(PROBES)[:, None] >> torch.arange(y.shape[2]) % 2) % 2).to(y)
    v = signs * ((frozen.variances(y) * h).sqrt() + drift.abs() * h)
    slope = partial(_difference, frozen, y, drift)
    once = slope(v) * h
    twice = slope(once) * h
    unit = (v.square() + once.square()).mean(1, keepdim=True).sqrt()
    after, before = ((x / unit).nan_to_num(0.0, 0.0, 0.0).norm(dim=2) for x in (twice, v))
    rates = (after / before).nan_to_num(0.0, 0.0).sqrt() / h[..., 0]
    # The second largest, since one probe may straddle a switch of the drift.
    return rates.sort(1).values[:, -2:-1].to("cpu", torch.float64)


def _difference(frozen: Coefficients, y: Tensor, drift: Tensor, direction: Tensor) -> Tensor:
    return (frozen.drift(torch.add(y, direction, alpha=NUDGE)) - drift) / NUDGE
