"""Solves one generated problem with the package, and judges the answer."""

import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import hjsampler as hj
from hjsampler.model.learnable import is_untrained, named_networks
from scripts.soak import kalman, warp
from scripts.soak.disguise import Disguise, draw_disguise, problem_of
from scripts.soak.field import draw_ring
from scripts.soak.function import draw_hidden
from scripts.soak.reference import Answer, add_data, answer
from scripts.soak.story import Story, draw_story
from scripts.soak.system import System, draw_system

# Lower numbers seed a `Story`, and these a `System`, a `Ring`, a stiff `System` and a `Hidden` function.
FIRST_SYSTEM, FIRST_RING, FIRST_STIFF, FIRST_HIDDEN = 10_000, 20_000, 30_000, 40_000
DRAWS = 2000
# A fit may rest on 400 effective draws without a warning. Each tolerance is about four of their standard errors.
MEAN_TOLERANCE, SD_TOLERANCE, CDF_TOLERANCE, EVIDENCE_TOLERANCE = 0.2, 0.2, 0.1, 0.3
STATED_ERRORS = 4
# A law whose sd comes from an event with the chance p has a kurtosis near 1 / p. If the draws would hold fewer than so
# many such events, not even exact ones show that sd.
FEWEST_RARE_DRAWS = 5
# The rms distance of the truth from the posterior's mean, in its sds, is about 1. Hundreds of states fix it well, but a
# function has only a few free directions.
STATE_MISSES, MOST_FUNCTION_MISS = (0.8, 1.2), 2.5
LEAST_SD = 5e-3  # of a state, whose size is about 1. The reference's differences do not resolve a smaller one.


class Verdict(NamedTuple):
    """`outcome` is "right", "wrong", "refused", "warned" (and right) or "caught" (warned, and wrong).

    The `seconds` are the CPU's, without the reference's.
    """

    number: int
    outcome: str
    seconds: float
    detail: str


def generated(number: int) -> tuple[Story, Disguise]:
    random = np.random.default_rng(number)
    story = draw_story(random)
    add_data(story, random)
    return story, draw_disguise(story, random)


def generated_system(number: int) -> tuple[System, warp.Form]:
    random = np.random.default_rng(number)
    system = draw_system(random, number >= FIRST_STIFF)
    kalman.add_data(system, random)
    return system, warp.draw_form(system, random)


class Case(NamedTuple):
    """A generated problem of any family.

    Attributes:
        sections: Of its problem file.
        request: The arguments of `sample` that choose what is kept.
        method: Tried in place of "auto", if the problem has nothing that only `auto`'s choice takes.
        faults: Says how a posterior differs from the right answer.
    """

    label: str
    sections: dict[str, Any]
    request: dict[str, Any]
    method: str
    has_compiler: bool
    seed: int
    faults: Callable[[hj.Posterior], list[str]]


def _story_case(number: int) -> Case:
    story, form = generated(number)
    return Case(
        f"{story.kind} {story.shape}, {story.treatment}, {story.law}, unknown {story.unknown}",
        problem_of(story, form),
        {"times": sorted({form.time(t) for t in (story.judged_time, *form.other_times)})},
        form.method if _suits(form.method, story) else "auto",
        form.has_compiler,
        form.seed,
        lambda posterior: faults_of(posterior, story, form, answer(story)),
    )


def _system_case(number: int) -> Case:
    system, form = generated_system(number)
    size = f"{len(system.subjects)} x {len(system.subjects[0].ticks)} rows +- {system.numbers['s']}"
    features = {
        "no noise": not system.numbers["noise"],
        "effects": system.numbers["w"],
        f"{system.interpolate} input": len(system.knots),
        "forecast": system.has_forecast,
        "no compiler": not form.has_compiler,
    }
    unknowns = f"unknown {' and '.join(system.priors) or None}"
    return Case(
        ", ".join([system.structure, f"warp {system.warp}", size, *filter(features.get, features), unknowns]),
        warp.problem_of(system, form),
        warp.request_of(system, form),
        form.method,
        form.has_compiler,
        form.seed,
        lambda posterior: system_faults(posterior, system, kalman.answer(system)),
    )


def _ring_case(number: int) -> Case:
    """The ensemble is asked for by name, since `auto` would solve so small a linear field exactly."""
    ring = draw_ring(np.random.default_rng(number))

    def faults(posterior: hj.Posterior) -> list[str]:
        readings = ring.readings @ posterior.samples[0, :, 0].double().numpy().T / ring.unit
        judged = zip(("a site", "its step to the next"), readings, ring.means, ring.sds, strict=True)
        return [fault for each in judged for fault in _moment_faults(*each)]

    return Case(ring.label, ring.sections, {"times": [ring.judged_time]}, "ensemble", True, number, faults)


def _hidden_case(number: int) -> Case:
    hidden = draw_hidden(np.random.default_rng(number))

    def faults(posterior: hj.Posterior) -> list[str]:
        paths, function = posterior.samples[..., 0].double().numpy(), named_networks(posterior.problem)["f"]
        mean, sd = (x.numpy() for x in function.mean_and_sd(torch.from_numpy(hidden.states.reshape(-1, 1))))
        of_states = np.sqrt(np.mean((paths.mean(1) - hidden.states) ** 2 / paths.var(1)))
        of_function = np.sqrt(np.mean(((mean - hidden.drifts.ravel()) / sd) ** 2))
        found = {
            f"the states are {of_states:.2f} sds off": not STATE_MISSES[0] < of_states < STATE_MISSES[1],
            f"the function is {of_function:.2f} sds off": not of_function < MOST_FUNCTION_MISS,
        }
        return list(filter(found.get, found))

    return Case(hidden.label, hidden.sections, {"times": hidden.times}, "auto", True, number, faults)


def case_of(number: int) -> Case:
    if number >= FIRST_HIDDEN:
        return _hidden_case(number)
    if number < FIRST_SYSTEM:
        return _story_case(number)
    return _ring_case(number) if FIRST_RING <= number < FIRST_STIFF else _system_case(number)


def trial(number: int) -> Verdict:
    case = case_of(number)
    compiler, began = {} if case.has_compiler else {"CC": ""}, time.process_time()
    with warnings.catch_warnings(action="ignore", category=hj.HJWarning), mock.patch.dict(os.environ, compiler):
        try:
            problem = hj.load_problem(case.sections)
            is_plain = not (problem.needs_timetable or problem.per_subject)
            if is_untrained(problem):
                score = hj.train(problem, case.seed, progress=False)
            else:
                score = hj.solve(problem, case.method if is_plain else "auto", seed=case.seed)
            posterior = hj.sample(score, **case.request, num_samples=DRAWS, seed=case.seed, progress=False)
        except hj.HJError as error:
            return Verdict(number, "refused", time.process_time() - began, f"{case.label}: {error}")
    seconds, faults = time.process_time() - began, case.faults(posterior)
    outcome = ("caught" if faults else "warned") if posterior.doubts else "wrong" if faults else "right"
    return Verdict(
        number, outcome, seconds, "; ".join([f"{case.label}, by {score.method}", *faults, *posterior.doubts])
    )


def _suits(method: str, story: Story) -> bool:
    return story.kind != {"grid": "ode", "ensemble": "counts"}.get(method)


def _moment_faults(name: str, x: np.ndarray, mean: float, sd: float, true_kurtosis: float = 3) -> Iterator[str]:
    scale = max(sd, LEAST_SD)
    if not abs(x.mean() - mean) <= MEAN_TOLERANCE * scale:
        yield f"the mean of {name} is {x.mean():.4g}, not {mean:.4g} +- {sd:.2g}"
    if true_kurtosis > DRAWS / FEWEST_RARE_DRAWS:
        return
    # The sd of a law with heavy tails is less certain.
    kurtosis = np.mean((x - x.mean()) ** 4) / x.var() ** 2 if x.std() > LEAST_SD else 3
    if abs(x.std() - sd) > SD_TOLERANCE * scale * math.sqrt(max(kurtosis - 1, 2) / 2):
        yield f"the sd of {name} is {x.std():.3g}, not {sd:.3g}"


def _law_faults(name: str, draws: Tensor, points: np.ndarray, cdf: np.ndarray) -> Iterator[str]:
    if (distance := abs(np.sort(draws.numpy()).searchsorted(points) / len(draws) - cdf).max()) > CDF_TOLERANCE:
        yield f"the distribution function of {name} is off by {distance:.2f}"


def _evidence_faults(posterior: hj.Posterior, right: float) -> Iterator[str]:
    log_evidence = float(posterior.log_evidence[0] if posterior.parameters else posterior.log_evidence.sum())
    # An ensemble's error grows with the rows. It says by how much, and is held to that.
    is_stated = not posterior.parameters and posterior.log_evidence_error is not None
    tolerance = max(EVIDENCE_TOLERANCE, STATED_ERRORS * float(posterior.log_evidence_error.norm()) if is_stated else 0)
    if not abs(log_evidence - right) < tolerance:
        yield f"the log evidence is {log_evidence:.2f}, not {right:.2f}"


def _first_subject(posterior: hj.Posterior) -> int:
    return posterior.subjects.index("s0") if posterior.subjects else 0


def faults_of(posterior: hj.Posterior, story: Story, form: Disguise, right: Answer) -> list[str]:
    """How `posterior` differs from the right answer by more than Monte Carlo error."""
    slot = int((posterior.times - form.time(story.judged_time)).abs().argmin())
    x = posterior.samples[_first_subject(posterior), :, slot, 0].double().numpy() / form.unit
    faults = list(_moment_faults("the state", x, right.mean, right.sd, right.kurtosis))
    if story.unknown:
        faults += _law_faults(story.unknown, posterior.parameters[story.unknown][0], right.points, right.cdf)
    return [*faults, *_evidence_faults(posterior, right.log_evidence)]


def system_faults(posterior: hj.Posterior, system: System, right: kalman.SystemAnswer) -> list[str]:
    """The same for a `System`, whose states are judged through the definitions that undo its warp."""
    faults, subject = list[str](), _first_subject(posterior)
    for slot, when in enumerate(["", " in the forecast"][: 1 + system.has_forecast]):
        for i in range(system.dim):
            z = posterior.defined[subject, :, slot, posterior.defined_names.index(f"z{i}")].double().numpy()
            faults += _moment_faults(f"z{i}{when}", z, *(x[slot, i] for x in (right.means, right.sds, right.kurtoses)))
    if system.has_forecast:
        predicted = posterior.predicted[subject, :, -1, 0].double().numpy()
        faults += _moment_faults("the predicted measurement", predicted, right.means[1, 0], right.predicted_sd)
    for name, law in right.laws.items():
        faults += _law_faults(name, posterior.parameters[name][subject], *law)
    return [*faults, *_evidence_faults(posterior, right.log_evidence)]
