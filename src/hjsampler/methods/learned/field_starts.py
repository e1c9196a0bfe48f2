"""What sampling does differently for the score of a field, so that no matrix is formed."""

import torch
from torch import Tensor

from hjsampler.errors import warn
from hjsampler.methods.learned.spectral import SpectralWhitening, filtered_by
from hjsampler.sampling.outliers import warn_of_rows
from hjsampler.sampling.query import Query
from hjsampler.solution import Score
from hjsampler.solvers.simulate import states_like

MARGIN = 1.3  # on the ranges of the simulated fields, beyond which an observation is unusual
NOISE_REACH = 5.0  # sds, which the noise of a million sites exceeds less than once
# A Langevin step, in units of the stiffest direction's time scale. The scheme is stable up to 2 for a Gaussian.
STEP = 0.5
ROUND, MAX_ROUNDS, MIN_CHAINS = 50, 40, 16  # steps between looks at the chains, and how many looks
FORGOTTEN = 0.02  # the correlation with their starts below which the chains have converged


def warn_if_unusual(whitening: SpectralWhitening, query: Query) -> None:
    """Of a site beyond all simulated ones, or of an exact field that is rougher than all of those."""
    mean, sd, precision, (low, high, energy) = whitening.moments(query.t_obs)
    u, slack = (query.y_obs - mean) / sd, NOISE_REACH * query.obs_noise / sd
    flagged = ((u < MARGIN * low - slack) | (u > MARGIN * high + slack)).any(1)
    rough = (u * filtered_by(u.nan_to_num(0.0), precision, whitening.sites)).mean(1) > MARGIN * energy
    warn_of_rows(flagged | (rough & query.exact.all(1)), query, "learned")


def draw_starts(score: Score, whitening: SpectralWhitening, query: Query) -> Tensor:
    """States `(observation, draw, dim)` at `t_obs`. Sites that are noisy or unobserved come from Langevin chains."""
    starts = query.y_obs[:, None].expand(-1, query.num_samples, -1)
    if query.exact.all():
        return starts
    like, starts = states_like(score.problem, query.device), starts.clone()
    for row in (~query.exact.all(1)).nonzero().flatten().tolist():
        drawn = _chains(score, whitening, query, row, like)[: query.num_samples].to(starts)
        starts[row] = starts[row].where(query.exact[row], drawn)
    return starts


def _chains(score: Score, whitening: SpectralWhitening, query: Query, row: int, like: Tensor) -> Tensor:
    """The scheme of Leimkuhler and Matthews (2013), which has no bias for a Gaussian, with a step `h` for each site:

        y' = y + h grad log p(y | y_obs) + sqrt(h / 2) (normal + previous normal)

    Chains start in pairs from two independent simulated fields, and both of a pair take the same noise. Once they
    have met, they have forgotten where they began.
    """
    _, sd, precision, _ = whitening.moments(query.t_obs)
    seen, exact = ~query.y_obs[row].isnan(), query.exact[row]
    weight = (query.obs_noise**-2).where(seen & ~exact, 0.0)
    h = (STEP / (precision.max() / sd**2 + weight)).where(~exact, 0.0)
    h, weight, observed = (x.to(like) for x in (h, weight, query.y_obs[row].nan_to_num(0.0)))
    n = max(query.num_samples, MIN_CHAINS)
    y = observed.where(exact.to(like.device), score.draw_marginal_on(n + MIN_CHAINS, query.t_obs, like))
    gradient, generator = score.at(query.t_obs, y), torch.Generator(like.device).manual_seed(query.seed // 2 + row)

    def normal() -> Tensor:
        values = torch.randn(n, y.shape[1], generator=generator, device=y.device, dtype=torch.float32)
        return torch.cat([values, values[:MIN_CHAINS]])

    before = normal()
    for _ in range(MAX_ROUNDS):
        for _ in range(ROUND):
            now = normal()
            y, before = y + h * (gradient(y) + weight * (observed - y)) + (h / 2).sqrt() * (now + before), now
        # Half the squared gap of a pair over the variance, at the worst site: 1 for independent chains.
        apart = float(((y[:MIN_CHAINS] - y[n:]).square().mean(0) / (2 * y[:n].var(0)))[h > 0].max())
        if not apart > FORGOTTEN**2:
            break
    if not apart <= FORGOTTEN**2:
        warn(
            f"The state at t_obs of observation {row} did not settle in {MAX_ROUNDS * ROUND:,} Langevin steps, so the "
            "posterior may be wrong where little is observed. Observe more sites, or use score=ensemble."
        )
    return y[:n]
