"""Each model of a batch meets its own breaks, inputs and events, in the stated order."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from strict_device import DEVICE, strict

import hjsampler as hj
from hjsampler.solvers.batch import Models, Resolution
from hjsampler.solvers.forecast import carry_on
from hjsampler.solvers.timetable import Timetable

LIKE = torch.empty(0, dtype=torch.float64)


def problem_of(drift, end=10, step=None, **sections):
    process = {"drift": {"x": drift}} | ({"step": step} if step else {})
    return hj.load_problem({"names": ["x"], "process": process, "start": {}, "t_span": [0, end], **sections})


def paths(problem, times, recurring=False, like=LIKE, **parameters):
    parameters = {name: torch.as_tensor(value, dtype=torch.float64) for name, value in parameters.items()}
    subjects = torch.zeros(len(next(iter(parameters.values()))), dtype=int) if parameters else None
    subjects = torch.arange(len(problem.subjects or [None])) if subjects is None else subjects
    table = Timetable(problem, problem.end, times)
    return Models(table, subjects, parameters, like, Resolution(), recurring).paths()[..., 0]


def rows(times, **more):
    return {"times": times, "values": [0.0] * len(times), "noise_std": 1, **more}


@pytest.mark.parametrize("recurring", [False, True])
@pytest.mark.parametrize(
    ("drift", "area"),
    [
        ("step(t - a) * step(a + 1e-3 - t)", lambda a: 1e-3 + 0 * a),
        ("abs(t - a) < 1e-3", lambda a: 2e-3 + 0 * a),
        ("exp(-((t - a) / 1e-3)^2)", lambda a: 1e-3 * math.sqrt(math.pi) + 0 * a),
        ("mod(t, a) < 1e-3", lambda a: 1e-3 * (10 / a).ceil()),
        ("cos(2 * pi * (t - a) / 10) > cos(2e-4 * pi)", lambda a: 2e-3 + 0 * a),
    ],
)
def test_each_candidate_has_its_own_short_pulses(drift, area, recurring):
    a = 0.31 + 9 * torch.rand(600, dtype=torch.float64)
    found = paths(problem_of(drift, parameters={"a": "uniform(0.3, 9.5)"}), [10], recurring, a=a)
    torch.testing.assert_close(found[:, 0], area(a), rtol=1e-4, atol=0)


def test_each_subject_has_its_own_pulse():
    data = rows([0, 9] * 3, series=list("aabbcc"), inputs={"onset": [1, 1, 4.5, 4.5, 7.25, 7.25]})
    found = paths(problem_of("10 * step(t - onset) * step(onset + 0.1 - t)", data=data), [4.55, 10])
    torch.testing.assert_close(found, torch.tensor([[1, 1], [0.5, 1], [0, 1]]).double())


def test_a_kept_time_and_a_measurement_come_before_the_events_at_their_time():
    events = [{"at": 0.1, "every": 0.1, "until": 0.3, "set": {"x": "x + 1"}}, {"at": 0.3, "set": {"x": "10 * x"}}]
    # The third repeat is at 0.30000000000000004 in floating point.
    assert paths(problem_of("0", 1, events=events), [0.1, 0.15, 0.3, 0.31]).tolist() == [[0, 1, 2, 30]]
    problem = problem_of("1", 3, data=rows([1, 2, 2.5], reset=["x"]) | {"values": [1, math.nan, 0.5]})
    torch.testing.assert_close(paths(problem, [1, 2, 2.25, 3]), torch.tensor([[1, 1, 0.25, 0.5]]).double())
    posterior = hj.sample(hj.solve(problem), times=[3], num_samples=2)
    assert float(posterior.log_evidence) == pytest.approx(-math.log(2 * math.pi))


@given(st.floats(0, 3), st.floats(0.1, 1.5), st.sampled_from([0, 4, 40]), st.integers(0, 4), st.booleans())
def test_doses_add_up_as_their_closed_forms_do(lag, share, rate, additional, recurring):
    doses = {"amounts": [10, 0], "rates": rate, "intervals": 1.5, "additional": additional}
    data = rows([0.5, 10], doses=doses, lag={"x": "lag"}, bioavailability={"x": "F"})
    problem = problem_of("-0.7 * x", data=data, parameters={"lag": "uniform(0, 3)", "F": "uniform(0, 2)"})
    t = torch.tensor([0.77, 2.13, 5.01, 9.99], dtype=torch.float64)
    since = t[:, None] - 0.5 - lag - 1.5 * torch.arange(additional + 1)
    if rate:
        stopped = (since - 10 * share / rate).clamp(min=0)
        exact = rate / 0.7 * ((-0.7 * stopped).exp() - (-0.7 * since.clamp(min=0)).exp())
    else:
        exact = 10 * share * (-0.7 * since).exp() * (since > 1e-12)
    found = paths(problem, t.tolist(), recurring, lag=[lag, 1], F=[share, 1])[0]
    torch.testing.assert_close(found, exact.sum(1), rtol=1e-5, atol=1e-9)


def test_a_clearing_row_restores_the_start_and_ends_earlier_doses():
    doses = {"amounts": [100, 1, 0, 0], "rates": [1, 0, 0, 0], "intervals": 1, "additional": [0, 9, 0, 0]}
    problem = problem_of("0", start={"x": 5}, data=rows([0, 0, 2.5, 9], doses=doses | {"clears": [0, 0, 1, 0]}))
    torch.testing.assert_close(paths(problem, [2.5, 2.6, 9]), torch.tensor([[10.5, 5, 5]]).double())
    with pytest.raises(hj.InputError, match="start must be known"):
        problem_of("0", start={"x": "normal(5, 1)"}, data=rows([0, 1], doses={"amounts": 0, "clears": [0, 1]}))


def test_a_candidate_with_a_negative_lag_is_lost_alone():
    data = rows([0, 5], doses={"amounts": [1, 0]}, lag={"x": "lag"})
    found = paths(problem_of("0", data=data, parameters={"lag": "normal(1, 1)"}), [5], lag=[1, -1, 6])[:, 0]
    torch.testing.assert_close(found, torch.tensor([1, math.nan, 0]).double(), equal_nan=True)


@pytest.mark.parametrize("recurring", [False, True])
def test_each_gap_gets_the_fewest_equal_steps_and_kept_times_add_none(recurring):
    problem = problem_of("1 + x", 2, 0.3, data=rows([0.9, 1.3]))
    at_rows = 1.3**3 - 1, 1.3**3 * 1.2**2 - 1
    expected = [0.3, at_rows[0], 1.3**3 * 1.2 - 1, at_rows[1], (at_rows[1] + 1) * (1 + 0.7 / 3) ** 3 - 1]
    assert paths(problem, [0.45, 0.9, 1.1, 1.3, 2], recurring)[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("recurring", [False, True])
@pytest.mark.parametrize(
    ("interpolate", "step", "total"), [("hold", None, 2 + 3 * 3), ("linear", None, 4 + 3 * 1.5), ("linear", 1, 3 + 6)]
)
def test_a_table_of_inputs(interpolate, step, total, recurring):
    inputs = {"times": [0, 2, 5], "columns": {"u": [1, 3, 0]}, "interpolate": interpolate}
    assert float(paths(problem_of("u", 5, step, inputs=inputs), [5], recurring)) == pytest.approx(total)


def test_a_forecast_goes_on_with_an_infusion_and_meets_the_event_at_its_start():
    data = rows([0, 2], doses={"amounts": [6, 0], "rates": [2, 0]})
    problem = problem_of("0", data=data, events=[{"at": [1, 2], "set": {"x": "x + 100"}}])
    found = carry_on(problem, torch.zeros(1, 2, 1), 2, [2, 2.5, 9], {}, torch.device("cpu"))
    assert found[0, 0, :, 0].tolist() == pytest.approx([0, 101, 102])


def test_events_and_own_breaks_on_a_device():
    data = rows([0, 5], doses={"amounts": [1, 0], "rates": [2, 0]}, lag={"x": "a"}, reset=["x"])
    sections = {"data": data, "events": [{"at": "a", "set": {"x": "x + a"}}], "parameters": {"a": "uniform(0, 3)"}}
    problem = problem_of("step(t - a)", **sections)
    with strict():
        found = paths(problem, [5, 6], like=LIKE.to(DEVICE), a=[1, 2]).cpu()
    torch.testing.assert_close(found, torch.tensor([[6, 1], [6, 1]]).double())


def test_a_python_drift_takes_unknown_times_only_if_it_ignores_the_time():
    def drift(y, t):
        return -y

    def problem():
        events, unknown = [{"at": "a", "set": {"y": "y + 1"}}], {"a": "uniform(0, 1)"}
        return hj.Problem(hj.SDE(drift, 1, 0), hj.Gaussian([0], 0), (0, 2), parameters=unknown, events=events)

    with pytest.raises(hj.InputError, match="depends_on_time = False"):
        paths(problem(), [2], a=[0.2, 0.7])
    drift.depends_on_time = False
    assert paths(problem(), [2], a=[0.2, 0.7])[:, 0].tolist() == pytest.approx([math.exp(-1.8), math.exp(-1.3)], 1e-5)
