"""The sample command."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from hjsampler import checks
from hjsampler.checkpoint import save
from hjsampler.cli.command import Command
from hjsampler.cli.fits import kept_scores
from hjsampler.cli.runs import Config, Figures, Run
from hjsampler.cli.sources import resolve_score
from hjsampler.errors import InputError
from hjsampler.io.atomic import check_writable
from hjsampler.io.data import read_data_like
from hjsampler.io.results import check_result_path
from hjsampler.methods.amortized import AmortizedScore, FieldScore
from hjsampler.methods.functions import FittedFunctions
from hjsampler.model.observations import Observations
from hjsampler.posterior import Posterior
from hjsampler.sampling.sample import sample
from hjsampler.sampling.weights import check_applies
from hjsampler.solution import Score, Solution
from hjsampler.summary import STATISTICS, aligned, spread_indices

HELP = """Draw posterior paths, print a summary, and write the draws and a picture.

  {program} ckpt=checkpoints/ou2d.ckpt y_obs=[0.5,-0.5]
  {program} experiment=my.yaml out=paths.nc
ckpt          a checkpoint; add problem=model.py:name if it came from Python,
              or, after amortize=true, data.file=new.csv and parameters.k=2,
              and for a field of another size process.dim=1024
experiment    or a name or a YAML file, with score=auto (the default), analytic,
              riccati, chain, grid, ensemble, particles or population
effort, -m    more particles for more accuracy (1); sweep, as in -m seed=0,1,2
save, resume  keep the score, for ckpt=; continue a stopped run's fit.ckpt
y_obs         a number, a vector, a list of vectors or a file; null: unobserved
t_obs         when it was observed (the end of t_span); obs_noise is its sd (0)
times         the times to keep, such as [0,0.5] (an even grid)
forecast      a table of later rows, with their inputs and doses, or [15,16]
num_samples   draws for each observation (10000); also seed (0), device (auto)
solver        heun or euler, with steps (graded) or dt (even)
reweight      correct with path weights, and report the evidence (false)
eps           for a network trained over a range; a list compares levels
out, plot     .npz, .nc or .csv (under outputs/); a PNG beside it (true)
Experiments:
  {experiments}"""

MAX_PAGES = 50  # of subjects, at about a second each. Python's `plot_subjects` draws any later one.
MAX_LEVELS = 12  # values of eps, as many as one picture holds
SHOWN = 6  # observations whose figures are printed, which fit on a line
EVIDENCE_DRAWS = 10_000  # gives the log evidence to about 0.01 where most weights count
_QUERY = (
    "y_obs",
    "t_obs",
    "obs_noise",
    "times",
    "forecast",
    "num_samples",
    "seed",
    "device",
    "solver",
    "steps",
    "dt",
    "reweight",
    "compile",
)
_FIGURES = (
    ("ess", "Effective sample size", ".1%"),
    ("log_evidence", "Log evidence", ".4f"),
    ("log_evidence_error", "Its standard error", ".4f"),
    ("impossible", "Share of the prior that is impossible or explodes", ".1%"),
    ("unsolved", "Share in which the solver lost the paths", ".1%"),
    ("outside_support", "Share outside the prior's support", ".2%"),
)


def _levels(eps: Any) -> list[float | None]:
    if eps is None:
        return [None]
    levels = sorted({checks.positive(value, "eps") for value in checks.shaped(eps, "eps", None)})
    if len(levels) > MAX_LEVELS:
        raise InputError(f"eps lists {len(levels)} values, and one picture holds {MAX_LEVELS}. Sweep with -m instead.")
    return list(levels)


def _with_evidence(posterior: Posterior, score: Solution, query: dict[str, Any]) -> Posterior:
    """Where path weights apply. The draws stay as they were asked for."""
    if posterior.log_evidence is not None or not isinstance(score, Score):
        return posterior
    try:
        check_applies(score.problem)
    except InputError:
        return posterior
    changes = {"reweight": True, "times": [score.problem.start], "num_samples": EVIDENCE_DRAWS}
    return replace(posterior, log_evidence=sample(score, **{**query, **changes}).log_evidence)


def _report_parameters(posterior: Posterior, run: Run) -> Figures:
    """A table of the unknown parameters, for the first observation. Effects have a table of their own."""
    effects = posterior.problem.per_subject if posterior.problem else ()
    if not (count := len(posterior.parameters) - len(effects)):
        return {}
    records = list(islice(posterior.parameter_summary().rows(), count))
    rows = [["parameter", "mean", "sd", "5%", "50%", "95%", "R-hat"]]
    r_hats = [] if posterior.r_hat is None else posterior.r_hat[0, :count].tolist()  # a network has no runs to compare
    for record, r_hat in zip(records, r_hats or [1.0] * len(records), strict=True):
        rows.append([record["coordinate"], *(f"{record[name]:.4g}" for name in STATISTICS), f"{r_hat:.3f}"])
    if not r_hats and posterior.subjects and any((x != x[0]).any() for x in posterior.parameters.values()):
        run.say(f"Each subject has its own parameters. Those of {posterior.subjects[0]!r}:")
    run.say("\n".join(aligned(rows if r_hats else [row[:-1] for row in rows])))
    return {f"{record['coordinate']} {name}": record[name] for record in records for name in ("mean", "sd")}


def _report_effects(posterior: Posterior, run: Run) -> Figures:
    """For each effect of `per_subject`: the range of the subjects' posterior means, and its shrinkage."""
    if not (posterior.problem and posterior.problem.per_subject) or posterior.r_hat is None:
        return {}
    rows, shrinkage = [["effect", "lowest", "median", "highest", "shrinkage", "R-hat"]], posterior.shrinkage()
    for name, share in shrinkage.items():
        means, r_hat = posterior.parameters[name].mean(1), posterior.r_hat[:, list(posterior.parameters).index(name)]
        cells = (f"{value:.4g}" for value in (means.min(), means.quantile(0.5), means.max()))
        rows.append([name, *cells, f"{share:.0%}", f"{r_hat.max():.3f}"])
    run.say("\n".join(["The subjects' posterior means:", *aligned(rows)]))
    return {f"{name} shrinkage": share for name, share in shrinkage.items()}


def _new_size(config: Config) -> Any:
    """The `process.dim` that stands beside a checkpoint, if any."""
    return None if config["ckpt"] is None else config.get("process", {}).get("dim")


def _new_data(config: Config, score: Solution) -> Observations | None:
    """The series that `data.*` names beside a checkpoint. What it leaves out is as in the checkpoint's own."""
    if config["ckpt"] is None or config.get("data") is None or config["score"] or score.draws_functions:
        return None  # A fitted function has its new series already.
    if not isinstance(score, AmortizedScore | FieldScore):
        raise InputError("data cannot be changed: this checkpoint is for its own series. Train with amortize=true.")
    if score.problem.data is None:
        raise InputError("This network was trained with no data, so it reads none. Train with an example in data.")
    if isinstance(score, FieldScore) and (dim := _new_size(config)) is not None:
        return read_data_like(config["data"], score.problem, score.at_size(dim).shape)
    return read_data_like(config["data"], score.problem)


def _report(posterior: Posterior, score: Solution, run: Run) -> Figures:
    count, draws, kept, _ = posterior.samples.shape
    what = "subject" if posterior.subjects else "observation"
    run.say(f"{draws:,} paths for {'each of ' * (count > 1)}{count:,} {what}{'s' * (count > 1)}")
    run.say(posterior.summary(posterior.times[spread_indices(kept, 5)].tolist()))
    if posterior.defined is not None:
        run.say(posterior.summary(posterior.times[spread_indices(kept, 5)].tolist(), of="defined"))
    if posterior.forecast_start is not None:
        rows = posterior.require_data()[0].row_times[posterior.require_data()[1].is_forecast].unique()
        run.say("The forecast of the measurements:")
        run.say(posterior.summary(rows[spread_indices(len(rows), 5)].tolist(), of="predicted"))
    figures = _report_parameters(posterior, run) | _report_effects(posterior, run)
    count = 1 if posterior.subjects and posterior.r_hat is not None else count  # they share these figures
    for name, label, style in _FIGURES:
        values = getattr(posterior, name)
        if values is not None:
            cells = [format(value, style) for value in values[: min(count, SHOWN)].tolist()]
            run.say(f"{label}: {', '.join(cells)}{', ...' * (count > SHOWN)}")
            figures[name] = float(values.mean())
    if posterior.subjects and posterior.ess is not None and count > SHOWN:
        lowest = posterior.ess.argsort()[:SHOWN].tolist()
        run.say("The lowest sizes: " + ", ".join(f"{posterior.subjects[k]!r} {posterior.ess[k]:.1%}" for k in lowest))
    lost = getattr(score, "lost_mass", None)
    if lost is not None:
        run.say(f"Probability lost to truncation: {float(lost):.2g}")
        figures["lost_mass"] = float(lost)
    return figures


def job(config: Config, run: Run) -> Figures:
    """Draw one posterior for each noise level, print its summary, and write its files."""
    out = run.output(config, run.folder / "posterior.npz")
    check_result_path(out)
    picture = out.with_suffix(".png") if checks.flag(config["plot"], "plot") else None
    if picture:
        check_writable(picture)
    if config["save"] is not None:
        if config["ckpt"] is not None or isinstance(config["eps"], list):
            raise InputError("save keeps one score that is solved now, so it goes with neither ckpt nor a list of eps.")
        check_writable(kept := run.output(config | {"out": config["save"]}, out))
    is_repeated = run.has_config(config)
    run.keep_config(config)
    levels, query = _levels(config["eps"]), {key: config[key] for key in _QUERY}
    scores = [
        score.at_eps(eps) for score, eps in zip(kept_scores(config, run, levels, is_repeated), levels, strict=True)
    ]
    several, query["data"] = len(levels) > 1, _new_data(config, scores[0])
    query["dim"] = _new_size(config)
    if str(config["score"]).lower() == "auto":
        run.say(f"Score: {scores[0].method}")
    if isinstance(scores[0], FittedFunctions):
        run.say(scores[0].verdict())
    if config["save"] is not None:
        save(scores[0], kept)
        run.say(f"Checkpoint: {kept}")
    posteriors: dict[Any, Posterior] = {}
    figures = {}
    for eps, score in zip(levels, scores, strict=True):
        posterior, path = sample(score, **query), out
        if several:
            run.say(f"eps = {eps}")
            posterior, path = _with_evidence(posterior, score, query), out.with_stem(f"{out.stem}-eps{eps}")
        posterior.save(path)
        found = _report(posterior, score, run)
        figures.update({name + f" at eps {eps}" * several: value for name, value in found.items()})
        run.say(f"Result: {path}")
        if path.suffix.lower() == ".nc" and score.problem.data and (reason := posterior.lacks_log_likelihood()):
            run.say(f"It has no log_likelihood group: {reason}.")
        posteriors[eps] = posterior
    if picture:
        _draw(posteriors, picture)
        run.say(f"Picture: {picture}")
        if posterior.parameters and not several:
            posterior.plot_parameters(picture := picture.with_stem(f"{picture.stem}-parameters"))
            run.say(f"Picture: {picture}")
        if isinstance(score, FittedFunctions) and score.functions:
            score.plot(picture := out.with_name(f"{out.stem}-function.png"))
            run.say(f"Picture: {picture}")
        if score.problem.per_subject:
            _draw_population(posterior, out.with_suffix(".png"), run)
    return figures


def _draw_population(posterior: Posterior, first: Path, run: Run) -> None:
    """The pictures that go beside the `first`, which shows up to twelve subjects."""
    from hjsampler.plots.population import count_pages
    from hjsampler.plots.posterior import MAX_OBSERVATIONS

    def named(ending: str) -> Path:
        return first.with_stem(f"{first.stem}-{ending}")

    if len(posterior.used_rows()):
        posterior.plot_predictive_check(named("vpc"))
        run.say(f"Picture: {named('vpc')}")
    posterior.plot_effects(named("effects"))
    run.say(f"Picture: {named('effects')}")
    if len(posterior.samples) > MAX_OBSERVATIONS:
        pages = [named(f"subjects-{page + 1:02}") for page in range(min(count_pages(posterior), MAX_PAGES))]
        for page, path in enumerate(pages):
            posterior.plot_subjects(path, page)
        run.say(f"Picture: {pages[0]}" + f", and so on to {pages[-1].name}" * (len(pages) > 1))


def _draw(posteriors: dict[Any, Posterior], path: Path) -> None:
    if len(posteriors) == 1:
        next(iter(posteriors.values())).plot(path)
    else:
        from hjsampler.plots.compare import plot_side_by_side

        plot_side_by_side(posteriors, path)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or else on the process's own arguments. Returns the exit code."""
    return Command("sample", HELP, resolve_score, job).main(argv)
