"""Two more models of the PEtab benchmark collection (Hass and others, 2019), fitted from its ranges as priors.

PETAB=Benchmark-Models-PEtab/Benchmark-Models python -m scripts.accuracy.petab

Their tables are read from a copy of the collection, which the variable PETAB names.
"""

import csv
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, stats

import hjsampler as hj
from scripts.accuracy.stiff import against_reference
from scripts.common.harness import Part, Row, Workspace, command_line, report


def table(model: str, kind: str) -> list[dict[str, str]]:
    with Path(os.environ["PETAB"], model, f"{kind}_{model}.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def priors(model: str) -> dict[str, str]:
    rows = table(model, "parameters")
    return {row["parameterId"]: f"log_uniform({row['lowerBound']}, {row['upperBound']})" for row in rows}


def measurements(model: str, observed: dict[str, str], names: list[str]) -> dict[str, Any]:
    """A row for each condition and time, with a column for each of `names`. `observed` maps observables to those."""
    rows = table(model, "measurementData")
    keys = sorted({(row["simulationConditionId"], float(row["time"])) for row in rows})
    values, sds = np.full((len(keys), len(names)), np.nan), np.ones((len(keys), len(names)))
    for row in rows:
        place = (
            keys.index((row["simulationConditionId"], float(row["time"]))),
            names.index(observed[row["observableId"]]),
        )
        values[place], sds[place] = float(row["measurement"]), float(row["noiseParameters"])
    return {"series": [key[0] for key in keys], "times": [key[1] for key in keys], "values": values, "noise_std": sds}


def bruno(work: Workspace) -> Iterator[Row]:
    """The cleavage of carotenoids (Bruno and others, 2016): 13 unknowns and six conditions. It is linear."""
    model, names = "Bruno_JExpBot2016", ["bcar", "bcry", "b10", "bio", "ohb10", "zea"]
    data = measurements(
        model, dict(zip(["obcar", "obcry", "ob10", "obio", "oohb10", "ozea"], names, strict=True)), names
    )
    steps = {
        "kb1": "bcar -> b10 + bio",
        "kb2": "b10 -> bio",
        "kc1": "bcry -> b10",
        "kc2": "bcry -> bio + ohb10",
        "kc4": "ohb10 ->",
        "k5": "zea -> ohb10",
    }
    conditions, unknown = table(model, "experimentalCondition"), priors(model)
    columns = [name for name in conditions[0] if not name.startswith("condition")]
    numbers = {row["conditionId"]: k for k, row in enumerate(conditions)}
    problem = hj.load_problem({
        "names": names,
        "parameters": unknown,
        "define": {
            f"own_{name}": " + ".join(f"(condition == {k}) * {row[name]}" for k, row in enumerate(conditions))
            for name in columns
        },
        "process": {"reactions": {step: f"{k} * own_{k}_multiplier * {step.split()[0]}" for k, step in steps.items()}},
        "start": {name: f"own_init_{name}" for name in names if name != "bio"},
        "t_span": [0, max(data["times"])],
        "data": data | {"inputs": {"condition": [numbers[each] for each in data["series"]]}},
    })  # fmt: skip

    def log_likelihood(drawn: np.ndarray) -> float:
        values, total = dict(zip(unknown, drawn, strict=True)), 0.0
        for row in conditions:
            own, generator = {name: values.get(row[name]) or float(row[name]) for name in columns}, np.zeros((6, 6))
            for k, step in steps.items():
                source, *products = (names.index(word) for word in step.split() if word in names)
                generator[[source, *products], source] += (
                    values[k] * own[f"{k}_multiplier"] * np.array([-1] + [1] * len(products))
                )
            is_own = np.equal(data["series"], row["conditionId"])
            states = linalg.expm(generator * np.array(data["times"])[is_own, None, None]) @ [
                own.get(f"init_{x}", 0) for x in names
            ]
            total += np.nansum(stats.norm.logpdf(data["values"][is_own], states, data["noise_std"][is_own]))
        return total

    return against_reference(problem, log_likelihood, None, work.seed)


def crauste(work: Workspace) -> Iterator[Row]:
    """T cells after an infection (Crauste and others, 2017): 12 unknowns, and a pathogen that explodes for many."""
    model, cells = "Crauste_CellSystems2017", {"Naive": "N", "EarlyEffector": "E", "LateEffector": "L", "Memory": "M"}
    data = measurements(model, {f"observable_{name}": x for name, x in cells.items()}, list("NELMP"))
    drift = {
        "N": "-(mu_N + delta_NE * P) * N",
        "E": "delta_NE * P * N + (rho_E * P - mu_EE * E - delta_EL) * E",
        "L": "delta_EL * E - (mu_LL * L + mu_LE * E + delta_LM) * L",
        "M": "delta_LM * L",
        "P": "(rho_P * P - mu_PE * E - mu_PL * L - mu_P) * P",
    }
    sections = {"names": list(drift), "process": {"drift": drift}, "start": {"N": 8090, "P": 1}}
    sections |= {"t_span": [0, max(data["times"])], "data": data | {"series": None}, "parameters": priors(model)}
    problem, clock = hj.load_problem(sections), time.perf_counter()
    posterior = hj.sample(hj.solve(problem, seed=work.seed), times=data["times"], seed=work.seed, progress=False)
    yield from (Row("seconds", time.perf_counter() - clock), Row("warnings", len(posterior.doubts)))
    found = np.nansum(stats.norm.logpdf(data["values"], posterior.samples[0].double(), data["noise_std"]), (1, 2))
    published = {row["parameterId"]: float(row["nominalValue"]) for row in table(model, "parameters")}
    best = float(hj.sample(hj.solve(problem.with_parameters(published)), times=[0], num_samples=1).log_evidence)
    yield from (Row("log likelihood at the published values", best), Row("the best of our draws", found.max()))
    yield Row("log evidence", float(posterior.log_evidence[0]))


PARTS: dict[str, Part] = {part.__name__: part for part in (bruno, crauste)}

if __name__ == "__main__":
    workspace, chosen = command_line(__doc__, PARTS, "petab")
    sys.exit(report(workspace, PARTS, chosen) > 0)
