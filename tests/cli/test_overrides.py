"""Changing the formulas of a model from the command line."""

import pytest
import yaml

from hjsampler.cli import sample

MODEL = """
names: [S, I]
parameters: {k: 2}
define: {force: "k * I"}
process:
  reactions: {"S -> I": "force * S"}
start: {S: 5, I: 1}
t_span: [0, 1]
"""


@pytest.fixture
def sections(tmp_path, capsys):
    (tmp_path / "model.yaml").write_text(MODEL)

    def run(*arguments):
        assert sample.main([f"experiment={tmp_path / 'model.yaml'}", *arguments, "--cfg"]) == 0
        return yaml.safe_load(capsys.readouterr().out)

    return run


def test_a_formula_needs_no_inner_quotes(sections):
    found = sections(
        "define.force=where(t >= 0.5, k/2, k) * I^2",
        "start.I=poisson(3)",
        "process.reactions.S->I=min(S, 1)",
        "process.reactions.I ->=0.5*I",
        "process.sigma.I=sqrt(I)",
        "process.step=1/7",
        "show=I,force",
        "events=[{at:0.5,set:{S:0}}]",
    )
    assert found["define"] == {"force": "where(t >= 0.5, k/2, k) * I^2"}
    assert found["start"] == {"S": 5, "I": "poisson(3)"}
    reactions = {"S -> I": "min(S, 1)", "I ->": "0.5*I"}
    assert found["process"] == {"reactions": reactions, "sigma": {"I": "sqrt(I)"}, "step": "1/7"}
    assert (found["show"], found["events"]) == (["I", "force"], [{"at": 0.5, "set": {"S": 0}}])


def test_a_prior_replaces_a_start(sections):
    found = sections("prior.mean=[5,1]", "prior.std=0.1")
    assert ("start" in found, found["prior"]) == (False, {"mean": [5, 1], "std": 0.1})
