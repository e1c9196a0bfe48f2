import contextlib
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hjsampler.errors import InputError
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.terms import FUNCTIONS

Y = torch.tensor([[0.3, -1.5], [2.0, 0.25]], dtype=torch.float64)
T = torch.tensor(0.7, dtype=torch.float64)
FUZZ = settings(max_examples=150, deadline=None)


def value(text, y=(3.0, 2.0), **options):
    return Expressions([text], dim=len(y), **options)(torch.tensor([y], dtype=torch.float64), T).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + y[0]^2*2", 19),
        ("-y[0]^2", -9),
        ("y[1]^y[0]^2", 512),
        ("2**-y[1]", 0.25),
        ("y[0] - y[1] - 1", 0),
        ("y[0]/y[1]/3", 0.5),
        ("1e-3 + .5 + 2.", 2.501),
        ("2\u00d7y[0] \u2212 pi*t", 6 - math.pi * 0.7),
        ("max(1, t, y[0]) + min(y[0], y[1], 7)", 5),
        ("atan2(1, y[0]) + atan2(y[1], t)", math.atan2(1, 3) + math.atan2(2, 0.7)),
        ("step(y[0] - 3) + 2*step(-t) + 4*step(t)", 5),
        ("+".join(["y[0]"] * 3000), 9000),
    ],
    ids=lambda case: str(case)[:30],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("name", [name for name, (_, count) in FUNCTIONS.items() if count == 1])
def test_functions_agree_with_the_standard_library(name):
    x = 1.3 if name == "acosh" else 0.3
    others = {"ln": math.log(x), "abs": x, "sign": 1, "step": 1, "round": 0, "sigmoid": 1 / (1 + math.exp(-x))}
    expected = others[name] if name in others else getattr(math, name.replace("arc", "a"))(x)
    assert value(f"{name}(y)", (x,)) == pytest.approx(expected)
    assert value(f"{name}({x})") == pytest.approx(expected)


def test_names_mean_what_a_scientist_expects():
    rates = {"gamma": 0.5, "lambda": "1e-1", "\u03bc": 2}
    assert value("lambda*S*I - gamma*I + \u00b5", names=["S", "I"], parameters=rates) == pytest.approx(1.6)
    assert value("x - 10*y + 100*y[0]", names=["x", "y"]) == 283
    assert value("y + level", (2.0,), names=["level"]) == 4
    assert value("y[0]*step", names=["t", "flow (m3/s)"], parameters={"step": 2}) == 6


@pytest.mark.parametrize(
    ("text", "options", "message", "place"),
    [
        ("1 + y[2]", {}, "from 0 to 1", 6),
        ("y[-1]", {}, "from 0 to 1", 2),
        ("1 - y", {}, "as y[i]", 4),
        ("2y[0]", {}, "product with *", 1),
        ("1 + sinn(t)", {}, "Did you mean 'sin'", 4),
        ("np.sin(t)", {}, "no prefix", 0),
        ("k(1 - t)", {"parameters": {"k": 1}}, "k*(...)", 0),
        ("max(y[0]", {}, "quotes", 8),
        ("sin(t, t)", {}, "takes 1 argument,", 0),
        ("0,5*t", {}, "with a point", 1),
        ("", {}, "ends", 0),
        ("9**9**9", {}, "finite", 1),
        ("(-8)^0.5", {}, "finite", 4),
        ("t/(1 - 1)", {}, "by zero", 1),
        ("2*t", {"names": ["t", "x"]}, "both the coordinate y[0] and the time", 2),
        ("x", {"names": ["x", "v"], "parameters": {"x": 1}}, "both", 0),
        ("pi", {"parameters": {"pi": 0.1}}, "both", 0),
        ("step(t)", {"parameters": {"step": 1}}, "both a function", 0),
        ("__import__('os')", {}, "Unknown function", 0),
        ("t.__class__", {}, "Expected an operator", 1),
    ],
)
def test_a_mistake_is_shown_with_its_place(text, options, message, place):
    with pytest.raises(InputError) as caught:
        Expressions([[0, 0], [text, 1]], dim=2, label="process.sigma", **options)
    first, line, caret = str(caught.value).split("\n")
    assert first.startswith("process.sigma[1][0]: ") and message in first
    assert (line, caret) == ("    " + text, "    " + " " * place + "^")


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        ("y", {}, "must be a list"),
        ([], {}, "must be a list"),
        ([[1, 2], [3]], {}, r"drift\[1\] must be a list of 2"),
        ([1, [2]], {}, "finite number"),
        ([True], {}, "finite number"),
        ([math.nan], {}, "finite number"),
        ([10**5000], {}, "finite number"),
        (["(" * 5000 + "y" + ")" * 5000], {}, "deep"),
        (["-" * 5000 + "y"], {}, "deep"),
        (["y+" * 20_000 + "y"], {}, "longer"),
        (["y+" * 5000 + "y"] * 1000, {}, "longer"),
        ([[0] * 1000] * 1000, {}, "1,000,000 entries"),
        (["y"], {"names": ["a", "b"]}, "one name"),
        (["y"], {"parameters": {"k": "fast"}}, "'k' must be a finite number"),
        (["y"], {"parameters": {True: 1}}, "another name"),
    ],
)
def test_bad_containers_and_limits(entries, options, message):
    with pytest.raises(InputError, match=message):
        Expressions(entries, dim=1, **options)


@pytest.mark.parametrize(
    ("text", "state", "time", "affine"),
    [
        ("2*pi", False, False, True),
        ("sin(t)", False, True, True),
        ("-(y[0] + 1)*cos(t)/2 + y[1]^1", True, True, True),
        ("y[0]*y[1]", True, False, False),
        ("t/y[0]", True, True, False),
        ("abs(y[0])", True, False, False),
        ("2^y[0]", True, False, False),
    ],
)
def test_structure(text, state, time, affine):
    f = Expressions([text, 0], dim=2)
    assert (f.depends_on_state, f.depends_on_time, f.is_affine) == (state, time, affine)


@pytest.mark.parametrize("device", ["cpu", "meta"])
@pytest.mark.parametrize("entries", [[1, 2], ["t", "y[0]*t"], [["max(t, y[0])", 0, "2^t"], [1, "y[1]", "t"]]])
def test_result_follows_the_states(entries, device):
    result = Expressions(entries, dim=2)(torch.ones(5, 2, device=device), T)
    assert (result.shape, result.dtype, result.device.type) == (
        (5, *np.shape(entries)),
        torch.float32,
        device,
    )


def test_matrix_entries_keep_their_places_through_a_copy():
    f = Expressions([["y[1]", 2], [np.float32(0.5), "k*t"]], dim=2, parameters={"k": np.int64(10)})
    assert (f.entries, f.parameters) == ([["y[1]", "2"], ["0.5", "k*t"]], {"k": 10.0})
    for g in (f, pickle.loads(pickle.dumps(f))):
        np.testing.assert_allclose(g(Y, T), [[[-1.5, 2], [0.5, 7]], [[0.25, 2], [0.5, 7]]])


def test_time_keeps_its_precision_beside_float32_states():
    result = Expressions(["y*(t - 1e9)"], dim=1)(torch.ones(1, 1), T + 1e9)
    assert result.item() == pytest.approx(0.7)


def test_gradients_after_a_first_call_in_inference_mode():
    f = Expressions([["sin(y[0])*y[1]^3", 1], ["t", "sqrt(y[0])/y[1]"]], dim=2)
    with torch.inference_mode():
        f(Y, T)
    assert torch.autograd.gradcheck(lambda y: f(y, T), Y.clone().requires_grad_())


@pytest.mark.parametrize("text", ["sqrt(max(y[0], 0))", "sqrt(max(y[0], 0)*y[1])", "(y[1]*max(0, y[0]))^0.5"])
def test_a_clipped_root_has_a_zero_gradient_where_it_is_clipped(text):
    f = Expressions([text, 0], dim=2)
    y = torch.tensor([[-1.0, 1.0], [0.0, 1.0], [4.0, 1.0]], requires_grad=True)
    _, forward = torch.func.jvp(lambda y: f(y, T), (y,), (torch.tensor([[1.0, 0.0]] * 3),))
    (backward,) = torch.autograd.grad(f(y, T).sum(), y)
    assert backward[:, 0].tolist() == forward[:, 0].tolist() == [0, 0, 0.25]
    assert backward[:2, 1].tolist() == [0, 0]


PIECES = [*"()[],+-*/^. \n'", "**", "y", "y[0]", "t", "0", "9", "1e300", "0.5", "max(", "sqrt(", "atan2("]


@FUZZ
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_text_is_refused_or_evaluates(text):
    f = None
    with contextlib.suppress(InputError):
        f = Expressions([text], dim=2)
    assert f is None or f(Y.float(), T).shape == (2, 1)


FORMULAS = st.recursive(
    st.sampled_from(["y[0]", "y[1]", "t", "2.0", "0.5"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(str.format, st.sampled_from(["({})", "-{}", "sin({})", "({})^2", "{}/t", "2^cos({})"]), inner)
    ),
    max_leaves=8,
)


@FUZZ
@given(FORMULAS)
def test_random_formulas_agree_with_python_and_affine_is_never_a_false_yes(text):
    f = Expressions([text], dim=2)
    names = {"y": Y[0].tolist(), "t": 0.7, "sin": math.sin, "cos": math.cos}
    assert f(Y, T)[0].item() == pytest.approx(eval(text.replace("^", "**"), names), abs=1e-9)
    if f.is_affine:
        np.testing.assert_allclose(f(Y.mean(0, keepdim=True), T)[0], f(Y, T).mean(0), atol=1e-9)


@pytest.mark.parametrize("text", ["y^1e300", "1e300^y", "max(y, 1e300)", "y*1e300", "1e300/y", "1e300"])
def test_constants_beyond_float32_overflow_like_any_other_value(text):
    assert Expressions([text], dim=1)(torch.full((1, 1), 2.0), T).item() == math.inf
