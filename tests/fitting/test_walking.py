"""Chains for many unknowns, and their evidence, against quadrature and closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.fitting import snapshots, walking, weighting
from hjsampler.fitting.bridge import bridged
from hjsampler.fitting.evidence import Evidence
from hjsampler.fitting.straight import Straight
from hjsampler.fitting.subspaces import SubspaceMoves
from hjsampler.fitting.unknowns import Unknowns

PAIRS, NOISE = 6, 0.05


def ratios(drift):
    """Twelve rates, of which the data fix six ratios."""
    return hj.load_problem({
        "names": [f"x{i}" for i in range(PAIRS)],
        "parameters": {f"{way}{i}": "log_uniform(1e-2, 1e2)" for i in range(PAIRS) for way in "fb"},
        "process": {"drift": {f"x{i}": drift.format(f"log(f{i} / b{i})") for i in range(PAIRS)}},
        "start": {},
        "t_span": [0, 1],
        "data": {"times": [1], "values": [np.arange(1.0, PAIRS + 1)], "noise_std": NOISE},
    })  # fmt: skip


@pytest.fixture(autouse=True)
def weights_give_way(monkeypatch):
    monkeypatch.setattr(weighting, "POOR_SHARE", 1.0)


@pytest.mark.filterwarnings("ignore::hjsampler.errors.HJNotice")
def test_thin_ridges_that_run_into_the_ends_of_their_priors():
    """The logarithm of each first rate is all but uniform, from its ratio above the low end to the high one."""
    score = hj.solve(ratios("{}"))
    posterior = hj.sample(score, times=[1], seed=0, progress=False)
    lengths = math.log(1e4) - np.arange(1, PAIRS + 1)
    logs = np.log([posterior.parameters[f"f{i}"][0].numpy() for i in range(PAIRS)])
    assert score.fit.of_chains and not posterior.doubts
    np.testing.assert_allclose((logs.mean(1) - math.log(1e2)) / lengths, -0.5, atol=0.1 / math.sqrt(12))
    np.testing.assert_allclose(logs.std(1), lengths / math.sqrt(12), rtol=0.06)
    np.testing.assert_allclose(posterior.samples[0, :, 0].std(0), NOISE, rtol=0.06)
    assert float(posterior.log_evidence[0]) == pytest.approx(np.log(lengths / math.log(1e4) ** 2).sum(), abs=0.15)


def test_chains_that_stay_in_their_modes_are_said(monkeypatch):
    monkeypatch.setattr(walking, "MOST_WALKED", 60)
    with pytest.warns(hj.HJWarning) as caught:
        hj.solve(ratios("abs({})"))
    assert any("have not crossed their posterior" in str(each.message) for each in caught)


def test_chains_go_on_from_a_snapshot_as_they_would_have(monkeypatch):
    monkeypatch.setattr(walking, "FIRST_MOVES", 6)
    evidence = Evidence(ratios("{}"), 1.0, None, torch.device("cpu"))
    first = walking.Walking(walking.LongTempering(evidence, 1.0))
    first.step()
    snapshot = snapshots.snapshot_of(snapshots.Progress(first, 0))
    first.step()
    (second := snapshots.restored(snapshot, evidence).stage).step()
    assert second.u.equal(first.u)


def test_subspace_moves_keep_a_law_that_their_examples_misjudge():
    v = torch.randn(1, 20_000, 4, dtype=torch.float64)
    moves, examples = (
        SubspaceMoves(torch.ones(4).double()),
        0.5 + torch.randn(1, 50, 4).double() @ torch.rand(4, 4).double(),
    )
    start = v
    for _ in range(20):
        new, balance = moves.proposed(v, examples)
        is_taken = torch.rand_like(balance).log() < balance + (v.square() - new.square()).sum(2) / 2
        moves.learn(is_taken)
        v = new.where(is_taken[..., None], v)
    assert (v != start).double().mean() > 0.9
    assert min(stats.kstest(column, "norm").pvalue for column in v[0].T) > 1e-3


def test_a_bridge_holds_where_importance_weights_have_no_variance():
    """The proposal is narrower than the target by half in each of ten dimensions."""
    random = np.random.default_rng(0)

    def log_ratios(x):
        return torch.tensor(3 + (stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 0.5)).sum(-1))

    found, error = bridged(log_ratios(random.normal(size=(10, 400, 10))), log_ratios(random.normal(0, 0.5, (4000, 10))))
    assert found == pytest.approx(3, abs=4 * error) and 0.01 < error < 0.1


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(-12, 12), st.floats(-12, 12))
def test_a_log_uniform_prior_is_flat_in_straight_coordinates(first, second):
    unknowns = Unknowns(ratios("{}"))
    straight, u = Straight(unknowns), torch.tensor([[first, second] * PAIRS], dtype=torch.float64)
    torch.testing.assert_close(straight.back(straight.of(u)), u, atol=1e-6, rtol=0)
    density = float(unknowns.log_prior(u) + straight.log_stretch(u))
    assert density == pytest.approx(-2 * PAIRS * math.log(math.log(1e4)), abs=1e-6)
