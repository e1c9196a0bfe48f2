"""Mixtures that propose candidates, for importance sampling and for Metropolis moves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hjsampler.filters.em import fit_mixture
from hjsampler.filters.mixture import Mixture

# The first is enough for a few modes or a bent ridge. Rates that trade off over decades need many flat pieces.
COMPONENTS, MOST_COMPONENTS = 4, 48
SHORTEST_MOVE = 0.05  # of a component's sds. The lengths of moves are spread evenly on a log scale, up to 1.
DIFFERENCE_SHARE = 0.5  # of the moves that are not fresh draws
# A proposal needs heavier tails than its target. So each component comes in these widths, with these shares. The widths
# are those in one dimension. In more, each coordinate is widened less, or the wide draws would all be wasted.
WIDTHS = ((1.05, 0.7), (1.5, 0.25), (3.0, 0.05))
FULLY_WIDENED = 8  # the most dimensions in which the widths hold as they stand
# This share goes to draws in which one coordinate ranges over its whole prior. They find a plateau that the data do not
# rule out, as where a rate is so slow or so fast that its size no longer matters.
PLATEAU_SHARE = 0.05
MAX_REACH = 1e6  # of such a draw, in sds of the posterior, so that its factor keeps some digits


def log_density(mixture: Mixture, u: Tensor) -> Tensor:
    return mixture.chart_log_prob(mixture.chart.to_chart(u)) - mixture.chart.scale.clamp(min=1e-300).log().sum()


def widened(mixture: Mixture) -> Mixture:
    """With each component in all of `WIDTHS`."""
    log_weights, power = mixture.log_weights.log_softmax(0), min(math.sqrt(FULLY_WIDENED / mixture.means.shape[1]), 1)
    return replace(
        mixture,
        log_weights=torch.cat([log_weights + math.log(share) for _, share in WIDTHS]),
        means=mixture.means.repeat(len(WIDTHS), 1),
        factors=torch.cat([width**power * mixture.factors for width, _ in WIDTHS]),
    )


def proposal_like(u: Tensor, prior_sds: Tensor, components: int, log_weights: Tensor | None = None) -> Mixture:
    """A mixture that is fitted to the candidates `u` `(candidate, size)`, and then given tails and plateaus."""
    mixture, size = widened(fit_mixture(u, components, log_weights)), u.shape[1]
    main = int(mixture.log_weights.argmax())
    reach = (prior_sds / mixture.chart.scale).nan_to_num(1.0, 1.0).clamp(max=MAX_REACH).diag()
    upper = torch.linalg.qr(torch.cat([mixture.factors[main].expand(size, -1, -1), reach[:, :, None]], 2).mT).R
    plateaus = u.new_full((size,), PLATEAU_SHARE / size).log()
    return replace(
        mixture,
        log_weights=torch.cat([mixture.log_weights + math.log1p(-PLATEAU_SHARE), plateaus]),
        means=torch.cat([mixture.means, mixture.means[main].expand(size, -1)]),
        factors=torch.cat([mixture.factors, upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None]]),
    )


def proposed_moves(mixture: Mixture, u: Tensor, fresh_share: float) -> tuple[Tensor, Tensor, Tensor]:
    """A move for each of the candidates `u` `(candidate, size)`, of one of three kinds.

    A fresh draw of `mixture` goes furthest. A Crank-Nicolson step within a candidate's own component (Cotter and
    others, 2013) follows a thin ridge. The difference of two others (ter Braak, 2006) needs no mixture to be right.

    Returns:
        The new candidates, the log ratio of the backward move's density to the forward one's, and which are fresh.
    """
    (count, size), chart = u.shape, mixture.chart
    kind, length = torch.rand(count, 1), SHORTEST_MOVE ** torch.rand(count, 1, dtype=torch.float64)
    is_fresh, is_difference = kind < fresh_share, kind > 1 - DIFFERENCE_SHARE * (1 - fresh_share)
    own = mixture.components_of(u)
    noise = (mixture.factors[own] @ torch.randn(count, size, 1, dtype=torch.float64))[..., 0]
    within = (
        mixture.means[own] + (1 - length.square()).sqrt() * (chart.to_chart(u) - mixture.means[own]) + length * noise
    )
    new = mixture.sample(count).where(is_fresh, chart.to_state(within))
    balance = (log_density(mixture, u) - log_density(mixture, new)).where(~is_difference[:, 0], 0.0)
    # The longest has the best scale for a normal target (Roberts, Gelman and Gilks, 1997).
    difference = 2.4 / math.sqrt(2 * size) * length * (u[torch.randperm(count)] - u[torch.randperm(count)])
    return (u + difference).where(is_difference, new), balance, is_fresh[:, 0]


class ImportanceSample:
    """Candidates from a sequence of proposals for each run. Each is weighted against all of them together.

    So a draw in a gap of an early proposal loses its huge weight once a later one covers that gap (Cornuet, Marin,
    Mira and Robert, 2012).

    Attributes:
        u: Shape `(run, candidate, size)`.
        log_priors, log_likelihoods: Shape `(run, candidate)`. The second is NaN where the solver lost a candidate.
    """

    def __init__(self, proposals: list[Mixture]) -> None:
        self.u = proposals[0].means.new_zeros(len(proposals), 0, proposals[0].means.shape[1])
        self.log_priors = self.log_likelihoods = self.u[..., 0]
        self._proposals, self._counts = [proposals], [0]
        self._densities = self.u.new_zeros(1, len(proposals), len(proposals), 0)  # (proposal, its run, run, candidate)

    def _under(self, proposals: list[Mixture], u: Tensor) -> Tensor:
        return torch.stack([log_density(each, u.flatten(0, 1)).view(u.shape[:2]) for each in proposals])

    def propose(self, n: int) -> Tensor:
        """`n` new candidates for each run, from its latest proposal."""
        return torch.stack([proposal.sample(n) for proposal in self._proposals[-1]])

    def add(self, u: Tensor, log_priors: Tensor, log_likelihoods: Tensor) -> None:
        """Take in what `propose` gave."""
        self.u, self.log_priors = torch.cat([self.u, u], 1), torch.cat([self.log_priors, log_priors], 1)
        self.log_likelihoods = torch.cat([self.log_likelihoods, log_likelihoods], 1)
        self._densities = torch.cat(
            [self._densities, torch.stack([self._under(each, u) for each in self._proposals])], 3
        )
        self._counts[-1] += u.shape[1]

    def switch_to(self, proposals: list[Mixture]) -> None:
        self._proposals.append(proposals)
        self._counts.append(0)
        self._densities = torch.cat([self._densities, self._under(proposals, self.u)[None]])

    def log_weights(self) -> tuple[Tensor, Tensor]:
        """Shape `(run, candidate)`: against the proposals of all runs together, and against each run's own."""
        log_shares = (self.u.new_tensor(self._counts) / self.u.shape[1]).log()
        by_run = (self._densities + log_shares[:, None, None, None]).logsumexp(0)
        target = (self.log_priors + self.log_likelihoods).nan_to_num(-math.inf, -math.inf, -math.inf)
        return target - by_run.logsumexp(0) + math.log(len(self.u)), target - by_run.diagonal().T
