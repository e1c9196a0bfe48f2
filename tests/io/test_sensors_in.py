"""The sensors of a field, from wide and long tables, NetCDF and xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hjsampler as hj
from hjsampler.io.data import read_data_like

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.array([0.5, 1.0, 1.5])
PLANE = np.where(np.arange(36) % 5 < 2, np.arange(36.0), np.nan).reshape(3, 3, 4)


def load(shape, **data):
    drift = "-y[i]^3" if len(shape) == 1 else "-y[i, j]^3"
    data = {"noise_std": None if "likelihood" in data else 1} | data
    process = {"dim": list(shape), "drift": drift, "eps": 1}
    return hj.load_problem({"process": process, "prior": {"mean": 0, "std": 1}, "t_span": [0, 2], "data": data})


def written(tmp_path, text):
    (tmp_path / "sensors.csv").write_text(text)
    return tmp_path / "sensors.csv"


@pytest.mark.parametrize("header", ["s0,s1,s2,s3", "0,1,2,3", "y0,y1,y2,y3"])
def test_a_wide_table_may_have_sites_with_no_sensor(tmp_path, header):
    problem = load([4], file=written(tmp_path, f"time,{header}\n0.5,1.5,,3,\n1,,,4,5\n"))
    np.testing.assert_array_equal(problem.data.values, [[1.5, np.nan, 3, np.nan], [np.nan, np.nan, 4, 5]])


@pytest.mark.parametrize(
    ("shape", "header"),
    [([4], "s4,s2,s1,s3"), ([2, 2], "u_1_1,u_0_1,u_0_0,u_1_0"), ([2, 2], "no2_3,no2_1,no2_0,no2_2")],
)
def test_names_that_number_all_sites_decide_their_order(tmp_path, shape, header):
    assert load(shape, file=written(tmp_path, f"t,{header}\n1,13,11,10,12\n")).data.values.tolist() == [
        [10, 11, 12, 13]
    ]


@pytest.mark.parametrize("data", [{}, {"likelihood": "poisson(exp(y[i]))"}])
def test_named_columns_of_a_large_field_find_their_sites(tmp_path, data):
    values = load([5000], file=written(tmp_path, "t,y4999,y7\n1,2,3\n"), **data).data.values
    assert values.shape == (1, 5000) and values[0, [7, 4999]].tolist() == [3, 2] and values.nansum() == 5


@given(st.lists(st.tuples(st.sampled_from([1, 2]), st.integers(0, 2), st.integers(0, 3)), min_size=1, max_size=30))
def test_a_long_table_keeps_every_reading_with_its_time_site_and_noise(rows):
    table = pd.DataFrame(rows, columns=["t", "i", "j"]).assign(u=np.arange(len(rows)), sd=np.arange(len(rows)) + 0.5)
    data = load([3, 4], file=table, site_columns=["i", "j"], noise_std="sd").data
    cells = (~data.values.isnan()).nonzero().tolist()
    found = {
        (float(data.times[k]), *divmod(s, 4), float(data.values[k, s]), float(data.noise_std[k, s])) for k, s in cells
    }
    assert found == set(table.itertuples(index=False, name=None))


def test_a_long_table_takes_subjects_limits_and_a_later_file_of_another_size(tmp_path):
    file = written(tmp_path, "run,t,site,u\nb,1,2,<0.5\na,1,0,7\nb,1,1,8\n")
    problem = load([3], file=file, site_columns="site", series_column="run")
    assert problem.subjects == ("b", "a") and problem.data.censored.tolist() == [[0, 0, 1], [0, 0, 0]]
    np.testing.assert_array_equal(problem.data.values, [[np.nan, 8, 0.5], [7, np.nan, np.nan]])
    for text in ("t,site,u\n1,4,9\n", "t,a,b,c,d,e\n1,,,,,9\n"):
        later = read_data_like({"file": written(tmp_path, text)}, problem, shape=[5])
        np.testing.assert_array_equal(later.values, [[*[np.nan] * 4, 9]])
        assert later.noise_std[0, 4] == 1


@pytest.mark.parametrize(
    ("text", "site_columns", "message"),
    [
        ("t,i,u\n1,0,1\n1,3,1\n", ["i"], "row 3, column 'i': the site is 3, but .* from 0 to 2"),
        ("t,i,u\n1,0.5,1\n", ["i"], "whole number"),
        ("t,i,u\n1,,1\n", ["i"], "whole number"),
        ("t,i,u,v\n1,0,1,2\n", ["i"], "Name it in data.columns"),
        ("t,i,j,u\n1,0,1,2\n", ["i", "j"], "one column for each axis"),
        ("t,i,u\n1,0,1\n", None, "site_columns"),
    ],
)
def test_a_bad_long_table_is_refused(tmp_path, text, site_columns, message):
    with pytest.raises(hj.InputError, match=message):
        load([3], file=written(tmp_path, text), site_columns=site_columns)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", None])
def test_netcdf_with_dates_and_the_time_axis_last(tmp_path, engine):
    dates = pd.date_range("2020-01-01 12:00", periods=3, freq="12h")
    noise = (("x",), [1.0, 2, 3, 4])
    dataset = xr.Dataset({"u": (("y", "x", "when"), PLANE.transpose(1, 2, 0)), "sd": noise}, {"when": dates})
    if engine:
        dataset.to_netcdf(tmp_path / "u.nc", engine=engine)
    clock = {"time_unit": "days", "time_origin": "2020-01-01"}
    data = load([3, 4], file=tmp_path / "u.nc" if engine else dataset, noise_std="sd", **clock).data
    np.testing.assert_array_equal(data.times, TIMES)
    np.testing.assert_array_equal(data.values, PLANE.reshape(3, 12))
    assert data.noise_std[0].tolist() == [1, 2, 3, 4] * 3


def test_an_xarray_serves_as_values_and_a_list_of_readings_as_a_long_table():
    data = hj.Observations(None, xr.DataArray(PLANE.T, {"time": TIMES}, ("j", "i", "time")), 1.0)
    np.testing.assert_array_equal(data.values, PLANE.reshape(3, 12))
    readings = xr.Dataset({"time": ("n", [1.0, 1.0]), "i": ("n", [2, 0]), "u": ("n", [5.0, 6.0])})
    np.testing.assert_array_equal(load([3], file=readings, site_columns="i").data.values, [[6, np.nan, 5]])


def test_bad_arrays_are_refused(tmp_path):
    array = xr.DataArray(PLANE, {"time": TIMES}, ("time", "y", "x"))
    (tmp_path / "cut.nc").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(40))
    for shape, file, message in (
        ([4, 3], array, "3 x 4 sites, but the field has 4 x 3"),
        ([3, 4], array.drop_vars("time"), "holds the times"),
        ([3, 4], xr.Dataset({"u": array, "v": array}), "Name the measured one"),
        ([3, 4], tmp_path / "cut.nc", "not a readable NetCDF"),
    ):
        with pytest.raises(hj.InputError, match=message):
            load(shape, file=file)


def test_the_result_of_a_large_field_has_one_variable_for_all_sensors(tmp_path):
    problem = load([300], file={"t": [1, 1, 2], "i": [3, 299, 3], "u": [0.5, 0.7, 0.9]}, site_columns="i")
    posterior = hj.sample(hj.solve(problem, effort=0.1), times=[1, 2], num_samples=8, seed=0)
    posterior.save(tmp_path / "field.nc")
    found = xr.load_dataset(tmp_path / "field.nc", group="log_likelihood", engine="h5netcdf")
    gaps = posterior.samples[0, :, [0, 0, 1], [3, 299, 3]].numpy() - [0.5, 0.7, 0.9]
    np.testing.assert_allclose(found["measured"].values.reshape(8, 3), -(gaps**2 + np.log(2 * np.pi)) / 2, rtol=1e-5)
    assert found["measurement_site"].values.tolist() == [3, 299, 3]
    assert hj.load_result(tmp_path / "field.nc").samples.equal(posterior.samples)
