import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.text import Text

import hjsampler as hj
from hjsampler.plots.compare import plot_side_by_side

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*layout:UserWarning")


def brownian(dim, y_obs=None, std=1.0, eps=1.0, names=None, data=None, **options):
    problem = hj.Problem(hj.Brownian(dim, eps), hj.Gaussian([0.0] * dim, [std] * dim), (0, 1), data, names)
    options = {"num_samples": 400, "times": [0, 0.5, 1], "seed": 0, **options}
    return hj.sample(hj.solve(problem, "riccati"), y_obs, **options)


def lines(ax, label):
    return [line for line in ax.lines if line.get_label() == label]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_bands_are_the_quantiles_and_the_observation_is_marked():
    posterior = brownian(2, [0.5, None], obs_noise=0.2)
    first, second, start = posterior.plot().axes
    draws = posterior.samples[0, :, :, 0].sort(0).values.numpy()
    np.testing.assert_allclose(lines(first, "median")[0].get_ydata(), draws[199])
    outline = first.collections[0].get_paths()[0].vertices
    assert set(outline[outline[:, 0] == 0.5, 1]) == {draws[19, 1], draws[379, 1]}
    assert lines(first, "observed")[0].get_xydata().tolist() == [[1, 0.5]]
    np.testing.assert_allclose(first.containers[0].lines[2][0].get_segments()[0], [[1, 0.3], [1, 0.7]])
    assert not lines(second, "observed") and not second.containers
    assert start.get_title("left") == "At t = 0" and lines(start, "prior")


def test_the_prior_is_the_law_at_the_earliest_kept_time():
    x, density = lines(brownian(1, 0.0, eps=6.0, times=[0.5, 1]).plot().axes[1], "prior")[0].get_data()
    np.testing.assert_allclose(density, np.exp(-(x**2) / 8) / np.sqrt(8 * np.pi), atol=0.03)


@pytest.mark.parametrize(
    ("make", "panels"),
    [
        (lambda: brownian(4, [0.0] * 4), 8),
        (lambda: brownian(100, [0.0] * 100, num_samples=50), 3),
        (lambda: brownian(100, [0.0] * 100, num_samples=50, times=[0]), 1),
        (lambda: brownian(2, [[0, 0], [1, None], [1, 1]]), 9),
        (lambda: brownian(1, torch.linspace(-2, 2, 1000), num_samples=20), 5),
        (lambda: brownian(2, [0, 0], times=[0]), 1),
        (lambda: brownian(2, [0, 0], times=[1]), 2),
        (lambda: brownian(2, [0, 0], num_samples=1), 2),
        (lambda: dataclasses.replace(brownian(2, [0, 0]), problem=None), 3),
    ],
)
def test_layouts(tmp_path, make, panels):
    posterior = make()
    figure = posterior.plot(tmp_path / "picture.png")
    assert len(figure.axes) == panels and all(ax.has_data() for ax in figure.axes)
    # The prior is drawn behind a histogram, which needs draws that differ.
    spread = bool((posterior.samples[0, :, 0] != posterior.samples[0, :1, 0]).any())
    assert ("prior" in legend(figure)) == (posterior.problem is not None and spread)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_a_known_start_is_passed_over():
    assert brownian(1, 1.0, std=0.0).plot().axes[1].get_title("left") == "At t = 0.5"


def test_data_are_shown_on_what_they_measure():
    data = hj.Observations([0.2, 0.6], [[1.0, 0.3], [np.nan, 0.1]], 0.5, matrix=[[2, 0], [1, 1]], time_label="day")
    posterior = brownian(2, data=data)
    first, total, second = posterior.plot().axes[:3]
    assert lines(first, "observed")[0].get_xydata().tolist() == [[0.2, 0.5]]
    assert not lines(second, "observed")
    assert lines(total, "observed")[0].get_xydata().tolist() == [[0.2, 0.3], [0.6, 0.1]]
    np.testing.assert_allclose(total.lines[0].get_ydata(), posterior.samples[0, 0].sum(1), atol=1e-6)
    assert second.get_xlabel() == "day"


@pytest.mark.parametrize("from_file", [False, True])
def test_jump_processes_get_steps_and_bars(from_file):
    posterior = hj.sample(hj.solve(hj.load_problem("poisson"), "grid"), 2.5, num_samples=1000, seed=0)
    paths, start = (dataclasses.replace(posterior, problem=None) if from_file else posterior).plot().axes
    assert lines(paths, "median")[0].get_drawstyle() == "steps-post"
    counts = posterior.samples[0, :, 0].unique(return_counts=True)[1]
    np.testing.assert_allclose([bar.get_height() for bar in start.patches], counts / 1000, rtol=1e-6)


def test_names_are_never_mathtext(tmp_path):
    data = hj.Observations([0.5], [[0, 0]], 1.0, time_label=r"$\nonsense$")
    posterior = brownian(2, [0, 0], names=[r"$\bad{$", "US$"], data=data)
    for figure in (
        posterior.plot(tmp_path / "a.svg", title="$^$"),
        plot_side_by_side({1: posterior}, tmp_path / "b.pdf"),
    ):
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert r"\$\bad{\$" in texts and all(text.count("$") == text.count(r"\$") for text in texts)


def test_options_choose_and_are_checked(tmp_path):
    posterior = brownian(3, [[0, 0, 0], [1, 1, 1]], names=["a", "b", "c"])
    figure = posterior.plot(observations=1, coordinates="c", paths=0)
    assert figure.axes[0].get_ylabel() == "c" and "sample paths" not in legend(figure)
    assert lines(figure.axes[0], "observed")[0].get_ydata() == [1]
    for options in ({"observations": [2]}, {"coordinates": ["d"]}, {"coordinates": []}, {"path": tmp_path / "a.txt"}):
        with pytest.raises(hj.InputError):
            posterior.plot(**options)


def test_side_by_side():
    low, high = brownian(2, [0, 0], eps=0.1), brownian(2, [0, 0])
    figure = plot_side_by_side({1.0: dataclasses.replace(high, log_evidence=torch.tensor([-2.5])), 0.1: low})
    assert [ax.get_title("left") for ax in figure.axes[:2]] == ["eps = 0.1", "eps = 1\nlog evidence -2.50"]
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
    with pytest.raises(hj.InputError, match="same coordinates"):
        plot_side_by_side({0.1: low, 1.0: brownian(1, 0.0)})


def test_plotting_leaves_pyplot_and_the_generator_alone():
    posterior, state = brownian(1, 0.0), torch.get_rng_state()
    posterior.plot()
    assert torch.equal(state, torch.get_rng_state())
    code = (
        "import sys, hjsampler.plots.posterior, hjsampler.plots.compare; sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
