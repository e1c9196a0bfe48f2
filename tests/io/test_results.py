import csv
import dataclasses
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from hjsampler import HJWarning, InputError, Posterior, load_result
from hjsampler.io import results
from hjsampler.io.results import check_result_path
from hjsampler.model.clock import Clock

DATA = Path(__file__).parents[1] / "data"
BOTH = pytest.mark.parametrize("suffix", [".npz", ".nc"])


def numbered():
    """The result that the files in `data` hold."""
    values = {
        "times": [0, 0.25, 1],
        "y_obs": [[0.5, np.nan], [1, 2]],
        "obs_noise": [0.1, 0],
        "ess": [0.9, 0.8],
        "log_evidence": [-1.5, -2.5],
        "outside_support": [0, 0.125],
    }
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    return Posterior(torch.arange(96.0).view(2, 8, 3, 2), t_obs=1.0, names=("höhe", "v/s"), **tensors)


def with_parameters():
    """What format 2 added."""
    values = {"r_hat": [[1, 1.5], [1, 1.5]], "log_evidence_error": [0.25, 0.25], "impossible": [0.5, 0.5]}
    tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    draws = torch.arange(16.0).double().view(2, 8)
    return dataclasses.replace(
        numbered(), subjects=("a", "=b"), parameters={"k": draws, "y": draws[:1].expand(2, 8)}, **tensors
    )


def with_forecast():
    """What format 3 added."""
    return dataclasses.replace(
        with_parameters(),
        doubts=("=Die Höhe is in doubt.", "So is the rest."),
        defined_names=("Rt",),
        defined=-torch.arange(48.0).view(2, 8, 3, 1),
        predicted_names=("höhe", "in bed", "@c"),
        predicted=torch.arange(144.0).view(2, 8, 3, 3) / 2,
        forecast_start=torch.tensor([0.25, 0.0], dtype=torch.float64),
        show=("Rt", "v/s"),
        clock=Clock.from_spec("days", "2021-03-27"),
    )


def normal(draws=400, dtype=torch.float32, **changes):
    return dataclasses.replace(numbered(), samples=torch.randn(2, draws, 3, 2, dtype=dtype), **changes)


def assert_same(loaded, saved):
    for field in dataclasses.fields(Posterior):
        first, second = getattr(loaded, field.name), getattr(saved, field.name)
        if isinstance(second, tuple | Clock):
            assert first == second
        else:
            torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


@BOTH
@pytest.mark.parametrize(("draws", "dtype"), [(1, torch.float32), (101, torch.float64), (400, torch.float32)])
def test_round_trip(tmp_path, suffix, draws, dtype):
    saved, path = normal(draws, dtype, ess=None), tmp_path / "new földer [1]" / f"a=b{suffix.upper()}"
    saved.save(path)
    assert_same(load_result(path), saved)
    assert list(path.parent.iterdir()) == [path]


@BOTH
def test_files_of_every_format_still_open(suffix):
    assert_same(load_result(DATA / f"result_format1{suffix}"), numbered())
    assert_same(load_result(DATA / f"result_format2{suffix}"), with_parameters())
    with pytest.warns(HJWarning, match="in doubt|the rest") as caught:
        assert_same(load_result(DATA / f"result_format3{suffix}"), with_forecast())
    assert tuple(str(each.message) for each in caught) == with_forecast().doubts


@BOTH
@pytest.mark.filterwarnings("ignore::hjsampler.HJWarning")
def test_definitions_forecasts_and_doubts_are_kept_whatever_the_parameters_are_called(tmp_path, suffix):
    names = ("defined", "definition", "predicted", "defined_", "a/b")
    saved = dataclasses.replace(with_forecast(), parameters={name: torch.randn(2, 8).double() for name in names})
    saved = dataclasses.replace(saved, r_hat=None)
    saved.save(tmp_path / f"r{suffix}")
    assert_same(load_result(tmp_path / f"r{suffix}"), saved)


def test_npz_opens_with_numpy_alone(tmp_path):
    numbered().save(tmp_path / "r.npz")
    with np.load(tmp_path / "r.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert [arrays[name].shape for name in ("samples", "times", "y_obs")] == [(2, 8, 3, 2), (3,), (2, 2)]
    assert arrays["format_version"] == 3 and arrays["names"].tolist() == ["höhe", "v/s"]


def test_npz_makes_no_second_copy(tmp_path):
    large = dataclasses.replace(numbered(), samples=torch.zeros(2, 2_000_000, 3, 2))
    tracemalloc.start()
    large.save(tmp_path / "r.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.samples.nbytes / 50


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_summarises_the_netcdf_file(tmp_path):
    import arviz as az

    saved = normal()
    saved.save(tmp_path / "r.nc")
    data = az.from_netcdf(tmp_path / "r.nc")
    table = az.summary(data, round_to="none")
    assert table.loc["y[1, 0.25, höhe]", "mean"] == pytest.approx(saved.samples[1, :, 1, 0].mean().item(), abs=1e-6)
    assert len(table) == 12 and (table["r_hat"] < 1.05).all()
    assert data.posterior.attrs["format_version"] == 3
    assert data.observed_data["y_obs"].sel(observation=1, coordinate="v/s") == 2


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_is_a_tidy_summary(tmp_path):
    numbered().save(tmp_path / "r.csv")
    rows = read_csv(tmp_path / "r.csv")
    assert len(rows) == 12
    assert [rows[3][key] for key in ("observation", "time", "coordinate", "format_version")] == [
        "0",
        "0.25",
        "v/s",
        "3",
    ]
    assert float(rows[3]["mean"]) == 24 and float(rows[3]["sd"]) == pytest.approx(6 * 6**0.5)


def test_csv_tells_the_kinds_apart_and_has_the_dates_and_the_doubts(tmp_path):
    with_forecast().save(tmp_path / "r.csv")
    rows = read_csv(tmp_path / "r.csv")
    assert [row["doubts"] for row in rows if row["doubts"]] == ["'=Die Höhe is in doubt. So is the rest."]
    means = {(row["kind"], row["coordinate"]): float(row["mean"]) for row in rows if row["date"] == "2021-03-28"}
    assert (means["coordinate", "höhe"], means["predicted", "höhe"], means["definition", "Rt"]) == (73, 54.75, -36.5)
    assert ("predicted", "'@c") in means and rows[2]["date"] == "2021-03-27 06:00:00"
    assert {row["coordinate"] for row in rows if row["kind"] == "parameter"} == {"k", "y"}


@given(st.text("=+-@ ,\"'aé(", min_size=1, max_size=6))
def test_no_name_becomes_a_formula(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    dataclasses.replace(numbered(), names=(name, "other")).save(path)
    cell = read_csv(path)[0]["coordinate"]
    assert cell in (name, f"'{name}") and not cell.lstrip().startswith(tuple("=+-@"))


@BOTH
def test_one_flipped_bit_in_the_draws_is_noticed(tmp_path, suffix):
    posterior, path = normal(), tmp_path / f"flipped{suffix}"
    posterior.save(path)
    content = bytearray(path.read_bytes())
    content[content.index(posterior.samples[0, 0, 0, 0].numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_result(path)


@BOTH
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.99])
def test_truncated_files_are_refused_by_name(tmp_path, suffix, share):
    content, path = (DATA / f"result_format1{suffix}").read_bytes(), tmp_path / f"cut{suffix}"
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=f"cut{suffix}.*truncated"):
        load_result(path)


@BOTH
def test_newer_files_are_refused(tmp_path, monkeypatch, suffix):
    with monkeypatch.context() as patch:
        patch.setattr(results, "FORMAT_VERSION", 4)
        numbered().save(tmp_path / f"new{suffix}")
    with pytest.raises(InputError, match=f"new{suffix} has the newer format 4"):
        load_result(tmp_path / f"new{suffix}")


def test_foreign_files_are_refused(tmp_path):
    with np.load(DATA / "result_format1.npz") as file:
        ours = dict(file)
    np.savez(tmp_path / "other.npz", x=[1])
    np.savez(tmp_path / "pickled.npz", **{**ours, "names": np.array([{}, {}])})
    np.savez(tmp_path / "uneven.npz", **{**ours, "times": [0.0]})
    xr.Dataset({"x": ("n", [1])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name}.*not a result of hjsampler"):
            load_result(path)
    for name, message in (("absent.npz", "does not exist"), ("summary.csv", "only .npz and .nc")):
        with pytest.raises(InputError, match=message):
            load_result(tmp_path / name)


def test_bad_paths_are_refused_before_any_work(tmp_path):
    (tmp_path / "folder.npz").mkdir()
    (tmp_path / "file").touch()
    for name, message in (("r.txt", "must end in"), ("folder.npz", "is a folder"), ("file/r.nc", "Cannot write")):
        with pytest.raises(InputError, match=message):
            check_result_path(tmp_path / name)
