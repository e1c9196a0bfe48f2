"""The shipped experiments that have a published likelihood."""

import numpy as np
import pytest

import hjsampler as hj

PUBLISHED = {
    "consett": ({"beta": 3.62925, "rho": 0.0556942, "eta": 0.612564}, -104.27, 0.3),
    "dhaka": ({}, -3748.11, 1),
}
RUNS = 3  # with 10 draws, one of Dhaka has an sd of 0.4, so their mean is within 1 by four sds


@pytest.mark.filterwarnings("ignore:The particle filter degenerated")  # in its paths, which are not used here
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_log_evidence_is_the_published_one(name):
    values, published, tolerance = PUBLISHED[name]
    score = hj.solve(hj.load_problem(name).with_parameters(values))
    runs = [hj.sample(score, times=[score.problem.end], num_samples=10, seed=seed) for seed in range(RUNS)]
    assert np.mean([float(run.log_evidence) for run in runs]) == pytest.approx(published, abs=tolerance)
