"""Split paths keep the law of plain ones, and know its rare places far better."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import hjsampler as hj
from hjsampler.filters.forward import ForwardPass
from hjsampler.methods.learned.moments import fit_whitening
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.methods.learned.splitting import SplitSource, Splitter
from hjsampler.methods.learned.stratification import even_draws
from hjsampler.methods.learned.stream import Stream

PATHS, RUNS = 2048, 16


def stationary(dim):
    """Its law is standard normal at all times, and it is not known to be linear."""
    return hj.Problem(hj.SDE(lambda y, t: -y, dim, 2.0), hj.Gaussian([0.0] * dim, 1), (0, 1))


@pytest.mark.parametrize(("dim", "gain"), [(1, 5), (2, 2)])
def test_a_tail_keeps_its_chance_and_loses_noise(dim, gain):
    problem, splitter, found = stationary(dim), Splitter(), []
    simulator = ForwardPass(problem, dt=0.02, arrange=splitter)
    for _ in range(RUNS):
        splitter.restart()
        y = list(simulator.advance(even_draws(problem.prior, PATHS), [0, 1]))[-1]
        found.append([float((splitter.weights * x).mean()) for x in ((y.abs() > 3).double().mean(1), y[:, -1] ** 2)])
    chance, errors = 2 * stats.norm.sf(3), np.std(found, 0)
    assert (abs(np.mean(found, 0) - [chance, 1]) < 4 * errors / math.sqrt(RUNS)).all()
    assert gain * errors[0] < math.sqrt(chance / PATHS / dim)


def test_paths_with_no_noise_do_not_become_copies_of_a_few():
    """A whirl mixes the paths and keeps their law. Splitting as often as on a line would leave 30% of them."""
    y, splitter = torch.randn(8192, 2), Splitter()
    for _ in range(200):
        turns = torch.exp(0.05j * y.square().sum(1))
        y = splitter(torch.view_as_real(turns * torch.view_as_complex(y)))
    assert len(y.unique(dim=0)) > 0.5 * len(y)


def test_states_with_no_spread_are_left_alone():
    splitter, y = Splitter(), torch.full((256, 2), 3.0)
    assert splitter(y).equal(y) and splitter.weights.allclose(torch.ones(256))


def test_a_batch_stands_for_the_whole_law():
    """One batch of 1,024 plain points would have a fourth moment of 3 +- 0.3."""
    settings = TrainerSettings()
    stream = Stream(fit_whitening(stationary(1), True, settings)[0], LossSettings(time_weights="even"), settings, 0)
    assert isinstance(stream.source, SplitSource)
    for step in range(4):
        batch = stream.batch(0, step)
        assert float((batch.weight * batch.points[:, :, 0] ** 4).mean()) == pytest.approx(3, abs=0.1)
