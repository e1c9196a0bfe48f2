"""The target loss. That it estimates the error of the score is tested with the other losses."""

import pytest
import torch
from helpers import quick_train
from torch import distributions as laws

import hjsampler as hj
from hjsampler.methods.learned.losses import LOSSES
from hjsampler.methods.learned.settings import LossSettings, TrainerSettings
from hjsampler.methods.learned.stream import Stream
from hjsampler.methods.learned.targets import smooth_draws
from hjsampler.model.priors import as_prior

ONES = torch.ones(3)
MIXTURE = hj.GaussianMixture([1, 2], [[1, 0, 0], [-1, 0.5, 0]], [0.2 * torch.eye(3), 0.3 * torch.eye(3)])


class Folded(laws.Laplace):
    """Claims the whole line, but has an edge at 0."""

    def sample(self, shape=()):
        return super().sample(shape).abs()


class Tilted(laws.Laplace):
    def log_prob(self, value):
        return 1.2 * super().log_prob(value)


class Opaque(laws.Laplace):
    def log_prob(self, value):
        return super().log_prob(torch.from_numpy(value.numpy()))


@pytest.mark.parametrize("prior", [MIXTURE, laws.StudentT(5 * ONES), laws.Laplace(ONES, 2), laws.Gumbel(ONES, 0.01)])
def test_smooth_densities_are_used(prior):
    assert smooth_draws(as_prior(prior)) is not None


@pytest.mark.parametrize(
    "prior",
    [laws.Uniform(0, ONES), laws.Exponential(ONES), hj.LogNormal([0.0], [1.0]), torch.eye(3).repeat(500, 1)]
    + [kind(0 * ONES, 1) for kind in (Folded, Tilted, Opaque)],
)
@pytest.mark.filterwarnings("ignore::hjsampler.HJWarning")
def test_edges_and_false_densities_are_not(prior):
    assert smooth_draws(as_prior(prior)) is None


def test_it_is_the_default_where_it_applies_and_has_far_less_noise():
    score = quick_train(hj.Problem(hj.Brownian(3, 1.0), MIXTURE, (0, 1)), 150)
    network = score.network.requires_grad_()

    def noise(kind):
        stream = Stream(score.whitening, LossSettings(kind), TrainerSettings(), 0)
        losses = (LOSSES[stream.kind](network, stream.batch(0, step)) for step in range(20))
        gradients = [torch.autograd.grad(loss, network.linears[-1].weight)[0] for loss in losses]
        return stream.kind, float(torch.stack(gradients).var(0).sum())

    (default, little), (_, much) = noise(None), noise("sliced")
    assert default == "target" and little < much / 4
    exact = hj.solve(score.problem, "riccati")
    y = exact.draw_marginal(2000, 0.3)
    assert (score(y, 0.3) - exact(y, 0.3)).norm() < 0.05 * exact(y, 0.3).norm()
    boxes = quick_train(hj.Problem(hj.Brownian(3, 1.0), laws.Uniform(0, ONES), (0, 1)), 1)
    assert Stream(boxes.whitening, LossSettings(), TrainerSettings(), 0).kind == "implicit"
