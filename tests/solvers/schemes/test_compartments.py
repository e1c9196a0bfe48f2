"""The exact step of linear ODEs, in C and in torch, against a matrix exponential in many digits."""

import math
import shutil
from dataclasses import replace
from functools import cache

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hjsampler as hj
from hjsampler.solvers.schemes import kind_of_transition
from hjsampler.solvers.schemes.compartments import Compartments
from hjsampler.solvers.simulate import segment_through

FORMS = ["torch", pytest.param("C", marks=pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"))]
RATES = st.floats(-6, 9).map(lambda power: 10**power)


@cache
def two_compartments():
    reactions = {"gut -> a": "ka * gut", "a -> b": "k1 * a", "b -> a": "k2 * b", "a ->": "ke * a", "-> b": "inflow"}
    parameters = dict.fromkeys(["ka", "k1", "k2", "ke", "inflow"], "exponential(1)")
    sections = {"process": {"reactions": reactions}, "start": {"gut": 100}, "t_span": [0, 1]}
    return hj.load_problem({"names": ["gut", "a", "b"], "parameters": parameters, **sections})


@pytest.mark.parametrize("form", FORMS)
@given(
    ka=RATES,
    k1=st.floats(0, 50),
    k2=st.floats(0, 50),
    ke=RATES,
    inflow=st.sampled_from([0, 3, 1e9]),
    same=st.booleans(),
)
def test_each_compartment_keeps_its_own_digits(form, ka, k1, k2, ke, inflow, same):
    """That holds for one that has all but emptied, beside a fast one, and where two rates are equal."""
    problem, ka = two_compartments(), ke if same else ka
    numbers = {"ka": ka, "k1": k1, "k2": k2, "ke": ke, "inflow": inflow}
    values = {name: torch.tensor([[x], [1e12]], dtype=torch.float64) for name, x in numbers.items()}
    y, segment = problem.prior.sample(2)[:, None], replace(segment_through(problem, [0, 1]), values=values)
    transition = Compartments(problem, y, math.inf if form == "C" else 0)
    assert kind_of_transition(problem) is Compartments and bool(transition.kernel(y, segment)) == (form == "C")
    with mpmath.workdps(60):
        matrix = mpmath.matrix([[-ka, 0, 0, 0], [ka, -mpmath.mpf(k1) - ke, k2, 0], [0, k1, -k2, inflow], [0] * 4])
        exact = [float(x) for x in mpmath.expm(matrix) * mpmath.matrix([100, 0, 0, 1])][:3]
    assert transition.advance(y, segment)[0, 0].tolist() == pytest.approx(exact, rel=1e-10, abs=1e-40)


@pytest.mark.parametrize("form", FORMS)
def test_an_oscillator_turns_many_times(form):
    process = {"drift": {"x": "v", "v": "-400 * x"}}
    problem = hj.load_problem({"names": ["x", "v"], "process": process, "start": {"x": 1}, "t_span": [0, 9]})
    y = problem.prior.sample(1)[None]
    moved = Compartments(problem, y, math.inf if form == "C" else 0).advance(y, segment_through(problem, [0, 9]))
    assert moved.flatten().tolist() == pytest.approx([math.cos(180), -20 * math.sin(180)], rel=1e-10)
