"""Every method meets every feature on a nonlinear problem, and is right or refuses as the table of methods says."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

import hjsampler as hj
from hjsampler.errors import HJNotice
from hjsampler.methods import table
from hjsampler.model import features
from hjsampler.model.learnable import networks_of
from scripts.soak.disguise import Disguise, problem_of
from scripts.soak.reference import add_data, answer
from scripts.soak.story import MODEST, Story, Subject
from scripts.soak.trial import DRAWS, faults_of

PLAIN = Disguise(1.0, 0.0, 1.0, 0.0, False, 0, (), "auto", True, 0)
# How each feature changes a double well that is measured three times.
CHANGES = {
    features.NONLINEAR: {},
    features.UNKNOWN_PARAMETERS: {"unknown": "s"},
    features.PER_SUBJECT: {"unknown": "k"},
    features.SUBJECTS: {},
    features.NO_NOISE: {"kind": "ode", "shape": "x^2"},
    features.EVENTS: {"treatment": "events"},
    features.STEP: {"kind": "linear", "shape": "x", "step": 0.2},
    features.JUMPS: {"kind": "counts", "shape": "x", "start": (12, 0)},
    features.BOUNDS: {"shape": "1", "start": (0.5, 0)},
    features.CENSORED: {},
    features.LIKELIHOOD: {"law": "poisson"},
    features.INPUT_TABLE: {"treatment": "table"},
}


@cache
def case(feature, per_subject=False):
    times = np.array([0.25, 0.75, 1.0])
    subjects = [Subject(1, 0, times) for _ in range(2 if feature == features.SUBJECTS else 1)]
    numbers = {"k": 1.0, "noise": 0.8, "s": 0.5, "lag": 0.5}
    story = Story(
        "diffusion", "x^3 - x", numbers, None, MODEST, (0.5, 0.5), "normal", "none", 1.0, 0.25, False, None, subjects
    )
    story = replace(story, **CHANGES[feature])
    story.start = (story.start[0], 0) if story.kind == "ode" else story.start
    add_data(story, np.random.default_rng(0))
    story.limit = np.nanmax(subjects[0].values) if feature == features.CENSORED else -np.inf
    form = replace(PLAIN, per_subject=per_subject or feature == features.PER_SUBJECT)
    return story, hj.load_problem(problem_of(story, form) | {"t_span": [0, 1]}), answer(story)


def test_every_feature_has_a_row_and_a_problem():
    # These have no generated reference, and are solved in their own tests.
    apart = {features.EXACT_DATA, features.FLOW, features.LARGE_FIELD, features.UNTRAINED, features.TRAINED_FUNCTION}
    assert table.TAKEN_BY.keys() == features.FEATURES.keys() == {*CHANGES, *apart}
    assert all(features.FEATURES[feature](case(feature)[1]) for feature in CHANGES)


@pytest.mark.parametrize("feature", CHANGES)
@pytest.mark.parametrize("method", [*table.SOLVED, "auto"])
def test_a_method_is_right_or_refuses(method, feature):
    story, problem, right = case(feature, method == "population")
    if method != "auto" and table.refused_feature(method, problem):
        with pytest.raises(hj.InputError, match=f"score={method} does not fit"):
            hj.solve(problem, method)
        return
    posterior = hj.sample(hj.solve(problem, method), times=[story.judged_time], num_samples=DRAWS, seed=0)
    assert not faults_of(posterior, story, PLAIN, right) and not posterior.doubts


@pytest.mark.filterwarnings("ignore:No formula uses")
@pytest.mark.parametrize("method", [*table.TAKEN_BY[features.NONLINEAR][:4], "auto"])
def test_a_method_refuses_a_network_until_it_is_trained_and_is_then_right(method):
    story, plain, right = case(features.NONLINEAR)
    spec = problem_of(story, PLAIN) | {"t_span": [0, 1]}
    problem = hj.load_problem(spec | {"process": spec["process"] | {"drift": [f"network({plain.names[0]})"]}})
    with pytest.raises(hj.InputError, match="Train first"):
        hj.solve(problem, method)
    # Least squares stand in for training, so that the network is the drift whose answer is known.
    (network,), x = networks_of(problem), torch.linspace(-4, 4, 400, dtype=torch.float64)[:, None]
    network.set(scale=x.new_tensor([2.0]))
    weights = torch.linalg.pinv(network.features(x), rtol=1e-5) @ plain.sde.drift(x, 0.0)[:, 0]
    network.set(weights=weights, draws=weights[None])
    with pytest.warns(HJNotice, match="leave out the function's uncertainty"):
        score = hj.solve(problem.with_estimates({}), method)
        posterior = hj.sample(score, times=[story.judged_time], num_samples=DRAWS, seed=0)
    assert not faults_of(posterior, story, PLAIN, right) and not posterior.doubts


@pytest.mark.parametrize("method", table.SOLVED)
def test_a_large_field_is_solved_or_refused(method):
    """Its sites are independent and linear, so each has the posterior of one Ornstein-Uhlenbeck process."""
    problem = hj.load_problem({
        "process": {"dim": 260, "drift": "-y[i]", "eps": 2}, "prior": {"mean": 0, "std": 1}, "t_span": [0, 0.5],
        "data": {"times": [0.5], "values": np.ones((1, 260)), "noise_std": 1},
    })  # fmt: skip
    if method not in table.TAKEN_BY[features.LARGE_FIELD]:
        with pytest.raises(hj.InputError, match=f"score={method} does not fit"):
            hj.solve(problem, method)
        return
    starts = hj.sample(hj.solve(problem, method), times=[0], num_samples=100, seed=0).samples
    assert float(starts.mean()) == pytest.approx(np.exp(-0.5) / 2, abs=0.02)


UNTRAINABLE = [(m, f) for m in ("backward", "amortized") for f in CHANGES if m not in table.TAKEN_BY[f]]


@pytest.mark.parametrize(("method", "feature"), UNTRAINABLE)
def test_training_refuses_by_name(method, feature):
    with pytest.raises(hj.InputError, match=f"does not take {re.escape(feature)}"):
        hj.train(case(feature)[1], amortize=method == "amortized", max_steps=1)


def test_the_manual_prints_the_table():
    assert table.as_markdown() in (Path(__file__).parents[2] / "docs/method.md").read_text()
