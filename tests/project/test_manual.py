"""Runs the examples of each page of the manual in order, with few draws and short trainings, and follows its links."""

import re
import shlex
import shutil
from functools import partial
from pathlib import Path

import pytest

import hjsampler as hj
from hjsampler.cli import evaluate, sample, train
from hjsampler.methods.solve import METHODS

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# Sweeps and several processes have tests of their own, which are slow.
RUN = [name for name in PAGES if name not in ("clusters.md", "index.md")]
EXAMPLE = re.compile(r"```(python|yaml|csv)\n(.*?)```|^    python (train|sample|evaluate)\.py ([^\n]*)", re.S | re.M)
STEPS = 20


def command(name, line):
    words = shlex.split(line, comments=True)
    if name == "train":
        return train.main([*words, f"trainer.max_steps={STEPS}", "trainer.validations=0"])
    solved = ["effort=0.2"] * (not any(word.startswith(("ckpt=", "score=")) for word in words))
    if name == "sample":
        return sample.main([*words, *solved, "num_samples=200", "plot=false"])
    return evaluate.main([*words, "cases=0.1", "plot=false"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [name for name in RUN if EXAMPLE.search(PAGES[name].read_text(encoding="utf-8"))])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole, brief = hj.train, {"max_steps": STEPS, "trainer": {"validations": 0}}
    monkeypatch.setattr(hj, "train", lambda problem, **options: whole(problem, **options | brief))
    monkeypatch.setattr(sample, "EVIDENCE_DRAWS", 200)
    monkeypatch.setattr(hj, "evaluate", partial(hj.evaluate, effort=0.1))
    monkeypatch.setitem(METHODS, "gaussian", hj.Score)  # so that the page's own method is taken out again
    del METHODS["gaussian"]
    Path("checkpoints").mkdir()
    for folder in ("examples", "configs", "checkpoints/pretrained"):
        Path(folder).symlink_to(ROOT / folder)
    # What a page may take for granted from the README.
    score = hj.load(shutil.copy("checkpoints/pretrained/ou2d.ckpt", "checkpoints"))
    text, names, end = PAGES[page].read_text(encoding="utf-8"), {"hj": hj, "score": score, "problem": score.problem}, 0
    for match in EXAMPLE.finditer(text):
        language, body, name, line = match.groups()
        if language == "python":
            exec(body, names)
        elif language:  # a file gets the name that was last mentioned
            mentioned = re.findall(rf"`(\w+\.{language})`", text[end : match.start()])
            Path(path := [f"unnamed.{language}", *mentioned][-1]).write_text(body, encoding="utf-8")
            assert language == "csv" or hj.load_problem(path).dim
        else:
            assert command(name, line) == 0, line
        end = match.end()


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
