"""Keeps the fit of a sample run in its folder: as it goes, and whole before any draw."""

import shlex
from pathlib import Path

from hjsampler import resuming
from hjsampler.checkpoint import load, save
from hjsampler.cli.runs import Config, Run, Terminated, program
from hjsampler.cli.sources import problem_of, scores_of
from hjsampler.errors import InputError
from hjsampler.solution import Solution

FIT = "fit.ckpt"


def kept_scores(config: Config, run: Run, levels: list[float | None], is_repeated: bool) -> list[Solution]:
    """The score for each noise level. Where there is one, and it is a fit, it is kept in the run's folder.

    Args:
        is_repeated: Whether the folder held a run of these very settings, whose fit then goes on.
    """
    kept, resume = run.folder / FIT, config["resume"]
    if resume is not None and levels != [None]:
        raise InputError("resume continues a fit at the noise level that it began with. Leave out eps.")
    if len(levels) > 1:
        return scores_of(config, levels)
    if is_repeated and kept.is_file() and levels == [None]:
        resume = kept
    try:
        if resume is None:
            with resuming.saving_progress(kept):
                (score,) = scores_of(config, levels)
        else:
            path = Path(resume).expanduser()
            score = load(path / FIT if path.is_dir() else path, problem_of(config))
        is_new = not score.is_from_file or resuming.is_unfinished(score)
        score = resuming.finished(score, config["device"], kept)
    except (KeyboardInterrupt, Terminated) as stop:
        if kept.is_file():
            stop.add_note(f"To continue the fit, repeat `{program('sample')} ...` with resume={shlex.quote(str(kept))}")
        raise
    if is_new and getattr(score, "fit", None) is not None:
        save(score, kept)
        run.say(f"Fit: {kept}")
    return [score]
