"""Jacobians from formulas, against autograd."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from hjsampler.formulas.definitions import Definitions
from hjsampler.formulas.derivatives import jacobian
from hjsampler.formulas.expressions import Expressions
from hjsampler.formulas.terms import FUNCTIONS


def assert_matches_autograd(texts, **scope):
    formulas = Expressions(texts, dim=len(texts), names=["a", "b", *map("c{}".format, range(len(texts) - 2))], **scope)
    y = 0.2 + 0.6 * torch.rand(len(texts), dtype=torch.float64)
    places, slopes = jacobian(formulas)
    found = torch.zeros(len(y), len(y), dtype=torch.float64)
    found[tuple(torch.tensor(places).T)] = slopes(y, 0.3)
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(lambda x: formulas(x, 0.3), y))
    return places


def test_every_function():
    calls = [f"{name}({', '.join(['a * b', 'b', 't * a'][:count])})" for name, (_, count) in FUNCTIONS.items()]
    assert_matches_autograd([call.replace("acosh(", "acosh(1 + ") for call in calls])


TEXTS = st.recursive(
    st.sampled_from(["a", "b", "t", "d", "1.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["({} + {})", "({} * {})", "({} / {})", "({} ^ sin({}))", "where(a < b, {}, {})"]),
        inner,
        inner,
    ),
    max_leaves=6,
)


@given(TEXTS, TEXTS)
def test_nested_formulas_with_definitions(first, second):
    assert_matches_autograd([f"a - {first}", f"-{second}"], definitions=Definitions({"d": "e * e + a", "e": "a * b"}))


def test_zeros_are_left_out_but_not_the_diagonal():
    assert assert_matches_autograd(["b", "step(a) + t", "c0 * a"]) == [(0, 0), (0, 1), (1, 1), (2, 0), (2, 2)]
