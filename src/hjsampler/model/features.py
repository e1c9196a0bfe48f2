"""What a problem may hold that not every method takes. `methods/table.py` says which method takes which."""

from collections.abc import Callable
from typing import Any

from hjsampler.model.jumps import JumpProcess
from hjsampler.model.learnable import is_trained, is_untrained

MAX_JOINT_SITES = 256  # With more, only a method that works site by site, or an exact one, can take data.

# Each name completes the sentence "It does not take ...".
PER_SUBJECT = "per_subject"
UNKNOWN_PARAMETERS = "unknown parameters"
SUBJECTS = "many subjects"
NO_NOISE = "eps: 0"
EXACT_DATA = "exact measurements (a noise_std of 0)"
EVENTS = "events, doses or resets"
STEP = "process.step"
FLOW = "counts together with a drift or a sigma"
JUMPS = "a jump process"
NONLINEAR = "a nonlinear process"
BOUNDS = "bounds"
CENSORED = "censored cells"
LIKELIHOOD = "measurements that are not linear with Gaussian noise"
INPUT_TABLE = "a table of inputs"
LARGE_FIELD = f"a noisy field of over {MAX_JOINT_SITES} sites, with data"
UNTRAINED = "an unknown function before its training"
TRAINED_FUNCTION = "a trained function, held at its best fit"


def _is_large_field(problem: Any) -> object:
    is_noisy_field = problem.stated_process.shape and not problem.process.is_deterministic
    return is_noisy_field and problem.data and problem.dim > MAX_JOINT_SITES


# These keep a problem from being one fully known, noisy and uninterrupted model of one series. A method from outside
# the package gets none of them unless it asks. Each function says whether a `Problem` has the feature.
COMPLICATIONS: dict[str, Callable[[Any], object]] = {
    PER_SUBJECT: lambda problem: problem.per_subject,
    UNKNOWN_PARAMETERS: lambda problem: problem.parameters,
    SUBJECTS: lambda problem: problem.subjects,
    NO_NOISE: lambda problem: problem.process.is_deterministic,
    EXACT_DATA: lambda problem: problem.has_exact_data,
    EVENTS: lambda problem: problem.events,
    STEP: lambda problem: problem.varied_process.step,
    FLOW: lambda problem: getattr(problem.process, "flow", None),
}
FEATURES: dict[str, Callable[[Any], object]] = {
    **COMPLICATIONS,
    JUMPS: lambda problem: isinstance(problem.process, JumpProcess),
    BOUNDS: lambda problem: problem.bounds,
    NONLINEAR: lambda problem: not problem.stated_process.is_affine,
    CENSORED: lambda problem: problem.data and problem.data.censored is not None,
    LIKELIHOOD: lambda problem: not problem.has_linear_data,
    INPUT_TABLE: lambda problem: problem.input_table,
    LARGE_FIELD: _is_large_field,
    UNTRAINED: is_untrained,
    TRAINED_FUNCTION: is_trained,
}
