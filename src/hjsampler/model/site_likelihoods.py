"""Likelihoods with one column for each site of a field. They cost time and memory in proportion to the sites."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.formulas import laws
from hjsampler.formulas.distributions import DistributionFormula
from hjsampler.formulas.expressions import Values
from hjsampler.formulas.terms import INDICES
from hjsampler.model.censoring import SIDE, sides_in
from hjsampler.model.likelihoods import (
    NOISE,
    Likelihood,
    LinearForm,
    Time,
    impossible_cells,
    log_chance_of_side,
    supports,
    total,
)
from hjsampler.model.process import Process

LABEL = "data.likelihood"


def identity(sites: int) -> Tensor:
    """The matrix of sensors that read each site directly, for a method that cannot do without it."""
    if sites > checks.MAX_DIM:
        raise InputError(
            f"This needs a matrix of sites by sites, which is formed for at most {checks.MAX_DIM:,} sites, and the "
            f"field has {sites:,}. Use score=ensemble, or train with amortize=true."
        )
    return torch.eye(sites, dtype=torch.float64)


class SiteLikelihood(Likelihood):
    """Independent cells, one for each site. A subclass gives their laws, at states of any shape `(..., dim)`."""

    is_in_formulas = True

    def cell_laws(self, y: Tensor, t: Time, values: Values) -> tuple[Distribution, Tensor]:
        raise NotImplementedError

    def log_prob(self, measured: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.cell_laws(y, t, values)
        # A missing cell gets a value that every distribution can score, so that no NaN reaches a gradient.
        cells = measured.nan_to_num(0.5)
        return total(law.log_prob(cells), measured, valid & supports(law, cells))

    def log_tail(self, limits: Tensor, sides: Tensor, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.cell_laws(y, t, values)
        return total(log_chance_of_side(law, limits, sides), limits, valid)

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        law, valid = self.cell_laws(y, t, values)
        return law.sample().where(valid, torch.nan)


class DirectGaussian(SiteLikelihood):
    """`measured = y + noise`, with the standard deviations among the row's values."""

    is_linear = True

    def __init__(self, sites: int) -> None:
        self.sites = sites

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor]:
        return y, torch.stack([values[NOISE.format(j)] for j in range(self.sites)], -1).to(y)

    def cell_laws(self, y: Tensor, t: Time, values: Values) -> tuple[Distribution, Tensor]:
        return noisy_readings(*self.normal_form(y, t, values))

    def sample(self, y: Tensor, t: Time, values: Values) -> Tensor:
        return y + self.normal_form(y, t, values)[1] * torch.randn_like(y)

    def linear_form(self, y: Tensor, t: Time, values: Values) -> LinearForm:
        std = self.normal_form(y, t, values)[1]
        return LinearForm(identity(self.sites).to(y).expand(*y.shape[:-1], -1, -1), torch.zeros_like(std), std)


def noisy_readings(y: Tensor, std: Tensor) -> tuple[Distribution, Tensor]:
    """The law of `y + std * noise`, and where it has a density."""
    return laws.Normal(y, std.where(std > 0, 1.0), validate_args=False), (std > 0).expand_as(y)


class _SiteDistribution(DistributionFormula):
    """A distribution in `y[i]`. Its arguments have a last axis for the sites."""

    def valid_arguments(self, y: Tensor, t: Time, values: Values) -> tuple[list[Tensor], Tensor]:
        arguments, valid = self.arguments(y, t, values), torch.ones_like(y, dtype=torch.bool)
        for k, name in enumerate(self.family.arguments):
            fine = (arguments[k] < math.inf) & (arguments[k] > (0 if name in self.family.positive else -math.inf))
            arguments[k], valid = arguments[k].where(fine, 1.0), valid & fine
        if self.family.arguments == ("low", "high"):
            valid = valid & (arguments[0] < arguments[1])
        arguments[0] = arguments[0].expand(valid.shape)
        return arguments, valid


def serves_every_site(text: Any, scope: Mapping[str, Any]) -> bool:
    """Whether `text` is a formula in the index `i`, which then is not the name of anything else."""
    others = (*scope["names"], *scope["parameters"], *scope["variables"], *scope["inputs"])
    return isinstance(text, str) and INDICES[0] in scope["definitions"].free_names(text) and INDICES[0] not in others


class SiteFormula(SiteLikelihood):
    """One formula such as `poisson(exp(y[i]))` for all sites. On a plane, `y[i]` is short for `y[i, j]`."""

    def __init__(self, text: str, columns: int, process: Process, scope: Mapping[str, Any]) -> None:
        if columns != process.dim:
            raise InputError(
                f"{LABEL} is a formula in y[i], which serves every site, but the data have {columns:,} columns for "
                f"{process.dim:,} sites. Give one column for each site, with NaN where no sensor is, or "
                "name the data.site_columns of a long table."
            )
        ring = process.shape or (process.dim,)
        if len(ring) == 2:
            text = text.replace("y[i]", "y[i, j]")
        self.formula = formula = _SiteDistribution(text, label=LABEL, ring=ring, **scope)
        self.formulas = [formula]
        self.is_linear = formula.name == "normal" and formula.is_affine and formula.terms[1].degree == 0
        read = {key for term in formula.terms for key in term.coordinates if isinstance(key, str)}
        if not process.periodic and not read <= {",".join(["+0"] * len(ring))}:
            raise InputError(f"{LABEL} reads a site's neighbours, which needs a periodic field. Or give a function.")

    def cell_laws(self, y: Tensor, t: Time, values: Values) -> tuple[Distribution, Tensor]:
        return self.formula.distribution(y, t, values)

    def normal_form(self, y: Tensor, t: Time, values: Values) -> tuple[Tensor, Tensor] | None:
        if self.formula.name != "normal":
            return None
        mean, std = self.formula.arguments(y, t, values)
        return mean.expand_as(y), std.expand_as(y)

    def linear_form(self, y: Tensor, t: Time, values: Values) -> LinearForm:
        origin, units = torch.zeros_like(y), identity(y.shape[-1]).to(y)
        offset, std = (part.expand_as(y) for part in self.formula.arguments(origin, t, values))
        probes = origin + units.view(len(units), *[1] * (y.ndim - 1), -1)
        slopes = self.formula.arguments(probes, t, values)[0].expand_as(probes) - offset
        return LinearForm(slopes.movedim(0, -1), offset, std)

    def objections(self, measured: Tensor, y: Tensor, t: Tensor, values: Values) -> Iterator[tuple[int, int, str]]:
        sides = sides_in(values, measured.shape[-1]) if SIDE.format(0) in values else None
        for (row, site), reason in impossible_cells(self.formula, measured, sides, y, t, values):
            yield row, site, reason
