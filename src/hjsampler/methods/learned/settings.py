"""How to train. Each class is one section of the config."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from hjsampler import checks
from hjsampler.methods.learned.losses import LOSSES
from hjsampler.solvers.steppers import STEPPERS

TIME_WEIGHTS = ("graded", "even", "likelihood")
OPTIMIZERS = ("muon", "adam")
PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
SCHEDULES = ("linear", "constant")
LEARNING_RATE = 4e-3  # one rate serves all problems, because inputs and targets are whitened
BATCH_SIZE = 1024  # on a CPU, where a larger batch costs in proportion

Settings = TypeVar("Settings")


@dataclass
class LossSettings:
    """The `loss` section.

    Attributes:
        kind: "implicit", "sliced", "denoising", "transition" or "target" for score matching, or "backward" to learn
            backward transitions. By default the best that applies.
        probes: Random directions for each point, for the sliced loss.
        time_weights: "graded" favours the times near the start, where the score is sharpest; "even" weighs
            all times alike; "likelihood" weighs each by how much an error there moves the paths.
    """

    kind: str | None = None
    probes: int = 1
    time_weights: str = "graded"

    def __post_init__(self) -> None:
        if self.kind is not None:
            self.kind = checks.choice(self.kind, "loss", [*LOSSES, "backward"])
        self.probes = checks.integer(self.probes, "loss.probes", high=1024)
        self.time_weights = checks.choice(self.time_weights, "loss.time_weights", TIME_WEIGHTS)


@dataclass
class TrainerSettings:
    """The `trainer` section.

    Attributes:
        max_steps: By default, by the size of the problem.
        batch_size: States in a step, on each device. By default it suits the device, and the size of a field.
        learning_rate: By default `LEARNING_RATE`, and twice that for an amortized network, but for a plane's.
        optimizer: "muon" (Muon on the hidden layers, Adam on the rest) or "adam".
        schedule: "linear" warms up, then falls to 0 at `max_steps`; "constant" does neither.
        solver, dt: Simulate training paths with this scheme and even step. By default they are exact for
            a linear SDE, and on adaptive steps otherwise.
        validations: How many times to validate during a run.
        precision: One of Lightning's `PRECISIONS`, for the network's layers. States stay in float32.
        compile: Run the network with its loss, and the steps of the simulation, through `torch.compile`.
    """

    max_steps: int | None = None
    batch_size: int | None = None
    optimizer: str = "muon"
    learning_rate: float | None = None
    schedule: str = "linear"
    gradient_clip: float | None = 1.0
    solver: str = "heun"
    dt: float | None = None
    validations: int = 4
    precision: str = "32-true"
    compile: bool = False
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            self.max_steps = checks.integer(self.max_steps, "trainer.max_steps", high=10**9)
        if self.batch_size is not None:
            self.batch_size = checks.integer(self.batch_size, "trainer.batch_size", 2, 2**22)
        self.optimizer = checks.choice(self.optimizer, "trainer.optimizer", OPTIMIZERS)
        if self.learning_rate is not None:
            self.learning_rate = checks.positive(self.learning_rate, "trainer.learning_rate")
        self.schedule = checks.choice(self.schedule, "trainer.schedule", SCHEDULES)
        if self.gradient_clip is not None:
            self.gradient_clip = checks.positive(self.gradient_clip, "trainer.gradient_clip")
        self.solver = checks.choice(self.solver, "trainer.solver", STEPPERS)
        if self.dt is not None:
            self.dt = checks.positive(self.dt, "trainer.dt")
        self.validations = checks.integer(self.validations, "trainer.validations", 0)
        precision = "32-true" if str(self.precision) == "32" else self.precision
        self.precision = checks.choice(precision, "trainer.precision", PRECISIONS)
        self.compile = checks.flag(self.compile, "trainer.compile")
        self.devices = checks.integer(self.devices, "trainer.devices", high=1024)
        self.num_nodes = checks.integer(self.num_nodes, "trainer.num_nodes", high=4096)

    @property
    def batch(self) -> int:
        return self.batch_size or BATCH_SIZE

    @property
    def rate(self) -> float:
        return self.learning_rate or LEARNING_RATE


def settings_from(kind: type[Settings], given: Mapping[str, Any] | str | None, name: str) -> Settings:
    """A section from a mapping of its keys, or from the name of its `kind`."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    given = {"kind": given} if isinstance(given, str) else given or {}
    return kind(**checks.keys(given, name, (), known))
