import pathlib
import sys

import pytest
import torch
from helpers import quick_train

import hjsampler as hj

Y = torch.tensor([[0.3, -0.2], [1.0, 2.0]])


@pytest.fixture(scope="module")
def trained():
    return quick_train(hj.load_problem("ou2d"), 20, network={"width": 24, "depth": 2, "activation": "tanh"})


@pytest.fixture
def path(trained, tmp_path):
    path = tmp_path / "epoch=9 [é].ckpt"
    hj.save(trained, path)
    return path


def edit(path, change):
    content = torch.load(path, weights_only=True)
    change(content)
    torch.save(content, path)


def test_a_checkpoint_stands_alone(trained, path):
    assert torch.equal(hj.load(path)(Y, 0.3), trained(Y, 0.3))
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_an_exact_score_can_be_saved_too(tmp_path):
    score = hj.solve(hj.load_problem("nile"), "riccati")
    hj.save(score, tmp_path / "nile.ckpt")
    assert torch.equal(hj.load(tmp_path / "nile.ckpt")([[900.0]], 1900.5), score([[900.0]], 1900.5))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    weight = torch.load(path, weights_only=True)["state_dict"]["layers.1.weight"]
    content[content.index(weight.numpy().tobytes()) + 3] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated"),
        (lambda path: path.write_text("hello"), "not a checkpoint"),
        (flip_a_bit, "damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "another program"),
        (lambda path: edit(path, lambda c: c.update(format_version=99)), "version 99.*Upgrade"),
        (lambda path: edit(path, lambda c: c.pop("whitening")), "incomplete"),
        (lambda path: edit(path, lambda c: c["network"].update(width=10**9)), "network.width"),
        (lambda path: edit(path, lambda c: c["state_dict"]["layers.0.bias"].fill_(torch.nan)), "not finite"),
    ],
)
def test_a_bad_file_is_refused_by_name(path, damage, message):
    damage(path)
    with pytest.raises(hj.InputError, match=message) as refusal:
        hj.load(path)
    assert path.name in str(refusal.value)


def test_a_pickled_object_does_not_run(path):
    marker = path.with_name("ran")

    class Payload:
        def __reduce__(self):
            return pathlib.Path.touch, (marker,)

    edit(path, lambda content: content.update(training=Payload()))
    for attempt in (hj.load, lambda path: quick_train(hj.load_problem("ou2d"), 1, resume=path)):
        with pytest.raises(hj.InputError, match="pickled"):
            attempt(path)
    assert not marker.exists()


def test_names_in_a_checkpoint_import_nothing(path):
    edit(path, lambda content: content.update(hyper_parameters={"_instantiator": "colorsys_absent.run"}))
    hj.load(path)
    edit(path, lambda content: content["problem"]["process"].update(_target_="this.s"))
    with pytest.raises(hj.InputError, match="_target_"):
        hj.load(path)
    assert "this" not in sys.modules


def in_python(rate=1.0, eps=0.5, std=1.0, end=1.0, data=None):
    process = hj.SDE(lambda y, t: -rate * y.tanh(), 1, eps)
    return hj.Problem(process, lambda n: std * torch.randn(n, 1), (0, end), data)


def test_python_code_is_passed_again_and_recognised(tmp_path):
    path, score = tmp_path / "python.ckpt", quick_train(in_python(), 5)
    hj.save(score, path)
    with pytest.raises(hj.InputError, match="process and prior came from Python"):
        hj.load(path)
    assert torch.equal(hj.load(path, in_python())([[0.4]], 0.5), score([[0.4]], 0.5))
    changes = [("process", {"rate": 1.01}), ("process", {"eps": 0.51}), ("prior", {"std": 1.1}), ("t_span", {"end": 2})]
    for part, change in [*changes, ("data", {"data": hj.Observations([0.5], [0.0], 1.0)})]:
        with pytest.raises(hj.InputError, match=f"differs from the trained one in its {part}"):
            hj.load(path, in_python(**change))
