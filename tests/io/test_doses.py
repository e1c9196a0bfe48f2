"""Doses from files in NONMEM's layout, against the closed forms of one and two compartments."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hjsampler as hj

K, KA, K12, K21, LAG, SHARE = 0.2, 1.3, 0.5, 0.3, 0.7, 0.8
ONE = {"gut -> central": "ka * gut", "central ->": "k * central"}
TWO = ONE | {"central -> tissue": f"{K12} * central", "tissue -> central": f"{K21} * tissue"}
HEADER = "ID,TIME,AMT,DV,EVID,CMT,RATE,II,ADDL"


def exponentials(two, oral):
    """The amount in `central` after a unit bolus is `sum(weights * exp(-rates * t))`."""
    rates, weights = np.array([K]), np.array([1.0])
    if two:
        rates = np.roots([1, -(K + K12 + K21), K * K21])
        weights = (rates - K21) / (rates - rates[::-1])
    if oral:
        weights = weights * KA / (KA - rates)
        rates, weights = np.append(rates, KA), np.append(weights, -weights.sum())
    return rates, weights


def closed_form(doses, t, two):
    """At `t`, before anything that happens then. A dose is `(time, amount, evid, cmt, rate, ii, addl)`."""
    before = [dose for dose in doses if dose[0] < t]
    last_reset = max((k for k, dose in enumerate(before) if dose[2] > 1), default=0)
    total = 0.0
    for time, amount, _, cmt, rate, ii, addl in before[last_reset:]:
        rates, weights = exponentials(two, cmt == 1)
        lag, amount = (LAG, SHARE * amount) if cmt == 1 else (0, amount)
        for elapsed in (x for x in t - time - lag - ii * np.arange(addl + 1) if x > 0):
            if rate:
                running = min(elapsed, amount / rate)
                total += rate * weights / rates @ (-np.expm1(-rates * running) * np.exp(-rates * (elapsed - running)))
            else:
                total += amount * weights @ np.exp(-rates * elapsed)
    return total


def dosed(path, rows, two, **parameters):
    path.write_text("\n".join([HEADER, *(",".join(map(str, row)) for row in rows)]))
    data = {"file": path, "layout": "nonmem", "likelihood": {"DV": "normal(central, 1)"}}
    return hj.load_problem(
        {
            "names": ["gut", "central", "tissue"][: 2 + two],
            "parameters": {"k": K, "ka": KA, "lag": LAG, "F": SHARE} | parameters,
            "process": {"reactions": TWO if two else ONE},
            "start": {},
            "t_span": [0, 40],
            "data": data | {"lag": {"gut": "lag"}, "bioavailability": {"gut": "F"}},
        }
    )


def rows_of(subject, doses, measured):
    """At one time, the measurement comes first."""
    rows = [(subject, t, ".", value, 0, 2, ".", ".", ".") for t, value in measured.items()]
    return sorted([*rows, *((subject, t, amount, ".", *rest) for t, amount, *rest in doses)], key=lambda row: row[1])


dose = st.tuples(
    st.integers(0, 30),
    st.sampled_from([20, 100]),
    st.sampled_from([1, 1, 1, 4]),
    st.sampled_from([1, 2]),
    st.sampled_from([0, 0, 7, 40]),
    st.sampled_from([3, 12]),
    st.integers(0, 3),
)
reset = st.integers(1, 30).map(lambda t: (t, 0, 3, 1, 0, 0, 0))
schedule = st.lists(dose | dose | reset, min_size=1, max_size=4).map(sorted)


@settings(max_examples=15)
@given(st.lists(schedule, min_size=1, max_size=2), st.booleans())
def test_boluses_and_infusions_follow_their_closed_forms(tmp_path_factory, schedules, two):
    times = [0.5, 3, 7.25, 12, 19, 24.5, 31, 40]
    rows = [row for k, doses in enumerate(schedules) for row in rows_of(k, doses, dict.fromkeys(times, 1))]
    problem = dosed(tmp_path_factory.mktemp("doses") / "doses.csv", rows, two)
    posterior = hj.sample(hj.solve(problem), times=times, num_samples=2)
    exact = np.array([[closed_form(doses, t, two) for t in times] for doses in schedules])
    np.testing.assert_allclose(posterior.samples[:, 0, :, 1], exact, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(posterior.log_evidence.sum(), stats.norm.logpdf(1, exact).sum(), rtol=1e-5)


def test_rows_at_one_time_happen_in_the_order_of_the_file(tmp_path):
    trough, bolus, peak = (1, 5, ".", 0.5, 0, 2, 0, 0, 0), (1, 5, 10, ".", 1, 2, 0, 0, 0), (1, 5, ".", 9, 0, 2, 0, 0, 0)
    for rows, means in [((trough, bolus, peak), [0, 10]), ((bolus, trough, peak), [10, 10])]:
        posterior = hj.sample(hj.solve(dosed(tmp_path / "doses.csv", rows, False)), num_samples=2)
        assert float(posterior.log_evidence) == pytest.approx(stats.norm.logpdf([0.5, 9], means).sum())


def test_an_unknown_bioavailability_has_its_exact_posterior(tmp_path):
    """Boluses are linear in it."""
    doses, measured = [(0, 100, 1, 1, 0, 12, 1)], {2: 48.0, 6: 31.5, 14: 55.0}
    slopes = np.array([closed_form(doses, t, False) / SHARE for t in measured])
    problem = dosed(tmp_path / "doses.csv", rows_of(1, doses, measured), False, F="uniform(0, 1)")
    draws = hj.sample(hj.solve(problem), num_samples=4000).parameters["F"]
    mean, sd = slopes @ list(measured.values()) / (slopes @ slopes), (slopes @ slopes) ** -0.5
    assert (float(draws.mean()), float(draws.std())) == pytest.approx((mean, sd), abs=0.1 * sd)
