"""Pickles that the first two releases wrote.

Each file maps the name of a case to its own pickle: a problem, a posterior given `y_obs`, mostly the score that it came
from, and for an SDE that score's `slope` at the state 0.4 and the time 0.25.
"""

import copy
import pickle
from pathlib import Path

import pytest
import torch

import hjsampler as hj

DATA = Path(__file__).parent / "data"
PICKLES = {
    f"{name} of release {release}": content
    for release in (1, 2)
    for name, content in pickle.loads((DATA / f"pickles_release{release}.pkl").read_bytes()).items()
}


@pytest.mark.parametrize("name", PICKLES)
def test_an_old_pickle_gives_the_answer_that_it_gave_then(name, tmp_path):
    case = pickle.loads(PICKLES[name])
    problem, then = case["problem"], case["posterior"]
    score = case.get("score") or hj.solve(problem, effort=0.1)
    if "slope" in case:
        torch.testing.assert_close(score(torch.full((1, problem.dim), 0.4).double(), 0.25), case["slope"])
    now = hj.sample(score, case["y_obs"], times=then.times, num_samples=2000, seed=0)
    error = (now.summary().mean - then.summary().mean).abs()
    assert (error <= 4.5 * now.summary().sd / then.samples.shape[1] ** 0.5 + 1e-6).all()
    then.save(tmp_path / "then.nc")
    assert torch.equal(hj.load_result(tmp_path / "then.nc").samples, then.samples)


def test_an_object_of_this_release_is_not_rebuilt():
    problem = hj.load_problem("ou2d")
    problem.note = "mine"
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert vars(twin).keys() == vars(problem).keys()
