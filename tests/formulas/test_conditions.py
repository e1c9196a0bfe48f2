"""Comparisons, `where`, `round` and `mod`: their values in torch and in C, and where they switch."""

import math
import shutil

import numpy as np
import pytest
import torch
from compiled_formulas import in_c
from hypothesis import given
from hypothesis import strategies as st

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.model.spec import build_problem

HALVES = torch.cartesian_prod(*[torch.arange(-3.5, 4, 0.5, dtype=torch.float64)] * 2)
MEANINGS = {
    "x < v": lambda x, v: x < v,
    "x <= v": lambda x, v: x <= v,
    "x > v": lambda x, v: x > v,
    "x \u2265 v": lambda x, v: x >= v,
    "x == v": lambda x, v: x == v,
    "x != 1": lambda x, v: x != 1,
    "1 + x < 2 * v": lambda x, v: 1 + x < 2 * v,
    "-1 < x <= v": lambda x, v: -1 < x <= v,
    "(x > 0) - (v > 0)": lambda x, v: int(x > 0) - int(v > 0),
    "(x > 0) / ((v > 0) + 1)": lambda x, v: (x > 0) / ((v > 0) + 1),
    "round(x)": lambda x, v: round(x),
    "mod(x, 1.5)": lambda x, v: x % 1.5,
    "mod(7, v + 0.25)": lambda x, v: 7 % (v + 0.25),
    "where(x > 0, sqrt(x), v)": lambda x, v: math.sqrt(x) if x > 0 else v,
    "where(t < 1, 2, x)": lambda x, v: 2,
    "where(v, 1, 2)": lambda x, v: 1 if v else 2,
}


@pytest.mark.parametrize("language", ["torch", "C"])
def test_they_mean_what_they_do_in_python(language):
    if language == "C" and not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    formulas = Expressions(list(MEANINGS), dim=2, names=["x", "v"])
    found = formulas(HALVES, 0.5) if language == "torch" else in_c(formulas, HALVES, 0.5)
    np.testing.assert_allclose(found, [[float(f(*y)) for f in MEANINGS.values()] for y in HALVES.tolist()], atol=1e-14)


def test_the_branch_that_is_not_taken_spoils_neither_the_value_nor_the_slope():
    y = torch.tensor([[-1.0], [0.0], [4.0]], requires_grad=True)
    value = Expressions(["where(y > 0, sqrt(y) + log(y), 3 * y)"], dim=1)(y, 0.0)
    assert torch.autograd.grad(value.sum(), y)[0].flatten().tolist() == [3, 3, 0.5]
    assert Expressions(["where(k > 0, 1 / k, 7)"], dim=1, parameters={"k": 0})(y, 0.0)[0] == 7


@pytest.mark.parametrize(
    ("drift", "breaks"),
    [
        ("(t > 2) * (t <= 2.000001)", [2, 2.000001]),
        ("where(1 <= t < 3, -y, y)", [1, 3]),
        ("mod(t, 2) < 0.25", [0.25, 2, 2.25, 4, 4.25]),
        ("round(t / 2)", [1, 3]),
        ("floor(t) == 3", [1, 2, 3, 4]),
        ("y > t", []),
    ],
)
def test_a_switch_in_time_is_a_break(drift, breaks):
    problem = build_problem(
        {"process": {"drift": drift, "eps": 1}, "prior": {"mean": 0, "std": 1}, "t_span": [0.1, 4.9]}
    )
    np.testing.assert_allclose(np.unique(np.round(problem.breaks, 9)), breaks)


def test_a_choice_by_the_time_stays_linear():
    assert Expressions(["where(t < 1, -y, 2 * y + 1)"], dim=1).is_affine
    assert not Expressions(["where(y < 1, -y, y)"], dim=1).is_affine


@given(
    st.sampled_from(["{} < 0.3", "step({})", "sign({})", "floor({})", "ceil({})", "round({})", "mod({}, 0.7)"]),
    st.sampled_from(["y", "y^2 - t", "2 * sin(y)"]),
)
def test_a_formula_jumps_exactly_where_a_switch_in_the_state_changes_sign(outer, inner):
    formulas = Expressions([f"0.1 * y + abs(y) + step(t - 1) + ({outer.format(inner)})"], dim=1)
    y = torch.linspace(-2.0123, 2.0345, 4001, dtype=torch.float64)[:, None]
    jumps = formulas(y, 0.25).diff(dim=0)[:, 0].abs() > 0.1
    assert jumps.any()
    assert torch.equal(jumps, (formulas.state_switches(y, 0.25) > 0).diff(dim=0).any(1))


def test_kinks_and_switches_in_time_are_no_switches_in_the_state():
    assert Expressions(["max(y, 0) * (t > 1)"], dim=1).state_switches is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y = 1", "=="),
        ("y % 2", r"mod\(a, b\)"),
        ("y > 0 and y < 1", "multiply"),
        ("1 if y else 0", "where"),
        ("where(y, 1)", "takes 3 arguments"),
        ("mod(y, 0)", "by zero"),
    ],
)
def test_habits_of_other_languages_get_their_cure(text, message):
    with pytest.raises(InputError, match=message):
        Expressions([text], dim=1)
