"""Mixtures that propose candidates for importance sampling."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjsampler.filters.em import fit_mixture
from hjsampler.filters.mixture import Mixture

COMPONENTS = 4  # which is enough for a few modes or a bent ridge
# A proposal needs heavier tails than its target. So each component comes in these widths, with these shares. The widths
# are those in one dimension. In more, each coordinate is widened less, or the wide draws would all be wasted.
WIDTHS = ((1.05, 0.7), (1.5, 0.2), (3.0, 0.04))
FULLY_WIDENED = 8  # the most dimensions in which the widths hold as they stand
# The rest goes to draws in which one coordinate ranges over its whole prior. They find a plateau that the data do not
# rule out, as where a rate is so slow or so fast that its size no longer matters.
PLATEAU_SHARE = 0.06


def log_density(mixture: Mixture, u: Tensor) -> Tensor:
    return mixture.chart_log_prob(mixture.chart.to_chart(u)) - mixture.chart.scale.clamp(min=1e-300).log().sum()


def proposal_like(u: Tensor, prior_sds: Tensor, log_weights: Tensor | None = None) -> Mixture:
    """A mixture that is fitted to the candidates `u` `(candidate, size)`, and then given tails."""
    mixture, size = fit_mixture(u, COMPONENTS, log_weights), u.shape[1]
    log_weights, power = mixture.log_weights.log_softmax(0), min(math.sqrt(FULLY_WIDENED / size), 1)
    main = int(log_weights.argmax())
    reach = (prior_sds / mixture.chart.scale).nan_to_num(1.0, 1.0).clamp(max=1e6).diag()
    stretched = torch.cat([mixture.factors[main].expand(size, -1, -1), reach[:, :, None]], 2)
    upper = torch.linalg.qr(stretched.mT).R
    return replace(
        mixture,
        log_weights=torch.cat(
            [*(log_weights + math.log(share) for _, share in WIDTHS), u.new_full((size,), PLATEAU_SHARE / size).log()]
        ),
        means=torch.cat([mixture.means.repeat(len(WIDTHS), 1), mixture.means[main].expand(size, -1)]),
        factors=torch.cat(
            [
                *(width**power * mixture.factors for width, _ in WIDTHS),
                upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None],
            ]
        ),
    )
