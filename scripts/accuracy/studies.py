"""Simulated population studies, each as a user would write it, and answers that share no code with the package.

The answers of the two dosed studies are NumPyro's NUTS, so they need the `bench` extra.
"""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import linalg, special, stats

PRIOR_SD = 0.7  # of the logarithm of every parameter
# Of a reference. The sd of a skewed parameter is known only to 5% from the first number.
NUTS_DRAWS, SKEWED_DRAWS = 3000, 20_000


@dataclass
class Study:
    """`reference` gives weighted draws `(draw, parameter)` of the parameters, in the order of `medians`."""

    medians: dict[str, float]
    sections: dict[str, Any]
    rows: list[dict[str, Any]]
    reference: Callable[[], tuple[np.ndarray, np.ndarray]]

    def write(self, path: Path) -> Path:
        """The experiment at `path`, and its table beside it."""
        with path.with_suffix(".csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list({name: None for row in self.rows for name in row}), restval=".")
            writer.writeheader()
            writer.writerows(self.rows)
        priors = {name: f"lognormal(log({median}), {PRIOR_SD})" for name, median in self.medians.items()}
        data = self.sections["data"] | {"file": path.with_suffix(".csv").name, "layout": "nonmem"}
        path.write_text(yaml.safe_dump({"parameters": priors, **self.sections, "data": data}, sort_keys=False))
        return path


def _nuts(
    medians: dict[str, float], add_subjects: Callable[[dict[str, Any]], None], draws: int = NUTS_DRAWS
) -> tuple[np.ndarray, np.ndarray]:
    import jax
    import numpyro
    from numpyro import distributions, infer

    def model() -> None:
        shared = numpyro.sample("shared", distributions.LogNormal(np.log(list(medians.values())), PRIOR_SD))
        add_subjects(dict(zip(medians, shared, strict=True)))

    numpyro.enable_x64()
    kernel = infer.NUTS(model, init_strategy=infer.init_to_median, target_accept_prob=0.85, dense_mass=[("shared",)])
    run = infer.MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    run.run(jax.random.PRNGKey(0))
    return np.asarray(run.get_samples()["shared"]), np.full(draws, 1 / draws)


def repeated_doses(seed: int, count: int = 60) -> Study:
    """Ten tablets 12 hours apart. Clearance grows with weight, and the lowest fifth of the values is below a limit."""
    random, dose_times = np.random.default_rng(seed), 12.0 * np.arange(10)
    weights, times = random.uniform(45, 110, count).round(), np.sort(random.uniform(0.5, 135, (count, 3))).round(2)
    is_measured = np.arange(3) < random.integers(2, 4, (count, 1))

    def concentrations(p: dict[str, Any], z: Any, xp: Any) -> Any:
        ka, volume = (p[f"{x}_pop"] * xp.exp(p[f"w_{x}"] * z[k]) for k, x in enumerate(("ka", "V")))
        ke = p["CL_pop"] * (weights / 70) ** p["b"] * xp.exp(p["w_CL"] * z[2]) / volume
        since = np.maximum(times[..., None] - dose_times, 0)
        decays = xp.exp(-ke[:, None, None] * since) - xp.exp(-ka[:, None, None] * since)
        return (100 * ka / (ka - ke) / volume)[:, None] * decays.sum(-1)

    truth = {"ka_pop": 1.2, "CL_pop": 4, "V_pop": 35, "b": 0.75, "w_ka": 0.4, "w_CL": 0.3, "w_V": 0.2}
    values = concentrations(truth, random.normal(size=(3, count)), np) * random.lognormal(0, 0.15, times.shape)
    limit = np.quantile(values[is_measured], 0.2)
    is_censored, values, rows = values < limit, np.maximum(values, limit), list[dict[str, Any]]()
    for i, weight in enumerate(weights):
        rows.append({"ID": i + 1, "TIME": 0, "WT": weight, "AMT": 100, "II": 12, "ADDL": 9})
        for j in is_measured[i].nonzero()[0]:
            rows.append(
                {
                    "ID": i + 1,
                    "TIME": times[i, j],
                    "WT": weight,
                    "DV": values[i, j],
                    "CENS": +is_censored[i, j].astype(int),
                }
            )

    def add_subjects(p: dict[str, Any]) -> None:
        import jax.numpy as jnp
        import numpyro
        from jax.scipy.stats import norm

        z = numpyro.sample("z", numpyro.distributions.Normal().expand([3, count]))
        misses = (np.log(values) - jnp.log(concentrations(p, z, jnp))) / p["s"]
        each = jnp.where(is_censored, norm.logcdf(misses), norm.logpdf(misses) - jnp.log(p["s"]))
        numpyro.factor("values", (each * is_measured).sum())

    medians = {"ka_pop": 1, "CL_pop": 3, "V_pop": 30, "b": 1, "w_ka": 0.3, "w_CL": 0.3, "w_V": 0.3, "s": 0.2}
    sections = {
        "names": ["gut", "central"],
        "per_subject": {
            "ka": "lognormal(log(ka_pop), w_ka)",
            "CL": "lognormal(log(CL_pop) + b * log(WT / 70), w_CL)",
            "V": "lognormal(log(V_pop), w_V)",
        },
        "process": {"reactions": {"gut -> central": "ka * gut", "central ->": "CL / V * central"}},
        "start": {},
        "data": {"likelihood": {"DV": "lognormal(log(central / V), s)"}},
    }
    return Study(medians, sections, rows, lambda: _nuts(medians, add_subjects, SKEWED_DRAWS))


def saturating(seed: int, count: int = 50) -> Study:
    """One tablet of three sizes, and an enzyme that clears it after Michaelis and Menten. Eight samples each."""
    random, times = np.random.default_rng(seed), np.array([0.5, 1, 2, 4, 8, 12, 18, 24])
    doses = np.resize([100.0, 300.0, 600.0], count)
    # Classical Runge-Kutta steps, five in each gap. The gut empties in closed form.
    grid = np.interp(np.arange(5 * len(times) + 1) / 5, np.arange(len(times) + 1), [0, *times])

    def concentrations(p: dict[str, Any], z: Any, xp: Any, scan: Callable[..., Any]) -> Any:
        ka, volume, most = (p[f"{x}_pop"] * xp.exp(p[f"w_{x}"] * z[k]) for k, x in enumerate(("ka", "V", "Vmax")))

        def step(cleared: Any, ends: Any) -> tuple[Any, Any]:
            def level(t: Any, cleared: Any) -> Any:
                return (-doses * xp.expm1(-ka * t) - cleared) / volume

            def slope(t: Any, cleared: Any) -> Any:
                return most * level(t, cleared) / (p["Km"] + xp.abs(level(t, cleared)))

            t, h = ends[0], ends[1] - ends[0]
            first = slope(t, cleared)
            second = slope(t + h / 2, cleared + h / 2 * first)
            third = slope(t + h / 2, cleared + h / 2 * second)
            cleared = cleared + h / 6 * (first + 2 * second + 2 * third + slope(t + h, cleared + h * third))
            return cleared, level(t + h, cleared)

        return xp.asarray(scan(step, np.zeros(count), np.column_stack([grid[:-1], grid[1:]]))[1])[4::5].T

    def scan(step: Callable[..., Any], state: Any, rows: Any) -> tuple[Any, list[Any]]:
        found = []
        for row in rows:
            state, value = step(state, row)
            found.append(value)
        return state, found

    truth = {"ka_pop": 1.2, "V_pop": 35, "Vmax_pop": 20, "Km": 4, "w_ka": 0.4, "w_V": 0.2, "w_Vmax": 0.3}
    values = concentrations(truth, random.normal(size=(3, count)), np, scan) * random.lognormal(0, 0.15, (count, 8))
    rows: list[dict[str, Any]] = []
    for i, dose in enumerate(doses):
        rows.append({"ID": i + 1, "TIME": 0, "AMT": dose})
        rows += [{"ID": i + 1, "TIME": t, "DV": value} for t, value in zip(times, values[i], strict=True)]

    def add_subjects(p: dict[str, Any]) -> None:
        import jax
        import jax.numpy as jnp
        import numpyro

        means, sds = (
            jnp.stack([p[form.format(x)] for x in ("ka", "V", "Vmax")])[:, None] for form in ("{}_pop", "w_{}")
        )
        # The data tie each subject's Vmax to Km, the more so the smaller the dose. NUTS moves what is left of it.
        ties = np.outer([0, 0, 1], 350 / (350 + doses)) * jnp.log(p["Km"] / medians["Km"])
        logs = ties + numpyro.sample("logs", numpyro.distributions.Normal(jnp.log(means) - ties, sds))
        levels = concentrations(p, (logs - jnp.log(means)) / sds, jnp, jax.lax.scan)
        numpyro.sample("values", numpyro.distributions.LogNormal(jnp.log(levels.clip(1e-30)), p["s"]), obs=values)

    medians = {"ka_pop": 1, "V_pop": 30, "Vmax_pop": 25, "Km": 3, "w_ka": 0.3, "w_V": 0.3, "w_Vmax": 0.3, "s": 0.2}
    sections = {
        "names": ["gut", "central"],
        "per_subject": {x: f"lognormal(log({x}_pop), w_{x})" for x in ("ka", "V", "Vmax")},
        "define": {"C": "central / V"},
        "process": {"reactions": {"gut -> central": "ka * gut", "central ->": "Vmax * C / (Km + C)"}},
        "start": {},
        "data": {"likelihood": {"DV": "lognormal(log(C), s)"}},
    }
    return Study(medians, sections, rows, lambda: _nuts(medians, add_subjects))


def logistic(seed: int, count: int = 20) -> Study:
    """Noisy logistic growth at each subject's own rate, measured ten times. The answer is a filter on a grid."""
    random, noise, error = np.random.default_rng(seed), 0.15, 0.15
    rates, logs, measured = 0.7 * random.lognormal(0, 0.3, count), np.full(count, np.log(0.5)), []
    for _ in range(10):
        for _ in range(500):
            logs = (
                logs
                + (rates * (1 - np.exp(logs) / 10) - noise**2 / 2) / 500
                + noise * random.normal(size=count) / 500**0.5
            )
        measured.append(logs + error * random.normal(size=count))
    rows = [{"ID": i + 1, "TIME": t + 1, "DV": np.exp(measured[t][i])} for i in range(count) for t in range(10)]

    def log_likelihoods(rate: float) -> np.ndarray:
        """Of each subject. Central differences give the generator of the logarithm, whose noise is constant."""
        width, total = 0.01, np.zeros(count)
        x = np.log(0.5) + width * np.arange(-80, 380)
        drift, spread = (rate * (1 - np.exp(x) / 10) - noise**2 / 2) / (2 * width), noise**2 / (2 * width**2)
        generator = np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
        moves, masses = linalg.expm(generator - np.diag(generator.sum(1))), np.tile(np.eye(len(x))[80], (count, 1))
        for row in measured:
            masses = (masses @ moves).clip(1e-300) * stats.norm.pdf(row[:, None], x, error)
            total, masses = total + np.log(masses.sum(1)), masses / masses.sum(1, keepdims=True)
        return total

    def reference() -> tuple[np.ndarray, np.ndarray]:
        log_rates = np.linspace(-2, 0.8, 71)
        of_rates = np.array([log_likelihoods(np.exp(each)) for each in log_rates])
        u = np.stack(np.meshgrid(np.linspace(-1, 0.3, 80), np.linspace(-3, 0.3, 80)), -1).reshape(-1, 2)
        of_subjects = stats.norm.pdf(log_rates, u[:, :1], np.exp(u[:, 1:])) @ np.exp(of_rates - of_rates.max(0))
        priors = stats.norm.logpdf(u, np.log(list(medians.values())), PRIOR_SD).sum(1)
        return np.exp(u), special.softmax(np.log(of_subjects).sum(1) + priors)

    medians = {"r_pop": 0.5, "w": 0.3}
    sections = {
        "names": ["x"],
        "per_subject": {"r": "lognormal(log(r_pop), w)"},
        "process": {"drift": {"x": "r * x * (1 - x / 10)"}, "sigma": {"x": f"{noise} * x"}},
        "start": {"x": 0.5},
        "t_span": [0, 10],
        "data": {"likelihood": {"DV": f"lognormal(log(x), {error})"}},
    }
    return Study(medians, sections, rows, reference)
