"""The pictures of a field with sensors show the numbers that the result holds."""

import numpy as np
import pytest

import hjsampler as hj


def posterior_of(shape, drift):
    sites = int(np.prod(shape))
    values = np.where(np.arange(2 * sites) % 7 == 0, np.linspace(-1, 1, 2 * sites), np.nan).reshape(2, sites)
    data = hj.Observations([0.5, 1], values, 0.5)
    problem = hj.Problem({"dim": shape, "drift": drift, "eps": 1}, hj.Gaussian(np.zeros(sites), 1), (0, 1), data)
    return hj.sample(hj.solve(problem, effort=0.1), times=[0, 0.5, 1], num_samples=50, seed=0), values


@pytest.mark.parametrize("sites", [20, 120])
def test_a_ring_is_an_image_of_space_and_time(sites):
    posterior, values = posterior_of([sites], "-y[i]^3")
    images = {
        ax.get_title("left"): ax.collections[0].get_array() for ax in posterior.plot().axes if ax.get_title("left")
    }
    images = {title: (image.T if sites == 20 else image).filled(np.nan) for title, image in images.items()}
    np.testing.assert_allclose(images["Mean"], posterior.samples[0].mean(0), atol=1e-6)
    np.testing.assert_allclose(images["Standard deviation"], posterior.samples[0].std(0, correction=0), atol=1e-6)
    np.testing.assert_allclose(images["Sensors"][1::2], values, atol=1e-6)


def test_a_plane_is_drawn_at_several_times():
    posterior, values = posterior_of([4, 6], "-y[i, j]^3")
    figure = posterior.plot(truth=np.ones((1, 3, 24)))
    images = np.array([ax.images[0].get_array().filled(np.nan) for ax in figure.axes if ax.images]).reshape(5, 3, 24)
    np.testing.assert_allclose(images[0, 1:], values, atol=1e-6)
    assert np.isnan(images[0, 0]).all() and (images[1] == 1).all()
    np.testing.assert_allclose(images[2], posterior.samples[0].mean(0), atol=1e-6)
