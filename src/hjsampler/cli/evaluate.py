"""The evaluate command."""

from collections.abc import Sequence

from hjsampler import checks
from hjsampler.cli.command import Command
from hjsampler.cli.runs import Config, Figures, Run
from hjsampler.cli.sources import resolve_score, scores_of
from hjsampler.errors import InputError
from hjsampler.io.atomic import check_writable

HELP = """Check a score against its own model, and say whether to trust it.

  {program} ckpt=checkpoints/ou2d.ckpt
  {program} experiment=ou2d score=riccati out=report.json
  {program} experiment=influenza

ckpt          a trained checkpoint (add problem=model.py:name if from Python);
              after amortize=true, parameters.k=2 tests it at that value
experiment    or a name or a YAML file
score, effort analytic, riccati, chain, grid, ensemble or particles (auto, 1)
cases         scales the number of simulated cases or data sets (1)
predictive    also test the model against the real data (true)
solver        heun or euler, with steps (graded) or dt (even), as for sampling
seed, device  (0, auto)
out, plot     the JSON report (under outputs/); a PNG beside it (true)
-m            sweep over values: -m steps=10,20,40

The exit code is 0 for either verdict. Scripts read "passed" in the report.
Experiments:
  {experiments}"""


def job(config: Config, run: Run) -> Figures:
    """Evaluate one score, and write its report."""
    from hjsampler.diagnostics.evaluation import evaluate

    out = run.output(config, run.folder / "report.json")
    if out.suffix.lower() != ".json":
        raise InputError(f"Cannot write {out}: a report's name must end in .json.")
    picture = out.with_suffix(".png") if checks.flag(config["plot"], "plot") else None
    for path in filter(None, (out, picture)):
        check_writable(path)
    cases = checks.positive(config["cases"], "cases")
    checks.flag(config["predictive"], "predictive")
    run.keep_config(config)
    (score,) = scores_of(config, [None])
    options = {key: config[key] for key in ("seed", "device", "solver", "steps", "dt", "predictive")}
    report = evaluate(score, effort=cases, **options)
    run.say(report)
    report.save(out)
    run.say(f"Report: {out}")
    if picture:
        report.plot(picture)
        run.say(f"Picture: {picture}")
    figures = {check.name + (f" at eps {check.eps:.3g}" if check.eps else ""): check.value for check in report.checks}
    return {**figures, "passed": report.passed}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or else on the process's own arguments. Returns the exit code."""
    return Command("evaluate", HELP, resolve_score, job).main(argv)
