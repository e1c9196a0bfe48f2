"""Results do not depend on torch's default dtype, default device or autocast, which stay as the caller set them."""

from contextlib import contextmanager

import numpy as np
import torch

import hjsampler as hj


@contextmanager
def unusual_state():
    torch.set_default_dtype(torch.float64)
    torch.set_default_device("meta")
    try:
        with torch.autocast("cpu"), torch.no_grad():
            yield
            assert torch.empty(1).is_meta and torch.empty(1).dtype == torch.float64 and torch.is_autocast_enabled("cpu")
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_default_device(None)


def session(folder):
    data = hj.Observations([0.1], [0.3], 0.5)
    problem = hj.Problem(hj.SDE(lambda y, t: -y, 1, 0.5), hj.Gaussian([0], 1), (0, 0.2), data)
    hj.save(hj.train(problem, max_steps=3, trainer={"validations": 0}, progress=False), folder / "m.ckpt")
    learned = hj.load(folder / "m.ckpt", problem)
    scores = [learned, hj.solve(problem, "grid"), hj.solve(hj.load_problem("ou1d"), "riccati")]
    posteriors = [hj.sample(score, [0.5], times=[0], num_samples=50, steps=5, seed=0) for score in scores]
    posteriors.append(hj.sample(hj.solve(hj.load_problem("poisson")), [2.5], times=[0], num_samples=50, seed=0))
    posteriors[0].save(folder / "r.npz")
    posteriors.append(hj.load_result(folder / "r.npz"))
    return [learned([[0.3]], 0.1), *(each.samples for each in posteriors)], str(posteriors[0].summary())


def test_the_same_results_under_any_global_state(tmp_path):
    expected = session(tmp_path)
    with unusual_state():
        values, summary = session(tmp_path)
    assert summary == expected[1]
    for value, wanted in zip(values, expected[0], strict=True):
        np.testing.assert_array_equal(value, wanted)


def test_a_path_may_begin_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    hj.save(hj.solve(hj.load_problem("ou1d")), "~/m.ckpt")
    posterior = hj.sample(hj.load("~/m.ckpt"), [0.5], num_samples=20)
    for suffix in ("npz", "nc", "csv"):
        posterior.save(f"~/r.{suffix}")
    posterior.plot("~/r.png")
    assert torch.equal(hj.load_result("~/r.npz").samples, posterior.samples)
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert len(list((tmp_path / "home").iterdir())) == 5
