"""The checks of tails, spread and whole paths, on Gaussian and heavy-tailed cases that are written out here."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hjsampler as hj
from hjsampler.diagnostics.observed_paths import case_checks
from hjsampler.diagnostics.report import Labels
from hjsampler.diagnostics.trials import Cases


def failed(spoil=lambda bridges, rng: bridges, seed=0, degrees=None, tolerance=0.1):
    """The checks that fail for random walks around an observation, with the drawn walks spoiled."""
    rng = np.random.default_rng(seed)

    def walks(*shape):
        steps = rng.standard_t(degrees, (*shape, 4, 1)) if degrees else rng.standard_normal((*shape, 4, 1))
        return steps.cumsum(-2)

    observed = rng.standard_normal((20_000, 1))
    draws = observed[:2000, None, None] + spoil(walks(2000, 19), rng)
    cases = Cases.of(observed[:, None] + walks(20_000), draws, observed[:2000], Labels("abcd", "y"), rng)
    return {check.name for check in case_checks([cases], 0, tolerance, rng) if not check.passed}


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([None, 1, 2.5]))
def test_right_draws_pass_with_no_tolerance_however_heavy_the_tails(seed, degrees):
    assert not failed(seed=seed, degrees=degrees, tolerance=1e-6)


def test_rare_wild_draws_fail_the_tails_and_the_spread_but_not_the_ranks():
    assert failed(lambda x, rng: x + 30 * (rng.random((*x.shape[:2], 1, 1)) < 0.01)) == {"tails", "spread"}


def test_right_marginals_that_are_not_joined_fail_only_as_whole_paths():
    assert failed(lambda x, rng: rng.permuted(x, axis=1)) == {"paths"}


@pytest.mark.parametrize("factor", [0.75, 1.3])
def test_a_wrong_width_fails_the_spread(factor):
    assert "spread" in failed(lambda x, rng: factor * x)


def test_the_first_releases_network_for_lorenz_63_fails():
    """It was trained with that release's defaults, whose evaluation passed it, though some of its paths stray."""
    report = hj.evaluate(hj.load(Path(__file__).parents[1] / "data" / "lorenz63_format1.ckpt"), effort=0.1)
    assert not next(check for check in report.checks if check.name == "tails").passed
    assert not report.passed and "score=ensemble" in report.advice
