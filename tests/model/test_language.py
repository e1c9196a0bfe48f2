"""Definitions, mappings by coordinate, reactions, steps and events, as a problem reads them."""

import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj
from hjsampler.errors import HJNotice
from hjsampler.model.fingerprint import check_same, fingerprint
from hjsampler.model.spec import build_problem, describe

Y = torch.tensor([[3.0, 2.0, 5.0]], dtype=torch.float64)


def model(process, **changes):
    return hj.load_problem({"names": ["A", "B", "C"], "process": process, "start": {}, "t_span": [0, 1]} | changes)


def covariance(problem):
    sigma = problem.sde.sigma(Y, 0.0)[0]
    return (problem.sde.eps * sigma @ sigma.T).numpy()


def test_definitions_serve_every_formula_in_any_order():
    problem = model(
        {"drift": {"B": "-flux"}, "sigma": {"A": "half"}, "step": "half / 4"},
        define={"flux": "rate * A * u", "rate": "2 * half * k", "half": 0.5},
        parameters={"k": "lognormal(half, 1)", "known": "4 * half"},
        start={"A": "known + half"},
        events=[{"at": "half", "set": {"C": "flux"}}],
        data={"times": [0, 1], "values": [1, 2], "inputs": {"u": [7, 9]}, "likelihood": "normal(flux, half)"},
        show="flux",
    )
    assert float(problem.parameters["k"].loc) == 0.5
    problem = problem.with_parameters({"k": 3})
    assert problem.sde.drift(Y, 0.0).tolist() == [[0, -63, 0]]
    assert problem.definitions(Y, 1.0).tolist() == [[81, 3, 0.5]]
    assert problem.definitions(Y, 1.0, {"u": torch.tensor(1.0)}).tolist() == [[9, 3, 0.5]]
    assert (problem.defined_names, problem.show, problem.process.step) == (("flux", "rate", "half"), ("flux",), 0.125)
    assert problem.prior.sample(1).tolist() == [[2.5, 0, 0]]
    assert float(problem.measurements[1].log_likelihood(Y)) == pytest.approx(stats.norm.logpdf(2, 81, 0.5))


def test_a_definition_on_a_ring_has_no_single_value():
    process = {"drift": "pull - y[i]", "dim": 3}
    problem = model(process, define={"pull": "gain * y[i+1]", "gain": 2})
    assert (problem.sde.drift(Y, 0.0).tolist(), problem.defined_names) == ([[1, 8, 1]], ("gain",))


@pytest.mark.parametrize(
    ("sigma", "matrix"),
    [
        ({"B": 2}, [[0], [2], [0]]),
        ({"C": "C", "A": "A", "B": 1}, np.diag([3, 1, 5])),
        ({"A": "B", "B": "A", "C": 1}, np.diag([2, 3, 1])),
        ({"A": ["B"], "B": ["-B"], "C": 4}, [[2, 0], [-2, 0], [0, 4]]),
    ],
)
def test_a_formula_is_a_noise_of_its_own_and_a_list_is_a_row(sigma, matrix):
    problem = model({"sigma": sigma})
    np.testing.assert_allclose(covariance(problem), np.array(matrix) @ np.array(matrix).T)
    np.testing.assert_allclose(covariance(build_problem(describe(problem))), covariance(problem))


def test_noise_that_reads_another_coordinate_by_way_of_a_definition_is_not_diagonal():
    assert not model({"sigma": {"A": "sd", "B": 1, "C": 1}}, define={"sd": "2 * B"}).sde.diagonal


def test_eps_follows_from_the_noise():
    reactions = {"A -> B": "A"}
    assert model({"drift": {"A": "-A"}}).process.is_deterministic
    assert model({"reactions": reactions}).process.is_deterministic
    assert model({"reactions": reactions, "noise": "diffusion"}).sde.eps == 1
    np.testing.assert_allclose(covariance(model({"drift": {"A": "-A"}, "eps": 2})), 2 * np.eye(3))


sides = st.lists(st.integers(0, 3), min_size=3, max_size=3)


@given(st.lists(st.tuples(sides, sides).filter(lambda pair: pair[0] != pair[1]), min_size=1, max_size=4, unique_by=str))
def test_reactions_give_the_moments_of_their_jumps(pairs):
    def side(counts):
        return " + ".join(
            f"{n}{' ' * (n % 2)}{name}".removeprefix("1") for n, name in zip(counts, "ABC", strict=True) if n
        )

    reactions = {f"{side(left)} -> {side(right)}": f"{j + 1} * A" for j, (left, right) in enumerate(pairs)}
    changes, rates = np.diff(pairs, axis=1)[:, 0], 3.0 * np.arange(1, len(pairs) + 1)
    problem = model({"reactions": reactions, "noise": "diffusion", "drift": {"C": 1}, "sigma": {"B": 2}})
    for each in (problem, build_problem(describe(problem))):
        np.testing.assert_allclose(each.sde.drift(Y, 0.0)[0], rates @ changes + [0, 0, 1])
        np.testing.assert_allclose(covariance(each), changes.T * rates @ changes + np.diag([0, 4, 0]), atol=1e-12)
    counted = build_problem(describe(model({"reactions": reactions, "noise": "counts"}))).process
    np.testing.assert_array_equal(counted.jumps, changes)
    np.testing.assert_allclose(counted.rates(Y, 0.0)[0], rates * (Y.numpy() + changes >= 0).all(1))


def test_a_known_parameter_may_be_a_number_in_a_reaction():
    problem = model({"reactions": {"A -> r B + 2*C": 1}}, parameters={"r": "1.4 / 0.35"})
    assert build_problem(describe(problem)).sde.drift(Y, 0.0)[0].tolist() == pytest.approx([-1, 4, 2])


def test_linear_reactions_are_solved_exactly_unless_they_are_stepped():
    process = {"reactions": {"A -> B": "2 * A", "-> A": 1}, "sigma": {"A": 1}}
    assert isinstance(model(process).process, hj.LinearSDE)
    assert not isinstance(model(process | {"step": 0.1}).process, hj.LinearSDE)


def test_a_problem_in_formulas_can_be_pickled():
    problem = model(
        {"drift": {"A": "k * t - pull"}},
        define={"pull": "t * A"},
        parameters={"k": "normal(m, 1)", "m": "normal(0, 1)"},
        start={"A": "gamma(2, 1)"},
    )
    torch.testing.assert_close(pickle.loads(pickle.dumps(problem)).sde.drift(Y, 0.5), problem.sde.drift(Y, 0.5))


def test_counts_keep_what_moves_between_their_jumps():
    process = {"reactions": {"A -> B": "exp(C) * A"}, "noise": "counts", "sigma": {"C": "s"}, "step": "1/7"}
    counted = build_problem(describe(model(process, parameters={"s": 0.25}))).process
    assert (counted.step, counted.flow.eps) == (1 / 7, 1)
    assert counted.flow.sigma(Y, 0.0).flatten().tolist() == [0, 0, 0.25]


def test_deaths_from_a_poisson_start_have_their_exact_posterior():
    """Of those who start, the dead are Poisson, whatever the number of survivors."""
    data = hj.Observations([1], [4], likelihood="binomial(A, 1)")
    process = {"reactions": {"A -> B": "A"}, "noise": "counts"}
    problem = hj.Problem(process, hj.Start(A="poisson(6)", C="10 - A"), (0, 1), data, ["A", "B", "C"])
    posterior = hj.sample(hj.solve(problem), times=[0], num_samples=8000)
    first = posterior.samples[0, :, 0]
    dead = 6 * (1 - math.exp(-1))
    assert (float(first[:, 0].mean()), float(first[:, 0].var())) == pytest.approx((4 + dead, dead), rel=0.05)
    assert (first[:, 0] + first[:, 2] == 10).all()


def test_events_take_dates_and_durations():
    frame = pd.DataFrame({"A": [1, 2]}, pd.to_datetime(["2020-03-01", "2020-04-01"]))
    data = hj.Observations(None, frame, 1, time_unit="days")
    rule = {"at": ["2020-03-23", datetime.date(2020, 3, 3), "2 + 3"], "set": {"A": 1}}
    repeated = {"at": pd.DatetimeIndex(["2020-03-02"]), "every": pd.Timedelta("36h"), "until": "2020-03-09"}
    problem = model({"drift": {}}, data=data, t_span=[0, 31], events=[rule, rule | repeated])
    first, second = build_problem(describe(problem)).events.rules
    times = [[term.constant for term in each.terms] for each in (first.at, second.at, second.every, second.until)]
    assert times == [[22, 2, 5], [1], [1.5], [8]]
    with pytest.warns(HJNotice, match="before the start"):
        model({"drift": {}}, events=[{"at": -1, "set": {"A": 1}}])


def event(**keys):
    return {"events": [{"at": 0.5, "set": {"A": 1}} | keys]}


@pytest.mark.parametrize(
    "other",
    [
        event(at=0.6),
        event(set={"B": 1}),
        event(set={"A": 2}),
        event(every=0.1),
        {},
        event() | {"start": {"A": 1}},
        event() | {"inputs": hj.InputTable([0], {"u": [1]})},
    ],
)
def test_a_checkpoint_notices_another_schedule(other):
    trained = fingerprint(model({"drift": {}}, **event()))
    check_same(model({"drift": {}}, **event()), trained)
    with pytest.raises(hj.InputError, match="differs"):
        check_same(model({"drift": {}}, **other), trained)


COUNTS = {"reactions": {"A -> B": "A"}, "noise": "counts"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"define": {"a": "b", "b": "a"}}, "define holds a circle: . uses . uses ."),
        ({"define": {"a": "D"}}, "define.a: Unknown name 'D'"),
        ({"define": {"A": "1"}}, "define.A: 'A' is both"),
        ({"show": ["Rt"]}, "name in show 'Rt'"),
        ({"process": {"drift": {"D": 1}}}, "coordinate in process.drift 'D'"),
        ({"process": {"drift": {"B": "A +"}}}, "process.drift.B: Expected"),
        ({"process": {"drift": {"A": 1}}, "names": None}, "needs names"),
        ({"process": {"sigma": {"B": "D"}}}, "process.sigma.B: Unknown name"),
        ({"process": {"sigma": {"A": [1, 2], "B": [1]}}}, "process.sigma.B has 1 entries"),
        ({"process": {"reactions": {"A -> D": 1}}}, r"reactions\['A -> D'\]: 'D'"),
        ({"process": {"reactions": {"A <-> B": 1}}}, "exactly one arrow"),
        ({"process": {"reactions": {"A B -> C": 1}}}, r"Put \+ between"),
        ({"process": {"reactions": {"A -> A": 1}}}, "changes nothing"),
        ({"process": {"reactions": {"A ->": -1}}}, "rate is negative"),
        ({"process": {"reactions": {f"-> {n} A": 1 for n in range(1, 1002)}}}, "limit is 1,000"),
        ({"process": {"drift": {}, "noise": "diffusion"}}, "there are none"),
        ({"process": COUNTS | {"noise": "poisson"}}, "process.noise 'poisson'"),
        ({"process": COUNTS | {"reactions": {"A -> 0.5 B": 1}}}, "must be whole"),
        ({"process": COUNTS | {"reactions": {"A + B -> C": 1}, "step": 1}}, "takes away more than one"),
        ({"process": COUNTS | {"eps": 0.1}}, "does not scale counts"),
        ({"process": COUNTS, "start": {"A": 2.5}}, "'A' is a count, but it can start at 2.5"),
        ({"process": {"drift": {}, "step": "A"}}, "process.step may hold only"),
        ({"process": {"drift": {}, "step": 0}}, "process.step must be positive"),
        ({"process": {"drift": {}, "step": 1e-9}}, "limit is 10,000,000"),
        ({"prior": {"mean": [0, 0, 0], "std": 1}}, "Keep one"),
        (event(at="2020-03-23"), r"events\[0\].at is a date"),
        (event(at="23/03/2020"), "looks like a date"),
        (event(at="t + 1"), "cannot hold the time"),
        (event(at="A"), "not the state"),
        (event(every=0), "every must be positive"),
        (event(every=1e-9), "limit is 1,000,000"),
        (event(every=1, until=0.2), "before its first time"),
        (event(set={"D": 1}), r"events\[0\].set 'D'"),
        (
            {"t_span": None, "data": {"times": [1, 2], "values": [1, 2], "likelihood": "poisson(A)", "reset": "A"}},
            "give t_span",
        ),
    ],
)
def test_a_mistake_is_refused_with_its_key(changes, message):
    changes = {"process": {"drift": {}}} | changes
    with pytest.raises(hj.InputError, match=message):
        model(changes.pop("process"), **changes)


def test_a_problem_with_its_parameters_fixed_keeps_the_columns_of_its_noise():
    process = {"drift": ["0", "0"], "sigma": {"x": ["k * x"], "v": ["-k * x"]}, "step": 1}
    sections = {"names": ["x", "v"], "process": process, "start": {"x": 1}, "t_span": [0, 1]}
    problem = hj.load_problem(sections | {"parameters": {"k": "lognormal(0, 1)"}}).with_parameters({"k": 0.5})
    assert hj.simulate(problem, 4000, [1]).std(0).flatten().tolist() == pytest.approx([0.5, 0.5], rel=0.05)
