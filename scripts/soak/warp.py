"""States a `System` for the package, in coordinates `x` in which it is not linear. Definitions give `z` back.

| warp | `x` in its units | by Ito's formula |
|---|---|---|
| faint | `z` | a term of 1e-9 in the drift hides that it is linear |
| exponential | `x0 = exp(z0 / 2)` | the noise grows with the state |
| shear | `x1 = z1 + sin(z0)` | the drift couples both; the noise depends on the state, unless `z0` has none |
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from scripts.soak.story import TICK
from scripts.soak.system import FORECAST_TICKS, PRIOR_SD, STRUCTURES, System


@dataclass(frozen=True)
class Form:
    """What should change nothing: each coordinate's unit, the time `origin + pace t`, and the way to the answer.

    Attributes:
        is_direct: Whether the data are given by `noise_std` and a matrix, where they can be.
        shuffle: Seeds the order of the rows.
    """

    units: tuple[float, ...]
    origin: float
    pace: float
    is_direct: bool
    shuffle: int
    method: str
    has_compiler: bool
    seed: int

    def time(self, ticks: Any) -> Any:
        return self.origin + self.pace * TICK * ticks


def draw_form(system: System, random: np.random.Generator) -> Form:
    pace = float(random.choice([1.0, 1.0, 1.0, 1e-3, 3600.0]))
    is_small = len(system.subjects) == 1 and len(system.subjects[0].ticks) < 20
    can_choose = not (system.priors or system.numbers["w"]) and system.numbers["noise"] > 0
    return Form(
        units=tuple(random.choice([1.0, 1.0, 1.0, 1e-6, 1e5], system.dim).tolist()),
        origin=pace * float(random.choice([0.0, 0.0, 1000.0])),
        pace=pace,
        is_direct=random.random() < 0.5,
        shuffle=int(random.integers(2**31)),
        method=str(random.choice(["auto", "particles"])) if can_choose else "auto",
        has_compiler=not is_small or random.random() < 0.85,
        seed=int(random.integers(2**31)),
    )


def _dynamics(system: System) -> tuple[list[str], list[list[str]]]:
    """The drift and the rows of sigma of `x`, before any change of units."""
    structure, dim, rate = STRUCTURES[system.structure], system.dim, "rate" if system.numbers["w"] else "k"
    constant = np.array(structure.matrix(0.0), dtype=float)
    slope = np.array(structure.matrix(1.0)) - constant
    drift = []
    for i in range(dim):
        terms = [f"({constant[i, j]}) * z{j}" for j in np.flatnonzero(constant[i])]
        terms += [f"({slope[i, j]}) * {rate} * z{j}" for j in np.flatnonzero(slope[i])]
        drift.append(" + ".join(terms + ["gain * u"] * (i == structure.forced and len(system.knots) > 0)))
    sources = np.flatnonzero(structure.noisy) if system.numbers["noise"] else ()
    sigma = [[f"{structure.noisy[i]} * noise" if i == j else "0" for j in sources] for i in range(dim)]
    variance = f"({structure.noisy[0]} * noise)^2" if 0 in sources else "0"
    if system.warp == "faint":
        drift[0] += " + 1e-9 * sin(z0)"
    elif system.warp == "exponential":
        drift[0] = f"exp(z0 / 2) * (({drift[0]}) / 2 + {variance} / 8)"
        sigma[0] = [each if each == "0" else f"exp(z0 / 2) * {each} / 2" for each in sigma[0]]
    elif system.warp == "shear":
        drift[1] += f" + cos(z0) * ({drift[0]}) - sin(z0) * {variance} / 2"
        if 0 in sources:
            sigma[1][0] = f"cos(z0) * {sigma[0][0]}"
    return drift, sigma


def _definitions_and_start(system: System, form: Form) -> tuple[dict[str, str], dict[str, Any]]:
    definitions, start = {}, {}
    for i, (mean, sd, unit) in enumerate(zip(system.start_means, system.start_sds, form.units, strict=True)):
        x, shift = f"x{i} / {unit}", math.sin(system.start_means[0]) * ((system.warp, i) == ("shear", 1))
        if (system.warp, i) == ("exponential", 0):
            definitions["z0"] = f"2 * log({x})"
            start["x0"] = f"lognormal({mean / 2 + math.log(unit)}, {sd / 2})" if sd else unit * math.exp(mean / 2)
        else:
            definitions[f"z{i}"] = f"{x} - sin(z0)" if shift else x
            start[f"x{i}"] = f"normal({unit * (mean + shift)}, {unit * sd})" if sd else float(unit * (mean + shift))
    return definitions, start


def _data(system: System, form: Form) -> dict[str, Any]:
    labels = np.concatenate([[f"s{k}"] * len(subject.ticks) for k, subject in enumerate(system.subjects)])
    order, columns = np.random.default_rng(form.shuffle).permutation(len(labels)), [f"m{j}" for j in system.measured]
    data = {
        "times": form.time(np.concatenate([subject.ticks for subject in system.subjects]))[order],
        "values": np.concatenate([subject.values for subject in system.subjects])[order],
        "columns": columns,
    }
    data |= {"series": labels[order].tolist()} if len(system.subjects) > 1 else {}
    is_warped = {"exponential": 0, "shear": 1}.get(system.warp) in system.measured
    if form.is_direct and not is_warped and "s" not in system.priors:
        return data | {"noise_std": system.numbers["s"], "matrix": np.diag(np.reciprocal(form.units))[system.measured]}
    return data | {"likelihood": {f"m{j}": f"normal(z{j}, s)" for j in system.measured}}


def problem_of(system: System, form: Form) -> dict[str, Any]:
    """The sections of a problem file."""
    (drift, sigma), (definitions, start) = _dynamics(system), _definitions_and_start(system, form)
    process: dict[str, Any] = {"drift": [f"{u / form.pace} * ({b})" for u, b in zip(form.units, drift, strict=True)]}
    if sigma[0]:
        scales = np.array(form.units) / math.sqrt(form.pace)
        process["sigma"] = [
            [0 if each == "0" else f"{scale} * {each}" for each in row]
            for scale, row in zip(scales, sigma, strict=True)
        ]
    sections = {
        "names": list(start),
        "define": definitions,
        "process": process,
        "start": start,
        "t_span": [form.time(0), form.time(system.last_tick)],
        "data": _data(system, form),
    }
    if len(system.knots):
        table = {"times": form.time(system.knots).tolist(), "columns": {"u": system.levels.tolist()}}
        sections["inputs"] = table | {"interpolate": system.interpolate}
    if system.numbers["w"]:
        sections["per_subject"] = {"rate": "lognormal(log(k), w)"}
    # A parameter that no formula reads would draw a warning.
    words = set(re.findall(r"\w+", str([process, sections["data"].get("likelihood"), sections.get("per_subject")])))
    priors = {name: f"lognormal(log({median}), {PRIOR_SD})" for name, median in system.priors.items()}
    return sections | {"parameters": {name: x for name, x in (system.numbers | priors).items() if name in words}}


def request_of(system: System, form: Form) -> dict[str, Any]:
    """The arguments of `sample` that ask for the judged times."""
    if not system.has_forecast:
        return {"times": [form.time(system.judged_tick)]}
    ahead = form.time(system.last_tick + np.array([FORECAST_TICKS // 2, FORECAST_TICKS])).tolist()
    return {"times": [form.time(system.judged_tick), ahead[-1]], "forecast": ahead}
