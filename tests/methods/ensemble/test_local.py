"""The localised ensemble, against exact posteriors and against simulated truths."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.errors import HJWarning
from hjsampler.methods.ensemble import LocalEnsemble
from hjsampler.methods.ensemble.local.tiles import Layout, tiles_of

LORENZ = "(y[i+1] - y[i-2]) * y[i-1] - y[i] + 8"
TIMES = np.arange(1, 5) / 4


def paths(problem, times, n=None, **options):
    score = hj.solve(problem, "ensemble", **options)
    posterior = hj.sample(score, times=times, num_samples=n or score.members, seed=0)
    assert not posterior.doubts
    return posterior.samples[0].double().numpy(), posterior


def linear_field(shape, periodic, eps):
    """Diffusion with decay and a wind. The matrix is written out here, apart from the process."""
    sites = int(np.prod(shape))
    matrix = -0.3 * np.eye(sites)
    for axis, side in enumerate(shape):
        ahead = np.roll(np.eye(side), 1, 1) if periodic else np.eye(side, k=1)
        along = 0.5 * ahead + ahead.T - 1.5 * np.eye(side)
        matrix += np.kron(np.eye(sites // side), along) if axis else np.kron(along, np.eye(sites // side))
    tensor = torch.tensor(matrix)
    return hj.SDE(lambda y, t: y @ tensor.T.to(y), list(shape), eps, periodic=periodic), matrix


def joint_prior(matrix, eps, times):
    """The covariance of the states at `times`, side by side, from a start of N(0, I)."""
    steady = linalg.solve_continuous_lyapunov(matrix, -eps * np.eye(len(matrix)))
    flow = {t: linalg.expm(matrix * t) for t in {*times, *(abs(t - s) for t in times for s in times)}}
    own = {t: steady + flow[t] @ (np.eye(len(matrix)) - steady) @ flow[t].T for t in times}
    return np.block([[flow[t - s] @ own[s] if t >= s else own[t] @ flow[s - t].T for s in times] for t in times])


@pytest.mark.parametrize(
    ("shape", "periodic", "eps", "noise"),
    [((64,), True, 0.5, 0.3), ((60,), False, 0, 0.3), ((3, 30), True, 0.5, 0), ((11, 12), False, 0.5, 0.3)],
)
def test_paths_are_those_of_the_kalman_smoother(shape, periodic, eps, noise):
    (process, matrix), random = linear_field(shape, periodic, eps), np.random.default_rng(0)
    kept, sites = [0, 0.25, 0.3125, 0.5, 0.75, 1], process.dim
    prior = joint_prior(matrix, eps, kept)
    truth = random.multivariate_normal(np.zeros(len(prior)), prior, method="eigh").reshape(-1, sites)
    is_measured = (random.random(truth.shape) < 0.3) & np.isin(kept, TIMES)[:, None]
    values = np.where(is_measured, truth + noise * random.normal(size=truth.shape), np.nan)
    seen = is_measured.flatten()
    innovation = prior[seen][:, seen] + noise**2 * np.eye(seen.sum())
    gain = np.linalg.solve(innovation, prior[seen]).T
    mean, covariance = gain @ values[is_measured], prior - gain @ prior[seen]

    data = hj.Observations(kept, values, noise)
    drawn, posterior = paths(hj.Problem(process, hj.Gaussian(np.zeros(sites), 1), (0, 1), data), kept)
    units = np.eye(len(mean)).reshape(len(kept), sites, -1)
    for contrasts in (units, np.diff(units, axis=0), np.diff(units, axis=1), units[:, 2:] + units[:, :-2]):
        contrasts = contrasts.reshape(-1, len(mean))
        variances = ((contrasts @ covariance) * contrasts).sum(1)
        contrasts, sd = contrasts[variances > 1e-8], np.sqrt(variances[variances > 1e-8])
        ours = drawn.reshape(len(drawn), -1) @ contrasts.T
        assert np.sqrt(np.mean(((ours.mean(0) - contrasts @ mean) / sd) ** 2)) < 0.2
        assert abs((ours.std(0) / sd).mean() - 1) < 0.03 and (ours.std(0) / sd).std() < 0.06
    exact = stats.multivariate_normal.logpdf(values[is_measured], cov=innovation)
    assert float(posterior.log_evidence) == pytest.approx(exact, abs=0.03 * seen.sum())
    if noise == 0:
        np.testing.assert_allclose(drawn[-1][is_measured], values[is_measured], atol=1e-5)


@pytest.mark.parametrize(
    ("cell", "likelihood", "exact"),
    [
        (0, "poisson(exp(y[i]))", lambda y: stats.poisson.pmf(0, np.exp(y))),
        (3, lambda y: torch.distributions.Poisson(y.exp()), lambda y: stats.poisson.pmf(3, np.exp(y))),
        ("<0.2", "normal(y[i], 0.5)", lambda y: stats.norm.cdf(0.2, y, 0.5)),
    ],
)
def test_other_likelihoods_move_a_site_as_they_should(cell, likelihood, exact):
    # The sites are independent, and each stays N(0, 1). A tenth of them see `cell`, and the others stay unmeasured.
    data = hj.Observations([0.5], [[cell, *[None] * 9] * 20], likelihood=likelihood)
    problem = hj.Problem({"dim": 200, "drift": "-y[i]", "eps": 2}, hj.Gaussian(np.zeros(200), 1), (0, 0.5), data)
    drawn, posterior = paths(problem, [0, 0.5])
    y = np.linspace(-8, 8, 2001)
    density = stats.norm.pdf(y) * exact(y) * (y[1] - y[0])
    mean = np.average(y, weights=density)
    assert drawn[:, 1, ::10].mean() == pytest.approx(mean, abs=0.03)
    assert drawn[:, 1, ::10].std() == pytest.approx(np.sqrt(np.average((y - mean) ** 2, weights=density)), rel=0.04)
    assert drawn[:, 0, ::10].mean() == pytest.approx(np.exp(-0.5) * mean, abs=0.06)
    assert float(posterior.log_evidence) == pytest.approx(20 * np.log(density.sum()), abs=1.5)


def lorenz(measure, *, sites=40, eps=0.25, gap=0.05, rows=20, sigma=None, **data):
    """A problem whose values are `measure(truth)` plus noise of sd 1, and that truth."""
    times = gap * np.arange(1, rows + 1)
    process = {"dim": sites, "drift": LORENZ, "eps": eps, "sigma": sigma}
    problem = hj.Problem(process, hj.Gaussian(np.full(sites, 2), 2), (0, times[-1]))
    states, h = [problem.prior.sample(1)], 0.005
    for _ in range(round(times[-1] / h)):
        y = states[-1] + (h * problem.sde.noise_variances(states[-1], 0)).sqrt() * torch.randn(sites)
        states.append(y + h * problem.sde.drift(y + h / 2 * problem.sde.drift(y, 0), 0))
    truth = torch.cat(states)[(times / h).round().astype(int)]
    values = measure(truth) + torch.randn_like(truth)
    return problem.with_data(hj.Observations(times, values, **(data or {"noise_std": 1}))), truth.numpy()


def test_paths_that_collapse_at_a_few_sites_are_warned_of():
    """One site of the filter is moved to and fro, so that the later states lie far from the earlier ones."""
    problem, _ = lorenz(every_other, sites=200, rows=16)
    score = hj.solve(problem, seed=0, effort=0.4)
    assert not hj.sample(score, times=[0.5], num_samples=50, seed=0).doubts
    with torch.inference_mode():
        for number, leg in enumerate(score.run.legs[-4:]):
            leg.last[:, 51] += 20 * (-1) ** number
    with pytest.warns(HJWarning, match=r"lost the truth for a while near \d of 200 sites"):
        hj.sample(score, times=[0.5], num_samples=50, seed=0)


def every_other(y):
    return y.index_fill(1, torch.arange(1, y.shape[1], 2), torch.nan)


@pytest.mark.parametrize(
    ("measure", "options", "most"),
    [
        (every_other, {}, 0.65),
        (lambda y: y, {"eps": 0, "gap": 0.2}, 0.3),
        (every_other, {"gap": 0.2, "rows": 8}, 0.9),
        (every_other, {"sigma": "0.5 + 0.1 * abs(y[i])"}, 0.65),
        (lambda y: y.roll(-1, 1) + y / 2, {"likelihood": "normal(y[i+1] + y[i] / 2, 1)"}, 0.5),
    ],
)
def test_a_chaotic_ring_is_calibrated(measure, options, most):
    problem, truth = lorenz(measure, sites=160, **options)
    drawn, _ = paths(problem, problem.data.times, effort=0.4)
    assert np.sqrt(np.mean((drawn.mean(0) - truth) ** 2)) < most
    for view in (lambda y: y, lambda y: np.diff(y, axis=-1), lambda y: np.diff(y, axis=-2)):
        ratio = view(drawn).var(0).mean() / np.mean((view(drawn).mean(0) - view(truth)) ** 2)
        assert np.sqrt(ratio) == pytest.approx(1, abs=0.15)


def test_folded_sensors_are_doubted():
    problem, _ = lorenz(lambda y: (y - 2).abs(), rows=3, likelihood="normal(abs(y[i] - 2), 1)")
    with pytest.warns(HJWarning, match="fold the state"):
        assert hj.solve(problem).doubts


@pytest.mark.parametrize("measure", [lambda y: y + 0.8 * torch.randn_like(y), lambda y: y.flip(1)])
def test_sensors_that_the_filter_misses_are_doubted(measure):
    with pytest.warns(HJWarning, match="diverged"):
        hj.solve(lorenz(measure)[0], effort=0.3)


def test_more_paths_than_members_are_new_ones_and_later_rows_play_no_part():
    problem, _ = lorenz(every_other, rows=4)
    score = hj.solve(problem, effort=0.1)
    assert isinstance(score, LocalEnsemble) and score.method == "ensemble"
    early = hj.sample(score, t_obs=0.12, times=[0.12], num_samples=400, seed=0).samples[0, :, 0]
    assert len(early[:, 0].unique()) == 400 > score.members
    shorter = problem.with_data(problem.data.select(torch.arange(2)))
    other = torch.tensor(paths(shorter, [0.12])[0][:, 0])
    assert ((early.mean(0) - other.mean(0)) / other.std(0)).square().mean().sqrt() < 0.25


def test_a_known_start_and_bounds_hold():
    data = hj.Observations(TIMES, np.full((4, 20), 0.3), 0.3)
    process = {"dim": 20, "drift": "y[i+1] - y[i] - y[i]^2", "eps": 0.3}
    bounds = {f"y{i}": [0, None] for i in range(20)}
    problem = hj.Problem(process, hj.Gaussian(np.full(20, 0.2), 0), (0, 1), data, bounds=bounds)
    drawn, _ = paths(problem, [0, 0.1, 1], effort=0.2)
    assert (drawn[:, 0] == 0.2).all() and drawn.min() >= 0 and drawn[:, 1].std() > 0.05


def test_a_checkpoint_gives_the_same_paths(tmp_path):
    score = hj.solve(lorenz(every_other, sites=300, rows=2)[0], effort=0.1)
    hj.save(score, tmp_path / "field.ckpt")
    again = hj.load(tmp_path / "field.ckpt")
    assert torch.equal(*(hj.sample(each, times=[0, 0.07], seed=0).samples for each in (score, again)))
    with pytest.raises(hj.InputError, match="does not take y_obs"):
        hj.sample(score, np.zeros(300))


@pytest.mark.parametrize("data", [{}, {"likelihood": "student_t(30, y[i], 1)"}])
def test_it_runs_on_an_accelerator(data):
    problem, _ = lorenz(every_other, sites=100, gap=0.15, rows=2, **data)
    with strict() as counts:
        score = hj.solve(problem, effort=0.1, device=DEVICE)
        posterior = hj.sample(score, times=[0, 0.01], num_samples=score.members, device=DEVICE)
    assert posterior.samples.isfinite().all() and counts["values"] > 5 * counts["cpu_values"]


@given(st.lists(st.integers(1, 14), min_size=1, max_size=2), st.booleans(), st.integers(1, 5), st.integers(0, 4))
def test_tiles_cover_each_site_and_its_neighbours(shape, periodic, core, halo):
    layout = Layout(tuple(shape), periodic, True)
    tiles = tiles_of(layout, (core,) * len(shape), (halo,) * len(shape), torch.device("cpu"))
    sites = torch.arange(layout.sites)
    assert torch.equal(tiles.joined(tiles.cores), sites)
    is_near = torch.ones(len(sites), len(sites), dtype=torch.bool)
    for side, along in zip(shape, layout.coordinates(sites), strict=True):
        gaps = (along[:, None] - along).abs()
        is_near &= (gaps.minimum(side - gaps) if periodic else gaps) <= halo
    is_read = torch.zeros_like(is_near).scatter(1, tiles.windows[tiles.places // tiles.cores.shape[1]], True)
    assert is_read[is_near].all()
