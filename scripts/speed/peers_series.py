"""Other ways to smooth a series and to fit parameters, for the benchmark."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import hjsampler as hj

Drift = Callable[[np.ndarray], np.ndarray]
THEOPHYLLINE_STEP = 0.15  # hours. Longer ones are unstable for the quickest subject's plausible rates of absorption.


def heun_mean(drift: Drift, y: np.ndarray, h: float) -> np.ndarray:
    """The peers get this mean for a step. With Euler's they would need many more steps on a chaotic system."""
    slope = drift(y)
    return y + h / 2 * (slope + drift(y + h * slope))


def backward_sampling(problem: hj.Problem, drift: Drift, size: int, substeps: int, seed: int, n: int) -> np.ndarray:
    """`particles`: a bootstrap filter of `size` particles, then its O(n) backward sampler.

    Returns `n` paths at the start, the measurements and halfway between them, with `substeps` steps from one to the
    next. All coordinates are measured, at even times.
    """
    import particles
    from particles import distributions, state_space_models

    data, (mean, covariance) = problem.data, (x.numpy() for x in problem.prior.moments)
    h, sd = float(data.times[0]) / 2 / substeps, float(data.noise_std[0, 0])
    readings: list[np.ndarray | None] = [None] * (2 * substeps * len(data.times) + 1)
    readings[2 * substeps :: 2 * substeps] = list(data.values.numpy())

    class Normals(distributions.ProbDist):
        """Independent coordinates, which is quicker than the library's `MvNormal`."""

        def __init__(self, mean: np.ndarray, sd: Any) -> None:
            self.mean, self.sd = mean, sd

        def rvs(self, size: int) -> np.ndarray:
            return self.mean + self.sd * rng.standard_normal((size, problem.dim))

        def logpdf(self, x: np.ndarray) -> np.ndarray:
            return -np.square((x - self.mean) / self.sd).sum(-1) / 2

    class Model(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return Normals(mean, covariance.diagonal() ** 0.5)

        def PX(self, t: int, y: np.ndarray) -> Any:
            return Normals(heun_mean(drift, y, h), math.sqrt(problem.sde.eps * h))

    class Filter(state_space_models.Bootstrap):
        def logG(self, t: int, before: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.zeros(len(y)) if self.data[t] is None else Normals(self.data[t], sd).logpdf(y)

    np.random.seed(seed)
    rng = np.random.default_rng(seed)
    run = particles.SMC(fk=Filter(ssm=Model(), data=readings), N=size, store_history=True, collect="off")
    run.run()
    return np.stack(run.hist.backward_sampling_mcmc(n)[::substeps], 1)


def _counted_well(gap: float, substeps: int) -> dict[str, Any]:
    """The double well of `inference.py` for `particles`, in the logarithms of its parameters."""
    from particles import distributions, state_space_models

    class Moved(distributions.ProbDist):
        def __init__(self, model: Any, y: np.ndarray | None) -> None:
            self.barrier, self.sd, self.y = math.exp(model.barrier), math.exp(model.sd), y

        def rvs(self, size: int) -> np.ndarray:
            y, h = np.random.standard_normal(size) if self.y is None else self.y, gap / substeps
            for noise in self.sd * math.sqrt(h) * np.random.standard_normal((substeps, size)):
                slope = y - y * y * y
                guess = y + self.barrier * h * slope + noise
                y = (guess + self.barrier * h / 2 * (guess - guess * guess * guess - slope)).clip(-5, 5)
            return y

    class Counts(distributions.ProbDist):
        """SciPy's Poisson, which the library wraps, would take most of the time."""

        def __init__(self, y: np.ndarray) -> None:
            self.y = y

        def logpdf(self, count: int) -> np.ndarray:
            return count * self.y - 5 * np.exp(self.y)

    class Well(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return Moved(self, None)

        def PX(self, t: int, y: np.ndarray) -> Any:
            return Moved(self, y)

        def PY(self, t: int, before: np.ndarray, y: np.ndarray) -> Any:
            return Counts(y)

    class Prior(distributions.StructDist):
        def logpdf(self, theta: np.ndarray) -> np.ndarray:
            return np.squeeze(super().logpdf(theta))  # NumPy 2 no longer takes an array of one for a number

    priors = {"barrier": distributions.Normal(0, 0.5), "sd": distributions.Normal(-0.3, 0.4)}
    return {"ssm_cls": Well, "prior": Prior(priors)}


def pmmh(counts: np.ndarray, gap: float, substeps: int, size: int, iterations: int) -> tuple[float, dict[str, Any]]:
    """Its seconds, and its chain without the first tenth."""
    from particles import mcmc

    np.random.seed(0)
    clock, run = time.perf_counter(), mcmc.PMMH(niter=iterations, data=counts, Nx=size, **_counted_well(gap, substeps))
    run.run()
    chain = run.chain.theta[iterations // 10 :]
    return time.perf_counter() - clock, {name: np.exp(chain[name]) for name in chain.dtype.names}


def smc2(counts: np.ndarray, gap: float, substeps: int, size: int, chains: int) -> tuple[float, float]:
    """The seconds of waste-free SMC^2, and its effective size, with its last chains taken as independent."""
    import particles
    from particles import smc_samplers

    np.random.seed(0)
    clock, model = time.perf_counter(), smc_samplers.SMC2(data=counts, init_Nx=size, **_counted_well(gap, substeps))
    (run := particles.SMC(fk=model, N=chains)).run()
    errors = []
    for name in run.X.theta.dtype.names:
        centred = np.exp(run.X.theta[name]) - run.W @ np.exp(run.X.theta[name])
        errors.append(np.square((run.W * centred).reshape(-1, chains).sum(0)).sum() / (run.W @ centred**2))
    return time.perf_counter() - clock, 1 / max(errors)


def lynx_hare_nuts(years: np.ndarray, pelts: np.ndarray, draws: int) -> np.ndarray:
    """NumPyro's NUTS, set as in its own example of this model. Draws of the four rates, the two sds and the start."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from jax.experimental.ode import odeint
    from numpyro import distributions, infer

    def slopes(z: Any, t: Any, rates: Any) -> Any:
        return jnp.stack([(rates[0] - rates[1] * z[1]) * z[0], (rates[3] * z[0] - rates[2]) * z[1]])

    def model() -> None:
        start = numpyro.sample("start", distributions.LogNormal(math.log(10), 1).expand([2]))
        cut = distributions.TruncatedNormal(jnp.array([1, 0.05] * 2), jnp.array([0.5, 0.05] * 2), low=0.0)
        path = odeint(slopes, start, jnp.array(years), numpyro.sample("rates", cut), rtol=1e-6, atol=1e-5, mxstep=1000)
        sds = numpyro.sample("sds", distributions.LogNormal(-1, 1).expand([2]))
        numpyro.sample("pelts", distributions.LogNormal(jnp.log(path), sds), obs=pelts)

    # From its default start the chain often stays in a false mode.
    kernel = infer.NUTS(model, dense_mass=True, init_strategy=infer.init_to_median)
    run = infer.MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    return np.concatenate([run.get_samples()[name] for name in ("rates", "sds", "start")], 1)


def theophylline_nuts(doses: np.ndarray, times: np.ndarray, values: np.ndarray, draws: int) -> np.ndarray:
    """NumPyro's NUTS on the ODE of the shipped experiment. `times` and `values` are `(subject, row)`.

    The effects are centred, which suits such rich data. The steps are classical Runge-Kutta ones of fixed length,
    since with JAX's adaptive `odeint` the warm-up alone takes minutes. Returns draws of the population's parameters.
    """
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions, infer

    gaps = np.diff(times).T
    counts = np.ceil(gaps.max(1) / THEOPHYLLINE_STEP).astype(int)
    lengths = np.repeat(gaps / counts[:, None], counts, 0)

    def concentrations(ka: Any, clearance: Any, volume: Any) -> Any:
        def slopes(y: Any) -> Any:
            return jnp.stack([-ka * y[0], ka * y[0] - clearance / volume * y[1]])

        def step(y: Any, h: Any) -> tuple[Any, Any]:
            first = slopes(y)
            second = slopes(y + h / 2 * first)
            third = slopes(y + h / 2 * second)
            y = y + h / 6 * (first + 2 * second + 2 * third + slopes(y + h * third))
            return y, y[1]

        central = jax.lax.scan(step, jnp.stack([doses, 0 * doses]), lengths)[1][counts.cumsum() - 1]
        return jnp.concatenate([0 * central[:1], central]).T / volume[:, None]

    def model() -> None:
        medians = jnp.array([1.5, 3, 30, 0.3, 0.3, 0.3, 0.7])
        shared = numpyro.sample("shared", distributions.LogNormal(jnp.log(medians), 0.7))
        law = distributions.LogNormal(jnp.log(shared[:3]), shared[3:6]).expand([len(doses), 3])
        means = concentrations(*numpyro.sample("effects", law).T)
        numpyro.sample("values", distributions.Normal(means, shared[6]), obs=values)

    kernel = infer.NUTS(model, init_strategy=infer.init_to_median)
    run = infer.MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    return np.asarray(run.get_samples()["shared"])


def local_level_paths(values: np.ndarray, n: int, noise_std: float, prior_std: float) -> np.ndarray:
    """Paths `(n, time)` of a unit random walk by statsmodels' banded Cholesky smoother, which factorises once."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(values, "local level")
    model.initialize_known([0.0], [[prior_std**2]])
    model.update([noise_std**2, 1.0])
    smoother, rng, paths = model.simulation_smoother(method="cfa"), np.random.default_rng(0), np.empty((n, len(values)))
    for k in range(n):
        smoother.simulate(rng.standard_normal((1, len(values))), update_posterior=k == 0)
        paths[k] = smoother.simulated_state[0]
    return paths
