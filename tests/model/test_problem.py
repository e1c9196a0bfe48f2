import math

import numpy as np
import pandas as pd
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions

import hjsampler as hj
from hjsampler.model.priors import as_prior
from hjsampler.model.spec import build_problem, describe
from hjsampler.solvers.transitions import transition

STANDARD = hj.Gaussian([0.0], 1.0)
PLANE = hj.Gaussian([0.0, 0.0], 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hj.sample(hj.solve(hj.Problem(hj.Brownian(2, 0), PLANE, (0, 1))), [0, 0]), "eps must be positive"),
        (lambda: hj.Brownian(1, -1.0), "eps must be positive"),
        (lambda: hj.Brownian(1, [1e-3, 1e-5]), "rising range"),
        (lambda: hj.LinearSDE([[1.0, 2.0]], 1.0), "square"),
        (lambda: hj.Gaussian([0, 0], covariance=[[1, 2], [2, 1]]), "not positive semi-definite"),
        (lambda: hj.Gaussian([0, 0], covariance=[[1e6, 0], [0, -1e-9]]), "not positive semi-definite"),
        (lambda: hj.Gaussian([0, 0], covariance=[[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: hj.GaussianMixture([1, -1], [[0], [1]], [[[1]], [[1]]]), "negative"),
        (lambda: hj.Uniform([1.0], [0.0]), "empty"),
        (lambda: hj.Problem(hj.Brownian(2, 1), STANDARD, (0, 1)), "dimension 1"),
        (lambda: hj.Problem(hj.Brownian(1, 1), STANDARD, (1, 0)), "start < end"),
        (lambda: hj.Problem(hj.Brownian(1, 1), np.zeros((1, 500)), (0, 1)), "one a row"),
        (lambda: hj.Problem(hj.Brownian(1, 1), lambda n: np.zeros((3, 1)), (0, 1)), "must have shape"),
        (lambda: hj.Problem(hj.SDE(lambda y, t: y[:, 0], 1, 1), STANDARD, (0, 1)), r"shape \(batch, 1\)"),
        (lambda: hj.Problem(hj.SDE(lambda y, t: y.T, 2, 1), PLANE, (0, 1)), r"shape \(batch, 2\)"),
        (lambda: hj.Problem(hj.SDE(lambda t, y: -y, 2, 1), PLANE, (0, 1)), r"shape \(batch, 2\)"),
        (lambda: hj.Problem(hj.SDE(lambda y, t: y, 2, 1, lambda y, t: y), PLANE, (0, 1)), r"\(batch, 2, m\)"),
        (lambda: hj.Problem(hj.SDE(lambda y: y, 1, 1), STANDARD, (0, 1)), "failed"),
        (lambda: hj.Problem(hj.Brownian(1, 1), STANDARD, (0, 1), hj.Observations([2], [0], 1)), "outside t_span"),
        (lambda: hj.Problem(hj.Brownian(2, 1), PLANE, (0, 1), hj.Observations([1], [0], 1)), "data.matrix"),
        (lambda: hj.Observations([0, 1], [0], 1), "one row for each"),
        (lambda: hj.Observations([0], [0], -1), "must be positive"),
        (lambda: hj.Observations([0, 7], [1, 2], [1, math.nan]), "nan at the time 7"),
        (lambda: hj.Observations(np.array(["2020-01-01"], "datetime64[ns]"), [0], 1), "need time_unit"),
        (lambda: hj.Problem(hj.SDE(lambda y, t: y.sqrt(), 1, 1), STANDARD, (0, 1)), r"drift is NaN.*y = \[-"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(hj.InputError, match=message):
        make()


@pytest.mark.parametrize("prior", [PLANE, hj.Gaussian([0.0, 2.0], 0.0)])
@pytest.mark.parametrize(
    "drift", [lambda y, t: y * (1 - y[0]), lambda y, t: -y * y.norm(), lambda y, t: y + torch.randn_like(y)]
)
def test_a_drift_that_mixes_the_rows_of_a_batch_is_refused(drift, prior):
    with pytest.raises(hj.InputError, match="another batch"):
        hj.Problem(hj.SDE(drift, 2, 1), prior, (0, 1))


def with_noise(size, prior=STANDARD):
    return hj.Problem(hj.SDE(lambda y, t: -y, 1, 1, lambda y, t: size(y)[:, :, None]), prior, (0, 1))


@pytest.mark.parametrize("prior", [STANDARD, hj.Gaussian([0.5], 0.0)])
@pytest.mark.parametrize(
    "size",
    [
        lambda y: torch.from_numpy(2 + np.sin(y.detach().numpy())),
        lambda y: torch.from_numpy(2 + np.sin(y.numpy())),
        lambda y: 1 + y * y.detach(),
    ],
)
def test_noise_whose_slope_torch_cannot_see_is_refused(size, prior):
    with pytest.raises(hj.InputError, match="cannot differentiate sigma"):
        with_noise(size, prior)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("mean", "std"), [(0.0, 1.0), (0.0, 0.0), (1e6, 1.0), (1e-6, 1e-7)])
@pytest.mark.parametrize(
    "size",
    [torch.abs, torch.ones_like, lambda y: y.clamp(min=0).sqrt(), lambda y: (300 * y).sin(), lambda y: y.float() ** 2],
)
def test_kinks_wiggles_and_rounding_are_no_hidden_slope(size, mean, std):
    assert with_noise(size, hj.Gaussian([mean], std)).process.state_dependent


def test_noise_that_jumps_and_a_prior_that_repeats_itself_warn():
    with pytest.warns(hj.HJWarning, match="sigma jumps with y"):
        with_noise(lambda y: torch.where(y > 0, 1.0, 2.0))
    with pytest.warns(hj.HJWarning, match="same draws on every call"):
        with_noise(torch.ones_like, lambda n: np.random.default_rng(0).normal(size=n))


def test_data_frames_are_matched_by_name():
    frame = pd.DataFrame({"v": np.linspace(10, 11, 30), "x": np.linspace(0, 1, 30)})
    for columns, matrix in ((["v", "x"], [[0, 1], [1, 0]]), (["v"], [[0, 1]])):
        data = hj.Observations(frame.index, frame[columns], 1)
        problem = hj.Problem(hj.Brownian(2, 1), frame, (0, 30), data, names=["x", "v"])
        assert problem.measurements[0.0].matrix.tolist() == matrix
    assert problem.prior.draws[0].tolist() == [0, 10]


def test_masked_cells_are_not_measured():
    data = hj.Observations([0, 1], np.ma.masked_equal([5, -999], -999), [1, math.nan])
    assert list(data.measurements()) == [0]


@pytest.mark.parametrize("written_in", [torch.float32, torch.float64])
@pytest.mark.parametrize("called_in", [torch.float32, torch.float64])
def test_a_drift_works_in_either_precision(written_in, called_in):
    matrix = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=written_in)
    y = torch.randn(5, 2, dtype=called_in)
    torch.testing.assert_close(hj.SDE(lambda y, t: y @ matrix, 2, 1).drift(y, 0.0), y @ matrix.to(y), atol=1e-6, rtol=0)


def test_a_module_is_used_in_eval_mode_and_left_as_it_was():
    class Drift(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Dropout(0.5))

        def forward(self, y, t):
            return self.net(torch.cat([y, t.expand(len(y), 1)], 1))

    module, y = Drift(), torch.randn(9, 2)
    value = hj.SDE(module, 2, 1).drift(y.double(), 0.5)
    assert module.training and module.net[0].weight.dtype == torch.float32 and not value.requires_grad
    torch.testing.assert_close(value.float(), module.eval()(y, torch.tensor(0.5)))


def test_divergence_of_the_diffusion():
    def sigma(y, t):
        a, b = y.T
        return torch.stack([torch.stack([a * b, b.sin(), t + 0 * a], 1), torch.stack([a**2, a + b, b], 1)], 1)

    def diffusion(y):
        return sigma(y, 0.3) @ sigma(y, 0.3).mT

    y, shifts = torch.randn(6, 2, dtype=torch.float64), 1e-6 * torch.eye(2, dtype=torch.float64)
    expected = sum((diffusion(y + e) - diffusion(y - e))[:, :, j] for j, e in enumerate(shifts)) / 2e-6
    with torch.inference_mode():
        torch.testing.assert_close(hj.SDE(lambda y, t: y, 2, 1, sigma).diffusion_divergence(y, 0.3), expected)


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([1e-6, 1.0, 1e6]))
def test_transitions_solve_the_moment_equations(seed, varying, unit):
    a, beta, sigma = (np.random.default_rng(seed).normal(size=shape) for shape in ((2, 2), (2,), (2, 1)))

    def factor(t):
        return 1 + varying * math.sin(2 * float(t))

    def slopes(t, state):
        mean, covariance = state[:2], state[2:].reshape(2, 2)
        spread = factor(t) * a @ covariance
        return [*(factor(t) * (a @ mean) + beta), *(spread + spread.T + 0.7 * sigma @ sigma.T).ravel()]

    expected = integrate.solve_ivp(slopes, (0.2, 0.7), [1, -1, 1, 0, 0, 2], rtol=1e-10, atol=1e-12).y[:, -1]
    process = hj.LinearSDE((lambda t: factor(t) * a) if varying else a, 0.7 * unit**2, unit * beta, sigma)
    start = torch.tensor([[1.0, -1.0], [1.0, 2.0]], dtype=torch.float64)
    mean, covariance = transition(process, 0.2, 0.7).push(unit * start[0], unit**2 * start[1].diag())
    np.testing.assert_allclose([*mean / unit, *covariance.flatten() / unit**2], expected, rtol=1e-6, atol=1e-6)


def test_a_very_stiff_transition_reaches_the_stationary_law():
    covariance = transition(hj.LinearSDE([[-1e4, 1.0], [-1.0, -1e4]], 2.0), 0, 10).covariance
    torch.testing.assert_close(covariance, torch.eye(2, dtype=torch.float64) / 1e4)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (hj.Gaussian([1.0], 2.0), stats.norm(1, 2)),
        (hj.UniformMixture([1, 2], [[0.0], [1.0]], [[1.0], [3.0]]), stats.uniform(0, 3)),
        (hj.LogNormal([-2.0], [0.5]), stats.lognorm(0.5, scale=math.exp(-2))),
        (distributions.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (distributions.Normal(torch.ones(1), 2.0), stats.norm(1, 2)),
        (stats.beta(2, 5), stats.beta(2, 5)),
        (hj.GaussianMixture([1, 1], [3.0, 3.0], [4.0, 4.0]), stats.norm(3, 2)),
        (lambda n: np.random.exponential(size=n), stats.expon()),
        (hj.RandomSeries([[2.0]], hj.Uniform([1.0], [2.0])), stats.uniform(2, 2)),
    ],
)
def test_priors_match_scipy(prior, law):
    prior = as_prior(prior)
    np.random.seed(0)
    assert stats.kstest(prior.sample(20_000)[:, 0], law.cdf).pvalue > 1e-4
    assert [float(x) for x in prior.moments] == pytest.approx([law.mean(), law.var()], rel=0.02)
    if prior.has_density:
        y = torch.linspace(-0.95, 3.95, 9, dtype=torch.float64)
        np.testing.assert_allclose(prior.log_prob(y[:, None]), law.logpdf(y), rtol=1e-5)


def test_draws_are_smoothed_and_some_held_out():
    draws = torch.randn(3000, 1).double() * 0.2 + torch.randint(2, (3000, 1)) * 4 - 2
    kept, held_out = hj.Draws(draws).split()
    assert len(kept.draws) + len(held_out.draws) == 3000 and not torch.isin(held_out.draws, kept.draws).any()
    fresh = kept.sample(50_000)
    assert not torch.isin(fresh, draws).any()
    assert float(fresh.abs().std()) == pytest.approx(0.2, rel=0.12)


class TorchSDE(torch.nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.rate = torch.nn.Parameter(torch.tensor(0.7))

    def f(self, t, y):
        return -self.rate * y + torch.cos(t)

    def g(self, t, y):
        wave = 0.8 * torch.sin(y) + 0.3
        return {
            "diagonal": wave,
            "scalar": wave.flip(1)[:, :, None],
            "additive": (1 + t) * torch.tensor([[0.5, 0.1, 0.0], [0.0, 0.3, 0.2]]).to(y).expand(len(y), 2, 3),
            "general": torch.stack([wave, 0.4 * y.flip(1), 0.2 + 0 * y], 2),
        }[self.noise_type]


@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "additive", "general"])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_torchsde_objects_give_the_law_that_torchsde_gives(noise_type, sde_type):
    sde, prior, n = TorchSDE(noise_type, sde_type), hj.Gaussian([0.5, 1.0], 0.2), 6000
    ours = hj.simulate(hj.Problem(hj.SDE.from_torchsde(sde, 2), prior, (0, 1)), n, [1.0])[:, 0]
    size = (n, {"diagonal": 2, "scalar": 1}.get(noise_type, 3))
    with torch.no_grad():
        theirs = torchsde.sdeint(
            sde,
            prior.sample(n).float(),
            torch.tensor([0.0, 1.0]),
            bm=torchsde.BrownianInterval(0.0, 1.0, size=size, entropy=0, dt=0.01),
            dt=0.01,
            method="euler" if sde_type == "ito" else "midpoint",
        )[-1]
    for direction in ([1.0, 0.0], [0.0, 1.0], [1.0, -1.0]):
        assert stats.ks_2samp(ours.numpy() @ direction, theirs.numpy() @ direction).pvalue > 1e-4


def write(tmp_path, text):
    (tmp_path / "problem.yaml").write_text(text)
    return tmp_path / "problem.yaml"


PRIOR = "prior: {kind: gaussian, mean: [0, 0], std: 1}\nt_span: [0, 1]\n"


def test_linear_formulas_take_the_riccati_score(tmp_path):
    text = "names: [x, v]\nprocess: {drift: [v, '-k*x + t'], sigma: [[0], [1]], eps: 1e-3, parameters: {k: 2}}\n"
    problem = hj.load_problem(write(tmp_path, text + PRIOR))
    by_hand = hj.LinearSDE([[0, 1], [-2, 0]], 0.001, lambda t: [0, t], [[0], [1]])
    y = torch.randn(4, 2)
    expected = hj.solve(hj.Problem(by_hand, PLANE, (0, 1)), "riccati")(y, 0.6)
    torch.testing.assert_close(hj.solve(problem, "riccati")(y, 0.6), expected)
    torch.testing.assert_close(hj.solve(build_problem(describe(problem)), "riccati")(y, 0.6), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("process: {drift: [a, b], eps: 1}\n" + PRIOR, "'a'"),
        ("proces: {}\n", "Did you mean 'process'"),
        ("process: {drift: ['1', '1'], eps: 1, eps: 2}\n" + PRIOR, "repeated"),
        ("process: {dim: 2}\n" + PRIOR, "needs the key 'eps'"),
        ("process: !!python/object/apply:os.getcwd []\n", "Cannot read"),
        ("process: " + "[" * 5000 + "]" * 5000, "nested"),
        ("a: &a [*a]", "values"),
        ("a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(9)), "values"),
        ("", "mapping"),
        ("process:\n\tdim: 2\n", "line 2.*not tabs"),
        ("process:\n  dim: 2\n  eps:1\n" + PRIOR, "line 3.*space after each colon"),
        ("process: {drift: [y[1], y[0]], eps: 1}\n" + PRIOR, "line 1.*formulas in quotes"),
        ("process: {drift: [1, 1], sigma: [1, 2], eps: 1}\n" + PRIOR, "independent noise"),
        ("process: {dim: 2, eps: 1:30}\n" + PRIOR, "'1:30'"),
        ("process: {dim: 2, eps: 1}\nprior: {kind: samples}\nt_span: [0, 1]", "key 'file'"),
    ],
    ids=range(15),
)
def test_bad_problem_files(tmp_path, text, message):
    with pytest.raises(hj.InputError, match=message):
        hj.load_problem(write(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_is_read_as_a_scientist_means_it(tmp_path, encoding):
    text = "names: [NO]\nparameters: {on: 010}\nprocess:\u00a0{drift: [-on*NO], sigma: [NO], eps: 1e-3}\n"
    (tmp_path / "p.yaml").write_text(text + "prior: {kind: normal, mean: 1, std: 0}\nt_span: [0, 1]", encoding)
    process, y = hj.load_problem(tmp_path / "p.yaml").sde, torch.tensor([[2.0]])
    assert (process.drift(y, 0.0).item(), process.sigma(y, 0.0).item(), process.eps) == (-20, 2, 0.001)


def first_measurement(tmp_path, table, keys="noise_std: 1", names="names: [x, v]"):
    (tmp_path / "series.csv").write_text(table)
    text = f"{names}\nprocess: {{dim: 2, eps: 1}}\n{PRIOR}data: {{file: series.csv, {keys}}}"
    first = hj.load_problem(write(tmp_path, text)).measurements[0.5]
    return dict(
        zip(first.matrix.argmax(1).tolist(), zip(first.value.tolist(), first.std.tolist(), strict=True), strict=True)
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("y1,y0", {"names": ""}),
        ("y[1],y[0]", {"names": ""}),
        ("speed,place", {"keys": "noise_std: 1, columns: [place, speed]"}),
    ],
)
def test_columns_reach_their_coordinates(tmp_path, header, options):
    assert first_measurement(tmp_path, f"t,{header}\n0.5,20,10\n1,21,11\n", **options) == {0: (10, 1), 1: (20, 1)}


def test_columns_that_are_not_the_coordinates_are_not_taken_in_silence(tmp_path):
    table = "t,x,sd\n0.5,10,2\n1,11,3\n"
    with pytest.warns(hj.HJWarning, match="'x', 'sd' are read in that order as 'x', 'v'"):
        first_measurement(tmp_path, table)
    with pytest.raises(hj.InputError, match="against their names"):
        first_measurement(tmp_path, table, "noise_std: 1, columns: [sd, x]")


@pytest.mark.filterwarnings("error")
def test_noise_from_columns_of_the_table(tmp_path):
    table = "t,v,dv,x,dx\n1,,,11,0.3\n0.5,20,2,10,0.1\n"
    assert first_measurement(tmp_path, table, "noise_std: [dx, dv]") == {0: (10, 0.1), 1: (20, 2)}
    assert first_measurement(tmp_path, "t,sd,v\n1,3,21\n0.5,2,20\n", "noise_std: sd") == {1: (20, 2)}


def test_tables_are_found_beside_the_problem_file(tmp_path):
    (tmp_path / "series.csv").write_text("time,V,x\n2,20,\n1,10,1\n")
    np.save(tmp_path / "draws.npy", np.random.default_rng(0).normal(size=(50, 2)))
    text = "names: [x, v]\nprocess: {dim: 2, eps: 1}\nprior: {kind: samples, file: draws.npy}\n"
    problem = hj.load_problem(write(tmp_path, text + "data: {file: series.csv, noise_std: [0.1, 3]}"))
    assert problem.t_span == (1, 2) and problem.prior.draws.shape == (50, 2)
    last = problem.measurements[2.0]
    assert (last.matrix.tolist(), last.value.tolist(), last.std.tolist()) == ([[0, 1]], [20], [3])
