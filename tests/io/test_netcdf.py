"""The groups of a `.nc` file that describe the measurements of a series."""

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
TIMES, VALUES = np.array([0.5, 1.0, 1.5, 2.0, 2.5, 3.0]), np.array([0.3, -0.6, 0.9, 1.4, 0.2, 1.1])


def fit(data, eps=0.3, method="auto", **options):
    """Brownian motion from N(0, 1)."""
    problem = hj.Problem(hj.Brownian(1, eps), hj.Gaussian(0.0, 1.0), (0, 3), data, ["x"])
    return hj.sample(hj.solve(problem, method), **{"num_samples": 16, "times": TIMES, "seed": 0, **options})


def groups(posterior, path):
    posterior.save(path)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: group.to_dataset().load() for name, group in tree.children.items()}


def exact_loo(times, values, eps):
    """The log density of each value given all others, for Brownian motion that is measured with the sd 1."""
    precision = np.linalg.inv(1 + eps * np.minimum.outer(times, times) + np.eye(len(times)))
    variance = 1 / precision.diagonal()
    return stats.norm.logpdf(variance * (precision @ values), scale=np.sqrt(variance))


def test_leaving_one_out_gives_the_exact_density_given_earlier_and_later_measurements(tmp_path):
    import arviz as az

    second = np.where(np.arange(6) % 2, VALUES[::-1], np.nan)
    data = hj.Observations(TIMES, np.c_[VALUES, second], likelihood={"a": "normal(x, 1)", "b": "normal(x, 1)"})
    models, totals = {}, {}
    for eps in (0.05, 0.4):
        fit(data, eps, num_samples=20_000).save(tmp_path / f"{eps}.nc")
        models[str(eps)] = model = az.from_netcdf(tmp_path / f"{eps}.nc")
        cells = model.log_likelihood
        assert "".join(cells["column"].values) == "aab" * 3
        values = np.where(cells["column"] == "a", VALUES[cells["row"]], second[cells["row"]])
        exact = exact_loo(cells["time"].values, values, eps)
        loo = az.loo(model, pointwise=True)
        np.testing.assert_allclose(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, exact, atol=0.03)
        totals[str(eps)] = exact.sum()
    assert az.compare(models).index[0] == max(totals, key=totals.get)


def test_each_subject_and_each_draw_has_its_own_log_likelihood(tmp_path):
    data = hj.Observations(
        TIMES, VALUES, likelihood={"c": "normal(x + u, s)"}, inputs={"u": TIMES}, series=[*"abab", *"ba"]
    )
    problem = hj.Problem(
        hj.Brownian(1, 0.3), hj.Gaussian(0.0, 1.0), (0, 3), data, ["x"], parameters={"s": "gamma(9, 9)"}
    )
    posterior = hj.sample(hj.solve(problem, effort=0.2), times=TIMES, num_samples=16, seed=0)
    cells = groups(posterior, tmp_path / "r.nc")["log_likelihood"]["c"]
    rows, subjects = cells["c_row"].values.copy(), (cells["c_subject"] == "b").values.astype(int)
    states = posterior.samples[subjects, :, rows, 0].T.numpy()
    expected = stats.norm.logpdf(VALUES[rows], states + TIMES[rows], posterior.parameters["s"][0, :, None])
    np.testing.assert_allclose(cells.values.reshape(16, 6), expected, rtol=1e-5)


def test_columns_with_a_joint_distribution_count_as_one_measurement():
    covariance = torch.tensor([[1.0, 0.6], [0.6, 1.0]], dtype=torch.float64)
    table = np.c_[VALUES, VALUES[::-1]]

    def joint(y):
        return torch.distributions.MultivariateNormal(y.double().expand(-1, 2), covariance)

    posterior = fit(hj.Observations(TIMES, table, likelihood=joint), method="grid")
    _, columns, values = posterior.log_likelihood()
    expected = stats.multivariate_normal(cov=covariance).logpdf(table - posterior.samples[0].numpy())
    assert columns is None
    np.testing.assert_allclose(values, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("noise", "options", "reason"),
    [(0.0, {}, "exact measurement"), (1.0, {"times": [1]}, "1 of the 6"), (1.0, {"y_obs": 1.0}, "y_obs")],
)
def test_a_partial_log_likelihood_is_never_written(tmp_path, noise, options, reason):
    posterior = fit(hj.Observations(TIMES, VALUES, noise), **options)
    assert "log_likelihood" not in groups(posterior, tmp_path / "r.nc")
    with pytest.raises(hj.InputError, match=reason):
        posterior.log_likelihood()


def test_a_long_series_keeps_all_its_measurements_by_default():
    times = np.sort(np.random.default_rng(0).uniform(0, 3, 600))
    assert fit(hj.Observations(times, np.sin(times), 1.0), times=None).log_likelihood().values.shape == (16, 600)


AWKWARD = ["a", "a_time", "a_row", "a_subject", "a_time_", "a b", "a_b_time", "a/b", "a_b", "time", "y", "y_", "y_obs"]


@settings(max_examples=6)
@given(st.lists(st.sampled_from(AWKWARD), min_size=2, max_size=5, unique=True))
@example(["reaction", "reaction_time"])
@example(AWKWARD)
def test_no_column_is_lost_to_the_name_of_another(tmp_path_factory, names):
    table = VALUES[:, None] + np.arange(len(names))
    table[0, 0] = np.nan
    data = hj.Observations(TIMES, table, likelihood=dict.fromkeys(names, "normal(x, 3)"), series=[*"pqpqpq"])
    found = groups(fit(data), tmp_path_factory.getbasetemp() / "names.nc")
    for group in ("observed_data", "posterior_predictive", "residuals"):
        assert len(found[group]) == len(names)
    for column, variable in zip(table.T, found["observed_data"].values(), strict=True):
        rows = variable[variable.dims[0]].values
        assert variable.values.tolist() == column[rows].tolist() and len(rows) == np.isfinite(column).sum()
        assert TIMES[rows].tolist() in [label.values.tolist() for label in variable.coords.values()]


def test_a_series_has_y_obs_where_either_release_put_it(tmp_path):
    found = groups(fit(hj.Observations(TIMES, VALUES, 1.0)), tmp_path / "r.nc")
    for group in ("observed_data", "constant_data"):
        assert found[group].y_obs.sel(observation=0, coordinate="x").isnull()
    # ArviZ looks for predictions of each observed variable.
    assert list(found["observed_data"]) == list(found["posterior_predictive"])
    assert hj.load_result(tmp_path / "r.nc").y_obs.shape == (1, 1)
