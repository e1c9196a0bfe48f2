"""Every score meets every kind of problem, and gives the right posterior or refuses the pair by name.

The seams are here too: a score method and a likelihood from outside the package, and the old import paths.
"""

import importlib
import math

import pytest
import torch
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.methods.solve import METHODS
from hjsampler.model.spec import build_problem

# Each is Brownian motion from N(0, 1) that is seen at 1 with the sd 1 at t = 1, in another disguise.
SEEN = {"times": [1], "values": [1.0], "noise_std": 1}
KINDS = {
    "linear data": {},
    "a likelihood": {"data": {"times": [1], "values": [math.e], "likelihood": "lognormal(y, 1)"}},
    "an input": {"process": {"drift": ["u - 2"], "eps": 1}, "data": SEEN | {"inputs": {"u": [2]}}},
    "bounds": {"bounds": {"y": [-9, None]}},
    "subjects": {"data": {"times": [1, 1], "values": [1.0, -1], "noise_std": 1, "series": ["a", "b"]}},
    "a parameter": {"parameters": {"m": "normal(0, 1)"}, "prior": {"mean": ["m"], "std": 0}},
    "exact data": {"t_span": [0, 2], "data": {"times": [2], "values": [1.0], "noise_std": 0}},
    "no noise": {"process": {"drift": ["0"], "eps": 0}, "data": SEEN | {"noise_std": math.sqrt(2)}},
}
LINEAR = {"a likelihood": "linear", "bounds": "bounds|Brownian", "a parameter": "unknown parameters"}
SMOOTH = {"a parameter": "unknown parameters", "exact data": "exact measurements", "no noise": "eps: 0"}
REFUSED = {"analytic": LINEAR | {"an input": "Brownian"}, "riccati": LINEAR, "grid": SMOOTH}
REFUSED |= {"ensemble": {"a parameter": "unknown parameters"}, "particles": {}, "auto": {}}


def problem_of(kind):
    plain = {"process": {"drift": ["0"], "eps": 1}, "prior": {"mean": [0], "std": 1}, "t_span": [0, 1], "data": SEEN}
    return build_problem(plain | KINDS[kind])


def assert_is_right(posterior):
    start = posterior.samples[0, :, 0, 0]
    assert (float(start.mean()), float(start.var())) == pytest.approx((1 / 3, 2 / 3), abs=0.09)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", REFUSED)
def test_a_score_takes_a_kind_of_problem_or_refuses_it_by_name(tmp_path, method, kind):
    if kind in REFUSED[method]:
        with pytest.raises(hj.InputError, match=f"score={method} does not fit.*({REFUSED[method][kind]})"):
            hj.solve(problem_of(kind), method)
        return
    hj.save(
        hj.solve(problem_of(kind), method, effort=0.3 if method in ("ensemble", "auto") else 1), tmp_path / "score.ckpt"
    )
    assert_is_right(hj.sample(hj.load(tmp_path / "score.ckpt"), times=[0, 0.5], num_samples=4000, seed=0))


@pytest.mark.parametrize("kind", ["subjects", "a parameter", "exact data", "no noise"])
def test_training_refuses_by_name(kind):
    with pytest.raises(hj.InputError, match=f"does not take .*{problem_of(kind).complications[0][:6]}"):
        hj.train(problem_of(kind), max_steps=1)


@pytest.mark.parametrize(
    ("method", "kind"),
    [("ensemble", "a likelihood"), ("ensemble", "exact data"), ("particles", "bounds"), ("particles", "a parameter")],
)
def test_the_simulating_scores_run_on_a_device(method, kind):
    problem = problem_of(kind)
    with strict() as counts:
        score = hj.solve(problem, method, effort=0.2, device=DEVICE)
        posterior = hj.sample(score, times=[0, 0.5], num_samples=4000, seed=0, device=DEVICE)
        assert counts["values"] > 0 and hj.simulate(problem, 10, [1], device=DEVICE).device == DEVICE
    assert_is_right(posterior)


def test_a_score_method_from_outside_is_solved_sampled_saved_and_loaded(tmp_path, monkeypatch):
    class Moments(hj.Score):
        method = "moments"

        def __init__(self, problem, variance=None):
            self.problem, self.variance = problem, variance or float(problem.prior.moments[1])

        def at(self, t, like):
            return lambda y: -y / (self.variance + t)

        def state(self):
            return {"variance": self.variance}

        @classmethod
        def restore(cls, problem, state):
            return cls(problem, state["variance"])

    monkeypatch.setitem(METHODS, "moments", Moments)  # so that it is gone after the test
    hj.register_score(Moments)
    problem = hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 2))
    hj.save(hj.solve(problem, "moments"), tmp_path / "own.ckpt")
    assert_is_right(hj.sample(hj.load(tmp_path / "own.ckpt"), 1.0, times=[0], seed=0))
    del METHODS["moments"]
    with pytest.raises(hj.InputError, match="Unknown score 'moments'"):
        hj.load(tmp_path / "own.ckpt")
    METHODS["moments"] = Moments
    with pytest.raises(hj.InputError, match="built-in"):
        hj.register_score(type("Impostor", (Moments,), {"method": "grid"}))


def test_a_likelihood_from_outside():
    class Unit(hj.Likelihood):
        def log_prob(self, measured, y, t, values):
            return -0.5 * (measured - y).square().sum(-1)

        def sample(self, y, t, values):
            return y + torch.randn_like(y)

    problem = hj.Problem(hj.Brownian(1, 1), hj.Gaussian([0], 1), (0, 1), hj.Observations([1], [1.0], likelihood=Unit()))
    assert_is_right(hj.sample(hj.solve(problem), times=[0], seed=0))


@pytest.mark.parametrize(
    "path",
    [
        "files.tables.read_series",
        "files.results.load_result",
        "inference.sampling.sample",
        "inference.result.Posterior",
        "problem.priors.base.Prior",
        "problem.simulate.filtered",
        "problem.steppers.Field",
        "scores.learned.network.NetworkSettings",
        "files.formats.read_grid",
        "scores.grid.opening.opening",
        "scores.lattice.series.Series",
        "training.thinning.thin",
        "diagnostics.distances.wasserstein",
        "diagnostics.references.reference_for",
    ],
)
def test_the_import_paths_of_the_first_release_work(path):
    module, _, name = path.rpartition(".")
    old = importlib.import_module(f"hjsampler.{module}")
    assert callable(getattr(old, name)) and name in dir(old)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"hjsampler.{module}_typo")
    assert {"train", "evaluate"} <= set(dir(hj))


def test_an_effort_that_changes_nothing_is_pointed_out():
    with pytest.warns(hj.HJWarning, match="effort changes nothing"):
        hj.solve(problem_of("linear data"), "riccati", effort=4)
