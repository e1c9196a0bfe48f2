"""A few generated problems, and that their judge can fail. `make soak` runs hundreds."""

from dataclasses import replace

import pytest

import hjsampler as hj
from scripts.soak.disguise import problem_of
from scripts.soak.reference import answer
from scripts.soak.trial import DRAWS, case_of, faults_of, generated, trial


# Quick ones, of every kind and treatment, and then with forecasts, effects, linear inputs, long series and a field.
@pytest.mark.parametrize("number", [1, 2, 4, 6, 7, 8, 10, 14, 21, 23, 10_001, 10_004, 10_008, 10_021, 20_000])
def test_a_generated_problem_is_solved_rightly(number):
    verdict = trial(number)
    assert verdict.outcome == "right", verdict.detail


def test_paths_reach_a_measurement_that_few_of_the_fits_particles_fit():
    """With as few particles as the fit has, the state at that row is 0.3 sd too near the prior."""
    assert trial(5027).outcome == "right"


def test_an_unknown_function_is_learned_and_precise_rows_raise_no_false_alarm():
    """A thousand particles cannot test three of these series."""
    verdict = trial(40_018)
    assert verdict.outcome == "right", verdict.detail


def test_the_judge_of_functions_notices_another_drift_and_other_states():
    case, other = case_of(40_018), case_of(40_012)
    fit = hj.train(hj.load_problem(other.sections), progress=False)
    faults = case.faults(hj.sample(fit, **other.request, num_samples=100))
    assert len(faults) == 2


def test_the_judge_notices_a_wrong_model():
    story, form = generated(1)
    problem = hj.load_problem(problem_of(replace(story, numbers=story.numbers | {"s": 2 * story.numbers["s"]}), form))
    posterior = hj.sample(hj.solve(problem), times=[form.time(story.judged_time)], num_samples=DRAWS)
    assert faults_of(posterior, story, form, answer(story))


def test_the_judge_of_systems_notices_a_wrong_input():
    case = case_of(10_001)
    held = case.sections | {"inputs": case.sections["inputs"] | {"interpolate": "hold"}}
    faults = case.faults(hj.sample(hj.solve(hj.load_problem(held)), **case.request, num_samples=DRAWS))
    assert all(any(word in fault for fault in faults) for word in ("z0", "forecast", "predicted", "gain", "evidence"))
