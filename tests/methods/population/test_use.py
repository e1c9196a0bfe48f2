"""What a user does with a population: state it, save it, forecast from it, and look at it."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

import hjsampler as hj
from hjsampler.cli.sample import main
from hjsampler.errors import HJNotice
from hjsampler.fitting.mixing import Mixing
from hjsampler.io.problems import read_experiment
from hjsampler.methods.population.chains import Chains
from hjsampler.methods.population.run import Run

EFFECTS = {"k": "lognormal(log(k_pop) + log(WT / 70), 0.3)"}


def sections(count=3, **changes):
    times, weights = np.tile([0.0, 1, 3], count), np.repeat(np.linspace(50, 90, count), 3)
    values = np.where(times > 0, 10 * np.exp(-0.4 * weights / 70 * times), np.nan)
    data = {"times": times, "values": values, "series": np.repeat([f"s{k}" for k in range(count)], 3)}
    data |= {"likelihood": "normal(x, 0.3)", "inputs": {"WT": weights}, "doses": {"amounts": 10.0 * (times == 0)}}
    stated = {"names": ["x"], "process": {"drift": {"x": "-k * x"}}, "start": {}, "per_subject": EFFECTS}
    return stated | {"parameters": {"k_pop": "lognormal(-1, 0.5)"}, "data": data | changes.pop("data", {})} | changes


@cache
def solved():
    return hj.solve(hj.load_problem(sections()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"series": None, "inputs": {"WT": [70] * 9}}}, "per_subject needs data with subjects"),
        ({"per_subject": {"k": "normal(a, k_pop)", "a": "normal(k, WT)"}}, "per_subject holds a circle: . uses . uses"),
        ({"data": {"inputs": {"WT": [70, 70, 70, 60, 60, 61, 50, 50, 50]}}}, "'WT', which changes within subject 's1'"),
        ({"data": {"inputs": {"WT": np.repeat([70, 60, -1], 3)}}}, "per_subject.k: .* subject 's2', who has WT = -1"),
        ({"per_subject": {"k": "normal(k_pop * WT, x)"}}, "per_subject.k may use .* not the state"),
        ({"per_subject": {"k": "2 * k_pop"}}, "per_subject.k must be a distribution"),
        ({"per_subject": ["k"]}, "per_subject must map names"),
        ({"per_subject": EFFECTS | {"spare": "normal(0, 1)"}}, "'spare' has a prior, but no formula uses it"),
        ({"per_subject": {"k": "poisson(a)", "a": "gamma(k_pop, WT)"}}, "cannot depend on the continuous effect 'a'"),
        ({"parameters": {"k_pop": 1, "k": 1}}, "'k' is both in parameters and in per_subject"),
        ({"parameters": {"k_pop": "lognormal(k, 1)"}}, "parameters.k_pop uses 'k', which differs between subjects"),
    ],
)
def test_a_wrong_statement_is_refused_by_name(changes, message):
    with pytest.raises(hj.InputError, match=message):
        hj.load_problem(sections(**changes))


def test_data_that_no_effect_can_explain_are_named():
    problem = hj.load_problem(sections(data={"likelihood": "uniform(x + 20, x + 21)"}))
    with pytest.raises(hj.HJError, match="s0"):
        hj.solve(problem)


def test_what_does_not_take_a_population_says_so():
    with pytest.raises(hj.InputError, match=r"does not take per_subject\. What fits: population"):
        hj.solve(solved().problem, "particles")
    with pytest.raises(hj.InputError, match="evaluate does not take per_subject"):
        hj.evaluate(solved())


@pytest.mark.parametrize("suffix", ["npz", "nc"])
def test_a_saved_fit_gives_the_same_draws_and_files_hold_each_subject(suffix, tmp_path):
    hj.save(solved(), tmp_path / "fit.ckpt")
    first, second = (hj.sample(each, seed=1, num_samples=200) for each in (solved(), hj.load(tmp_path / "fit.ckpt")))
    first.save(tmp_path / f"draws.{suffix}")
    for other in (second, hj.load_result(tmp_path / f"draws.{suffix}")):
        assert other.subjects == ("s0", "s1", "s2") and list(other.parameters) == ["k_pop", "k"]
        torch.testing.assert_close((other.samples, other.parameters), (first.samples, first.parameters))
    assert first.parameters["k"].mean(1).tolist() == pytest.approx([0.4 * 50 / 70, 0.4, 0.4 * 90 / 70], rel=0.03)
    with pytest.raises(hj.InputError, match="per_subject"):
        hj.load(
            tmp_path / "fit.ckpt", hj.load_problem(sections(per_subject={"k": EFFECTS["k"].replace("0.3", "0.30001")}))
        )


def test_a_forecast_may_name_a_new_subject():
    table = {"id": ["s0", "new", "new"], "time": [5, 1, 5], "WT": [50, 140, 140], "AMT": [0, 20, 0]}
    with pytest.warns(HJNotice, match="drawn from the population: 'new'"):
        posterior = hj.sample(solved(), forecast=table, times=[5], seed=0)
    k, x = posterior.parameters["k"], posterior.samples[:, :, 0, 0].double()
    assert posterior.subjects == ("s0", "s1", "s2", "new") and posterior.predicted.shape[0] == 4
    torch.testing.assert_close(
        x[[0, 3]], torch.stack([10 * (-5 * k[0]).exp(), 20 * (-4 * k[3]).exp()]), rtol=1e-5, atol=0
    )
    sd, mean = torch.std_mean((k[3] / posterior.parameters["k_pop"][3]).log())
    assert (float(mean), float(sd)) == pytest.approx((math.log(2), 0.3), abs=0.02)
    with pytest.raises(hj.InputError, match="'WT'"):
        hj.sample(solved(), forecast={key: column for key, column in table.items() if key != "WT"})


def test_a_lag_may_be_an_effect_with_nothing_else_unknown():
    """Only the lag `d` is uncertain, so the measurement 10 exp(-0.4 (1 - d)) at t = 1 tells it."""
    data = {"values": [np.nan, 10 * math.exp(-0.2), np.nan], "lag": {"x": "d"}, "inputs": None}
    data |= {"likelihood": "lognormal(log(x), 0.02)"}
    problem = hj.load_problem(sections(1, data=data, parameters={"k": 0.4}, per_subject={"d": "uniform(0, 2)"}))
    posterior = hj.sample(hj.solve(problem), seed=0)
    sd, mean = torch.std_mean(posterior.parameters["d"])
    assert (float(mean), float(sd)) == pytest.approx((0.5, 0.05), abs=0.006) and not posterior.doubts


def test_weights_catch_chains_that_are_wrong(monkeypatch):
    """Chains that count the likelihood too little mix well, and agree with each other."""
    sweep = Chains.sweep

    def flattened(chains):
        power, chains.power = chains.power, 1e-3 * chains.power
        sweep(chains)
        chains.power = power

    monkeypatch.setattr(Chains, "sweep", flattened)
    with pytest.warns(hj.HJWarning, match="Importance sampling puts 'k_pop'"):
        hj.solve(hj.load_problem(sections(parameters={"k_pop": "lognormal(0.5, 0.5)"})))


def test_under_a_particle_filter_a_shift_of_one_sd_is_said(monkeypatch):
    draws = Run.draws

    def shifted(run):
        u, x = draws(run)
        return u + 1.1 * u.std(0), x

    monkeypatch.setattr(Run, "draws", shifted)
    process = {"drift": {"x": "-k * x"}, "sigma": {"x": "0.02 * x"}}
    with pytest.warns(hj.HJWarning, match="Importance sampling puts 'k_pop'"):
        hj.solve(hj.load_problem(sections(2, process=process)))


def test_mixing_sees_slow_chains_and_a_shared_drift():
    draws = torch.randn(200, 400, 3, dtype=torch.float64)
    for sweep in range(1, len(draws)):
        draws[sweep, :, 0] = 0.8 * draws[sweep - 1, :, 0] + 0.6 * draws[sweep, :, 0]
    draws[..., 2] += torch.linspace(0, 0.6, len(draws))[:, None]
    mixed = Mixing.of(draws)
    assert mixed.sizes[:2].tolist() == pytest.approx([80_000 / 9, 80_000], rel=0.25)
    assert (mixed.drift > 0).tolist() == [False, False, True]


def test_shrinkage_is_one_minus_the_share_of_the_spread_that_the_means_keep():
    posterior = hj.sample(solved(), times=[1], seed=0)
    expected = posterior.parameters["k_pop"] * torch.tensor([[50], [70], [90]]) / 70
    z = 0.6 * torch.tensor([[1], [-1], [1]]) + 0.8 * torch.randn(expected.shape)
    made_up = replace(posterior, parameters=posterior.parameters | {"k": expected * (0.3 * z).exp()})
    assert made_up.shrinkage() == pytest.approx({"k": 0.4}, abs=0.03)


def test_pages_hold_every_subject():
    posterior = hj.sample(hj.solve(hj.load_problem(sections(22))), times=[0, 1, 2, 3], num_samples=100, seed=0)
    assert [ax.get_title("left") for ax in posterior.plot_subjects(page=1).axes] == ["Subject s20", "Subject s21"]
    assert [ax.get_xlabel() for ax in posterior.plot_effects().axes] == ["WT"]


def test_theophylline(tmp_path, capsys):
    """The means and sds are those of long chains on the closed form of the concentration."""
    assert main(["experiment=theophylline", f"out={tmp_path}/fit.npz", "times=[0,1,12,24]"]) == 0
    posterior, names = hj.load_result(tmp_path / "fit.npz"), read_experiment("theophylline")["parameters"]
    exact = [(1.61, 0.32), (2.76, 0.26), (31.7, 1.8), (0.651, 0.155), (0.291, 0.075), (0.167, 0.049), (0.705, 0.051)]
    for name, (mean, sd) in zip(names, exact, strict=True):
        assert float(posterior.parameters[name][0].mean()) == pytest.approx(mean, abs=0.15 * sd)
        assert float(posterior.parameters[name][0].std()) == pytest.approx(sd, rel=0.1)
    assert "shrinkage" in capsys.readouterr().out and not posterior.doubts
    assert {path.stem for path in tmp_path.glob("*.png")} == {"fit", "fit-parameters", "fit-vpc", "fit-effects"}
