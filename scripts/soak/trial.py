"""Solves one generated problem with the package, and judges the answer."""

import math
import os
import time
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np

import hjsampler as hj
from scripts.soak.disguise import Disguise, draw_disguise, problem_of
from scripts.soak.reference import Answer, add_data, answer
from scripts.soak.story import Story, draw_story

DRAWS = 2000
# A fit may rest on 400 effective draws without a warning. Each tolerance is about four of their standard errors.
MEAN_TOLERANCE, SD_TOLERANCE, CDF_TOLERANCE, EVIDENCE_TOLERANCE = 0.2, 0.2, 0.1, 0.3
LEAST_SD = 5e-3  # of a state, whose size is about 1. The reference's differences do not resolve a smaller one.


class Verdict(NamedTuple):
    """`outcome` is "right", "wrong", "refused", "warned" (and right) or "caught" (warned, and wrong)."""

    number: int
    outcome: str
    seconds: float
    detail: str


def generated(number: int) -> tuple[Story, Disguise]:
    random = np.random.default_rng(number)
    story = draw_story(random)
    add_data(story, random)
    return story, draw_disguise(story, random)


def trial(number: int) -> Verdict:
    story, form = generated(number)
    times = sorted({form.time(t) for t in (story.judged_time, *form.other_times)})
    label = f"{story.kind} {story.shape}, {story.treatment}, {story.law}, unknown {story.unknown}"
    compiler, began = {} if form.has_compiler else {"CC": ""}, time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=hj.HJWarning), mock.patch.dict(os.environ, compiler):
        try:
            problem = hj.load_problem(problem_of(story, form))
            is_plain = not (problem.needs_timetable or problem.per_subject)
            method = form.method if is_plain and _suits(form.method, story) else "auto"
            score = hj.solve(problem, method, seed=form.seed)
            posterior = hj.sample(score, times=times, num_samples=DRAWS, seed=form.seed, progress=False)
        except hj.HJError as error:
            return Verdict(number, "refused", time.perf_counter() - began, f"{label}: {error}")
    seconds, faults = time.perf_counter() - began, faults_of(posterior, story, form, answer(story))
    outcome = ("caught" if faults else "warned") if posterior.doubts else "wrong" if faults else "right"
    return Verdict(number, outcome, seconds, "; ".join([f"{label}, by {score.method}", *faults, *posterior.doubts]))


def _suits(method: str, story: Story) -> bool:
    return story.kind != {"grid": "ode", "ensemble": "counts"}.get(method)


def faults_of(posterior: hj.Posterior, story: Story, form: Disguise, right: Answer) -> list[str]:
    """How `posterior` differs from the right answer by more than Monte Carlo error."""
    faults, subject = [], posterior.subjects.index("s0") if posterior.subjects else 0
    slot = int((posterior.times - form.time(story.judged_time)).abs().argmin())
    x, scale = posterior.samples[subject, :, slot, 0].double().numpy() / form.unit, max(right.sd, LEAST_SD)
    if abs(x.mean() - right.mean) > MEAN_TOLERANCE * scale:
        faults.append(f"the state's mean is {x.mean():.4g}, not {right.mean:.4g} +- {right.sd:.2g}")
    # The sd of a law with heavy tails is less certain.
    kurtosis = np.mean((x - x.mean()) ** 4) / x.var() ** 2 if x.std() > LEAST_SD else 3
    if abs(x.std() - right.sd) > SD_TOLERANCE * scale * math.sqrt(max(kurtosis - 1, 2) / 2):
        faults.append(f"the state's sd is {x.std():.3g}, not {right.sd:.3g}")
    if story.unknown:
        draws = np.sort(posterior.parameters[story.unknown][0].numpy())
        if (distance := abs(draws.searchsorted(right.points) / DRAWS - right.cdf).max()) > CDF_TOLERANCE:
            faults.append(f"the distribution function of {story.unknown} is off by {distance:.2f}")
    log_evidence = float(posterior.log_evidence[0] if posterior.parameters else posterior.log_evidence.sum())
    if not abs(log_evidence - right.log_evidence) < EVIDENCE_TOLERANCE:
        faults.append(f"the log evidence is {log_evidence:.2f}, not {right.log_evidence:.2f}")
    return faults
