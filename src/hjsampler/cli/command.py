"""What the commands share: read the arguments, compose the config, then run one job or a sweep."""

import gc
import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hjsampler.cli.arguments import Argument, decoded, read_arguments
from hjsampler.cli.runs import Config, Figures, Run, as_yaml, exit_code, new_folder, program
from hjsampler.errors import InputError, warn
from hjsampler.io.problems import CONFIGS, experiment_names
from hjsampler.model.spec import PROBLEM_KEYS

_SECTIONS = ("process", "prior", "data", "parameters", "per_subject", "bounds", "define", "start", "inputs")
_PROBLEM = (*PROBLEM_KEYS, "process.eps", *(f"{section}.*" for section in _SECTIONS))


@dataclass(frozen=True)
class Command:
    """One of train, sample and evaluate.

    Attributes:
        name: Also the name of its file under configs/.
        resolve: Fills the experiment into a composed config, and refuses keys that do not go together.
        job: Does the work, and returns the figures that a sweep's table shows.
        keys: What it takes beyond the keys of its config file and of a problem.
        place: The run of a resolved config, outside a sweep.
        lasting: The result in a job's folder that a repeated sweep keeps. With None, it runs every job again.
    """

    name: str
    help: str
    resolve: Callable[[Config], Config]
    job: Callable[[Config, Run], Figures | None]
    keys: tuple[str, ...] = ()
    place: Callable[[Config, Run, bool], Run] = lambda config, run, chosen: run
    lasting: str | None = None

    def known_keys(self) -> list[str]:
        def keys_of(path: Path) -> dict[str, Any]:
            return yaml.safe_load(path.read_bytes())

        own = [key for name in ("common", self.name) for key in keys_of(CONFIGS / f"{name}.yaml")]
        launchers = {key for path in (CONFIGS / "launcher").glob("*.yaml") for key in keys_of(path)["launcher"]}
        own = [key for key in own if key not in ("defaults", "set", "hydra")]
        return [*own, *self.keys, *_PROBLEM, "launcher", *(f"launcher.{key}" for key in sorted(launchers))]

    def resolved(self, composed: DictConfig) -> Config:
        """Nothing is interpolated, so `${...}` in a user's text stays text."""
        wanted = OmegaConf.masked_copy(composed, [str(key) for key in composed if key not in ("hydra", "launcher")])
        config: Any = OmegaConf.to_container(wanted, resolve=False)
        return self.resolve(decoded(config))

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        return hydra.compose(self.name, list(overrides), return_hydra_config=True)

    def main(self, argv: Sequence[str] | None) -> int:
        if argv is None:  # the process is ours, so the collector need not walk through torch again, now or at exit
            gc.freeze()
        words = list(sys.argv[1:] if argv is None else argv)
        if "-h" in words or "--help" in words:
            listed = "\n  ".join(textwrap.wrap(" ".join(experiment_names()), 78))  # a screen of 80, less the indent
            print(self.help.format(program=program(self.name), experiments=listed))
            return 0
        return exit_code(partial(self._start, words))

    def _start(self, words: list[str]) -> int:
        multirun, show = bool({"-m", "--multirun"} & set(words)), "--cfg" in words
        flags = ("-m", "--multirun", *(("--cfg", "job") if show else ()))
        arguments = read_arguments([word for word in words if word not in flags], self.known_keys(), multirun)
        try:
            with hydra.initialize_config_dir(str(CONFIGS), job_name=f"hjsampler-{self.name}", version_base="1.3"):
                if multirun and not show:
                    from hjsampler.cli.sweep import run_sweep

                    return run_sweep(self, arguments)
                config, run = self._single(arguments)
        except (HydraException, OmegaConfBaseException) as error:
            cause = str(error.__cause__ or "").partition("\n")[0]
            raise InputError(f"{str(error).partition(chr(10))[0]} {cause}".strip()) from error
        if show:
            print(as_yaml(config), end="")
            return 0
        return run.perform(self.job, config)

    def _single(self, arguments: list[Argument]) -> tuple[Config, Run]:
        if any(argument.key.startswith(("launcher", "hydra/launcher")) for argument in arguments):
            raise InputError("A launcher starts the jobs of a sweep. Add -m, even for one job.")
        for key in (argument.key for argument in arguments):
            if key.startswith(("hydra.sweep.", "hydra.job.")):
                warn(f"{key} has no effect without -m. The folder of a single run is hydra.run.dir.")
        composed = self.compose([f"{argument.target}={argument.values[0]}" for argument in arguments])
        config = self.resolved(composed)
        chosen = any(argument.key == "hydra.run.dir" for argument in arguments)
        folder = Path(composed.hydra.run.dir).expanduser() if chosen else new_folder(self.name)
        return config, self.place(config, Run(folder), chosen)
