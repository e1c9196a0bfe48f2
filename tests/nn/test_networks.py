"""A network that is defined outside the package, and checkpoints of the first release."""

import sys
from pathlib import Path

import pytest
import torch
from helpers import quick_train
from torch import nn

import hjsampler as hj
from hjsampler.nn.table import NETWORKS, register_network


class Residual(nn.Module):
    def __init__(self, size, middle=None):
        super().__init__()
        self.first, self.last = nn.Linear(size + 4, 32), nn.Linear(32, size)
        self.middle = middle or nn.Sequential(nn.Linear(32, 32), nn.GELU())

    def forward(self, v, context):
        hidden = torch.sin(self.first(torch.cat([4 * v, context], 1)))
        return self.last(hidden + self.middle(hidden))


@pytest.fixture(autouse=True)
def table_is_restored():
    known = dict(NETWORKS)
    yield
    NETWORKS.clear()
    NETWORKS.update(known)


def test_a_users_module_trains_samples_saves_and_loads(tmp_path):
    problem, module = hj.load_problem("bm1d_mixture"), Residual(1)
    before, exact = module.last.weight.clone(), hj.solve(problem, "analytic")
    score = quick_train(problem, 300, network=module, trainer={"validations": 1, "learning_rate": 0.02})
    assert torch.equal(module.last.weight, before)
    y = exact.draw_marginal(4000, 0.2)
    errors = [(each(y, 0.2) - exact(y, 0.2)).std() for each in (score, quick_train(problem, 1))]
    assert errors[0] < 0.3 * errors[1]

    hj.save(score, tmp_path / "m.ckpt")
    del NETWORKS["Residual"]
    with pytest.raises(hj.InputError, match="'Residual'.*register_network"):
        hj.load(tmp_path / "m.ckpt")
    register_network(Residual)
    draws = [hj.sample(each, 0.5, num_samples=50, seed=0).samples for each in (score, hj.load(tmp_path / "m.ckpt"))]
    assert torch.equal(*draws)


def test_a_registered_network_resumes(tmp_path):
    register_network(lambda size: Residual(size), "mine")
    problem, options = hj.load_problem("ou2d"), {"network": "mine", "trainer": {"schedule": "constant"}}
    quick_train(problem, 3, out=tmp_path / "m.ckpt", **options)
    resumed, whole = quick_train(problem, 6, resume=tmp_path / "m.ckpt"), quick_train(problem, 6, **options)
    assert torch.equal(resumed([0.3, 0.1], 0.2), whole([0.3, 0.1], 0.2))


def test_the_name_in_a_file_is_never_imported(tmp_path):
    hj.save(quick_train(hj.load_problem("ou1d"), 1), tmp_path / "m.ckpt")
    content = torch.load(tmp_path / "m.ckpt")
    content["network"]["kind"] = "colorsys.rgb_to_hls"
    torch.save(content, tmp_path / "m.ckpt")
    sys.modules.pop("colorsys", None)
    with pytest.raises(hj.InputError, match="Unknown network.kind"):
        hj.load(tmp_path / "m.ckpt")
    assert "colorsys" not in sys.modules


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Residual(3), r"\(batch, 2\) and their contexts"),
        (nn.Bilinear(2, 4, 5), r"returned.*\[7, 5\]"),
        (Residual(2, nn.BatchNorm1d(32)), "that state alone"),
        (nn.Identity(), "with parameters"),
    ],
)
def test_a_module_that_breaks_the_contract_is_refused(module, message):
    with pytest.raises(hj.InputError, match=message):
        quick_train(hj.load_problem("ou2d"), 1, network=module)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(hj.InputError, match="built-in"):
        register_network(Residual, "plain")


def test_a_checkpoint_of_the_first_release_resumes_as_it_did_there():
    """The file holds 10 steps. The figures are what the first release gave after 20."""
    path = Path(__file__).parents[1] / "data" / "resumable_format1.ckpt"
    score = hj.train(hj.load_problem("bm1d_mixture"), max_steps=20, resume=path, progress=False)
    assert score([[-1.0], [0.2], [1.0]], 0.1)[:, 0].tolist() == pytest.approx([0.14095, 0.08550, -0.03107], abs=1e-3)


def test_the_whitening_follows_a_dose_that_is_shorter_than_its_knots():
    def drift(y, t):
        return 50.0 * ((t >= 14) & (t < 14.1)) + 0 * y

    problem = hj.Problem(hj.SDE(drift, 1, 0.05, breaks=[14, 14.1]), hj.Gaussian([0.0], 1), (0, 24))
    score = quick_train(problem, 1, loss="transition")
    for t, mean in ((13.95, 0.0), (14.05, 2.5), (14.15, 5.0)):
        assert float(score([mean + 1], t)) == pytest.approx(-1 / (1 + 0.05 * t), abs=0.03)


def test_a_default_run_that_fails_goes_on_while_it_improves_and_then_warns(monkeypatch, tmp_path, capsys):
    from hjsampler.training import fit

    monkeypatch.setattr(fit, "default_steps", lambda score: 2)
    monkeypatch.setattr(fit, "MIN_STEPS", 1)
    monkeypatch.setattr(fit, "VERDICT_EFFORT", 0.02)
    with pytest.warns(hj.HJWarning, match="FAILED its evaluation.*score=ensemble"):
        hj.train(hj.load_problem("bm1d_mixture"), trainer={"validations": 1}, out=tmp_path / "m.ckpt", progress=False)
    assert torch.load(tmp_path / "m.ckpt")["training"]["step"] == 8
    hj.train(hj.load_problem("bm1d_gaussian"), trainer={"validations": 1})
    assert "passed a short evaluation" in capsys.readouterr().err
    monkeypatch.setattr(fit, "_objection", lambda *_: "FAILED its evaluation")
    with pytest.warns(hj.HJWarning, match="FAILED its evaluation"):  # too slow to improve, so it is not prolonged
        trainer = {"validations": 2, "learning_rate": 1e-30}
        hj.train(hj.load_problem("bm1d_mixture"), trainer=trainer, out=tmp_path / "m.ckpt", progress=False)
    assert torch.load(tmp_path / "m.ckpt")["training"]["step"] == 2


def test_a_default_run_stops_once_its_loss_has_settled_even_if_it_is_resumed(monkeypatch, tmp_path):
    from hjsampler.training import fit, module, stopping

    monkeypatch.setattr(fit, "default_steps", lambda score: 80)
    monkeypatch.setattr(stopping, "MIN_STEPS", 1)

    def steps(name, **options):
        trainer = {"validations": 1, "batch_size": 512}
        hj.train(hj.load_problem(name), trainer=trainer, out=tmp_path / "m.ckpt", progress=False, **options)
        return torch.load(tmp_path / "m.ckpt")["training"]["step"]

    assert steps("bm1d_mixture") == 80
    assert steps("bm1d_gaussian", max_steps=40) == 40
    assert steps("bm1d_gaussian") == 30  # whitening gives its score, so there is nothing to learn
    unbroken, step = torch.load(tmp_path / "m.ckpt"), module.ScoreMatching.training_step
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(module.ScoreMatching, "training_step", lambda m, *x: step(m, *x) + 0 / (m.steps_done - 15))
        steps("bm1d_gaussian", save_every=1e-9)
    assert steps("bm1d_gaussian", resume=tmp_path / "m.last.ckpt") == 30
    torch.testing.assert_close(
        hj.load(tmp_path / "m.ckpt").network.state_dict(), unbroken["state_dict"], rtol=0, atol=0
    )
