"""The parts of the benchmark that filter and fit long series, beside pypomp and NumPyro."""

import math
from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch

import hjsampler as hj
from hjsampler.fitting import filter_choice
from hjsampler.fitting.evidence import Evidence
from scripts.accuracy import long_cases
from scripts.accuracy.long_series import experiment_file
from scripts.common.harness import Row, Workspace
from scripts.common.timing import timed
from scripts.speed.series import effective_draws, nothing_cached

PEER_PARTICLES, RUNS, TURNS = 1000, 20, 3
WARM_UP, PEER_DRAWS = 500, 1500


def dhaka_likelihood(work: Workspace) -> Iterator[Row]:
    """Seconds for one log likelihood at the published values, after compiling, at no more than the peer's variance.

    Both sides run many filters at once. Each of ours seeks its own guide, as it would under other parameters.
    """
    import jax
    import pypomp

    peer, sections = pypomp.models.dhaka(), long_cases.dhaka().sections
    evidence = Evidence(hj.load_problem(sections), 1941.0, None, work.device)
    published = torch.tensor([20.8, 0.06, 19.1, 3.13, 0.23], dtype=torch.float64).log()
    u = published + 1e-9 * torch.randn(RUNS, len(published), dtype=torch.float64)

    def theirs(seed: int) -> np.ndarray:
        peer.pfilter(J=PEER_PARTICLES, reps=RUNS, key=jax.random.key(seed))
        return np.asarray(peer.results_history[-1].logLiks).ravel()

    def ours(seed: int) -> np.ndarray:
        torch.manual_seed(seed)
        return evidence.totals(u)[0].numpy()

    def measured(side: Any) -> tuple[float, np.ndarray]:
        side(TURNS)
        seconds, found = zip(*(timed(partial(side, seed)) for seed in range(TURNS)), strict=True)
        return median(seconds) / RUNS, np.concatenate(found)

    their_seconds, found = measured(theirs)
    their_sd = float(found.std())
    yield Row(f"pypomp, {PEER_PARTICLES:,} particles: seconds", their_seconds)
    yield Row("its sd", their_sd)
    evidence.particles = 1024
    seconds, found = measured(ours)
    yield Row("ours, 1,024 particles and no guide: seconds", seconds)
    yield Row("its sd", float(found.std()))
    yield Row("times as long as ours", their_seconds / seconds)
    filter_choice.choose_filter(evidence, u, 1.0, 0, filter_choice.TARGET_VARIANCE)
    for evidence.particles in (32, 64, 128, 256):
        seconds, found = measured(ours)
        if found.std() <= their_sd:
            break
    yield Row(f"ours, {evidence.particles} guided particles: seconds", seconds)
    yield Row("its sd", float(found.std()), their_sd)
    yield Row("times as long as ours", their_seconds / seconds, at_least=8)


def _volatility_nuts(returns: np.ndarray, is_centred: bool) -> np.ndarray:
    """Draws `(draw, 3)` of NumPyro's NUTS, with the exact transition of the Ornstein-Uhlenbeck process."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer

    def model() -> None:
        mu = numpyro.sample("mu", distributions.Normal(0, 2))
        k = numpyro.sample("k", distributions.LogNormal(math.log(0.05), 1))
        s = numpyro.sample("s", distributions.LogNormal(math.log(0.2), 1))
        decay, spread = jnp.exp(-k), s / jnp.sqrt(2 * k)
        sds = spread * jnp.full(len(returns), jnp.sqrt(1 - decay**2)).at[0].set(1)
        if is_centred:
            h = numpyro.sample("h", distributions.ImproperUniform(distributions.constraints.real, (), (len(returns),)))
            before = jnp.concatenate([jnp.zeros(1), h[:-1] - mu])
            numpyro.factor("path", distributions.Normal(mu + decay * before, sds).log_prob(h).sum())
        else:
            z = numpyro.sample("z", distributions.Normal(0, 1).expand([len(returns)]))
            h = mu + jax.lax.scan(lambda x, shock: (decay * x + shock,) * 2, 0.0, sds * z)[1]
        numpyro.sample("returns", distributions.Normal(0, jnp.exp(h / 2)), obs=returns)

    run = infer.MCMC(infer.NUTS(model), num_warmup=WARM_UP, num_samples=PEER_DRAWS, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    return np.column_stack([run.get_samples()[name] for name in ("mu", "k", "s")])


def volatility(work: Workspace) -> Iterator[Row]:
    """Seconds for each effective draw of the worst parameter, each with a path. Each side runs once, and compiles."""
    import numpyro  # noqa: F401  Imports are not timed.

    case = long_cases.volatility()
    problem = hj.load_problem(experiment_file(case, work.folder / "volatility"))
    with nothing_cached():
        seconds, posterior = timed(lambda: hj.sample(hj.solve(problem, device=work.device), seed=0, progress=False))
    size, ours = float(posterior.ess[0]) * posterior.samples.shape[1], torch.cat([*posterior.parameters.values()]).T
    yield Row("ours: seconds", seconds)
    yield Row("its effective draws", size)
    costs = []
    for is_centred in (False, True):
        theirs, draws = timed(partial(_volatility_nuts, case.columns["r"], is_centred))
        costs.append(theirs / (their_size := min(map(effective_draws, draws.T))))
        yield Row(f"NumPyro, {'centred' if is_centred else 'not centred'}: seconds", theirs)
        yield Row("its effective draws", their_size)
        yield Row(
            "the largest difference of a mean, in sds",
            float(abs((draws.mean(0) - ours.mean(0).numpy()) / ours.std(0).numpy()).max()),
        )
    yield Row(
        "the better takes, for each effective draw, times as long as ours", min(costs) / (seconds / size), at_least=5
    )
