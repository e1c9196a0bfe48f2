"""The exact step of a linear ODE `y' = A y + b`, such as that of compartments with infusions.

    y(h) = F y + c,      F = exp(A h),      c = integral of exp(A s) b over the step

Taylor's series gives both for a short step, which is then doubled (Moler and Van Loan, 2003). Each model counts its own
doublings. The diagonal of `F` is held twice: as `F - 1` while that is small, which keeps the digits of a slow
compartment beside a fast one, and as `F` after that, which keeps those of a compartment that is all but empty.
"""

import math
from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.context import Coefficient
from hjsampler.model.problem import Problem
from hjsampler.solvers.schemes.diffusion import DiffusionScheme
from hjsampler.solvers.schemes.linear import PROBE_SIZE, GaussianMove
from hjsampler.solvers.segment import Segment

MAX_DIM = 8  # a step costs the cube of this, so beyond it adaptive steps are quicker
TERMS, REACH = 10, 1 / 4  # the series, on a step with |A| h at most this, errs by less than 1e-14
LANES = 16  # two of the widest vectors, so that one need not wait for the other
HALF = -0.5  # where `F - 1` falls below this, `F` itself has more digits


class Compartments(DiffusionScheme):
    """For an ODE in formulas that is affine, and whose coefficients hold still between breaks."""

    order = math.inf
    step_cost = 3
    c_files = ("compartments.c",)
    mixes_models = True

    @staticmethod
    def suits(problem: Problem) -> bool:
        process = problem.varied_process
        is_written = process.is_deterministic and process.coefficients[0].formulas is not None
        return (
            is_written
            and process.is_affine
            and not (problem.varies_smoothly or problem.bounds)
            and problem.dim <= MAX_DIM
        )

    @property
    def coefficients(self) -> list[Coefficient]:
        return self.sde.coefficients[:1]

    def lanes(self, paths: int) -> int:
        return LANES

    def step(self, y: Tensor, step: Segment) -> Tensor:
        dim, h = self.problem.dim, step.span(y)
        slope, offset, _ = GaussianMove.of_map(self.at(step.middle, step).drift, len(y), dim, y)
        doublings = ((slope * h).abs().sum(2).amax(1) / REACH).log2().ceil().nan_to_num(0.0, 0.0).clamp(min=0)
        short = h * 2 ** -doublings[:, None, None]
        # `b` is one more column, which a row of zeros leaves at work on a constant 1.
        small = torch.nn.functional.pad(torch.cat([slope, offset], 2) * short, (0, 0, 0, 1))
        change = term = small
        for k in range(2, TERMS + 1):
            term = small @ term / k
            change = change + term
        less_one = change.diagonal(0, 1, 2)
        others, diagonal = change - less_one.diag_embed(), 1 + less_one
        for done in range(int(doublings.max())):
            is_short, paths = (doublings > done)[:, None], others @ others
            loops = paths.diagonal(0, 1, 2)
            doubled = paths - loops.diag_embed() + others * (diagonal[:, :, None] + diagonal[:, None])
            others = doubled.where(is_short[..., None], others)
            less_one = (less_one * (2 + less_one) + loops).where(is_short, less_one)
            diagonal = (1 + less_one).where(less_one > HALF, diagonal.square() + loops).where(is_short, diagonal)
        matrix = others + diagonal.diag_embed()
        return y @ matrix[:, :dim, :dim].mT + matrix[:, None, :dim, dim]

    def c_macros(self, translator: Translator) -> dict[str, Any] | None:
        drift = self.coefficients[0].formulas
        if not drift or self.like.dtype != torch.float64:
            return None
        return {
            "DRIFT": translator.statements(drift),
            "TERMS": TERMS,
            "REACH": REACH,
            "HALF": HALF,
            "PROBE": PROBE_SIZE,
        }
