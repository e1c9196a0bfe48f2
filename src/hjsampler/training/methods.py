"""Chooses what a network learns for a problem: the score, or backward transitions for one series or for any."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hjsampler import checks
from hjsampler.errors import InputError
from hjsampler.methods.amortized.fields.pilot import check_field, field_design
from hjsampler.methods.amortized.fields.score import UNTESTED, FieldScore
from hjsampler.methods.amortized.fields.training import FieldSeriesBatches
from hjsampler.methods.amortized.training import SeriesBatches, untrained_amortized
from hjsampler.methods.learned.base import Trained
from hjsampler.methods.learned.batches import Batches
from hjsampler.methods.learned.field_training import FieldBatches, fit_spectral
from hjsampler.methods.learned.moments import fit_whitening
from hjsampler.methods.learned.score import LearnedScore
from hjsampler.methods.learned.settings import BATCH_SIZE, LEARNING_RATE, LossSettings, TrainerSettings, settings_from
from hjsampler.methods.learned.stream import Stream
from hjsampler.methods.table import refused_feature, require_taken
from hjsampler.methods.transitions.design import Coverage
from hjsampler.methods.transitions.score import MAX_DIM
from hjsampler.methods.transitions.training import FilteredBatches, drift_rates, sharpness, untrained_backward
from hjsampler.model.linear import LinearSDE
from hjsampler.model.priors import GaussianMixture
from hjsampler.model.problem import Problem
from hjsampler.nn.base import NetworkSettings
from hjsampler.nn.table import AUTO, BUILT_IN
from hjsampler.numerics import seeded
from hjsampler.sampling.weights import has_transition_density
from hjsampler.solvers.simulate import states_like
from hjsampler.training.recipe import Recipe

Amortize = bool | Mapping[str, Any] | None

# The reversed drift blows volumes up by the exponential of this, and the score's errors with them. Score matching
# holds on the double well of the examples, at about 2, and loses paths of Lorenz 63, at 14.
MAX_CONTRACTION = 5.0
# But where noise keeps the law broad, a network resolves the score that cancels that growth, and score matching is far
# the more accurate. Wells that paths pass between have a `sharpness` of about 20, and Lorenz 63 of 600 or more. On a
# line, where an attractor has no sheets to leave, score matching still wins at 300.
MAX_SHARPNESS, MAX_SHARPNESS_OF_LINE = 100.0, 1000.0
# A batch of fields holds this many sites, each of which is a sample, but at least this many fields at different times.
BATCH_SITES, MIN_FIELDS = 2560, 4
# For the amortized network of a field: the sites of all series in a batch, and the steps by the number of axes.
SERIES_SITES, SERIES_STEPS = 800, {1: 1500, 2: 1200}
# On an accelerator a step of the CPU's size is all launches, so a larger batch and network should come almost free.
DEVICE_BATCH, DEVICE_WIDTH = 8, 2

BATCHES: dict[str, Callable[[Any, LossSettings, TrainerSettings, int, Tensor], Batches[Any]]] = {
    "learned": lambda score, *rest: (FieldBatches if _is_field(score) else Stream)(score.whitening, *rest),
    "backward": lambda score, loss, *rest: FilteredBatches(score, *rest),
    "amortized": lambda score, loss, *rest: SeriesBatches(score, *rest),
}


def _is_field(score: Any) -> bool:
    return score.method == "learned" and score.whitening.kind == "spectral"


def batches_for(
    score: Trained[Any], loss: LossSettings, trainer: TrainerSettings, seed: int, device: torch.device
) -> Batches[Any]:
    if isinstance(score, FieldScore):
        return FieldSeriesBatches(score, trainer, seed, torch.empty(0, device=device))
    return BATCHES[score.method](score, loss, trainer, seed, states_like(score.problem, device))


def _reversal_is_fragile(problem: Problem) -> bool:
    """A score cannot act on a coordinate with no noise, so reversed paths stray unless data hold them."""
    with seeded(0):
        has_full_noise = has_transition_density(problem)
    if not has_full_noise and not problem.data:
        return True
    contracts = drift_rates(problem)[1] * (problem.end - problem.start) > MAX_CONTRACTION
    most = MAX_SHARPNESS_OF_LINE if problem.dim == 1 else MAX_SHARPNESS
    return contracts and not (has_full_noise and sharpness(problem) < most)


def _against_transitions(problem: Problem, recipe: Recipe, amortized: bool) -> str | None:
    """What keeps backward transitions from being learned; None if nothing does."""
    network = recipe.network
    found = {
        f"loss={recipe.loss.kind}": recipe.loss.kind not in (None, "backward"),
        f"more than {MAX_DIM} coordinates": problem.dim > MAX_DIM,
        "a range of eps": problem.process.eps_range and not amortized,
        "any setting of the network but width and depth": network
        != NetworkSettings(width=network.width, depth=network.depth),
    }
    return next(filter(found.get, found), None)


def _against_fields(problem: Problem, recipe: Recipe) -> str | None:
    """What keeps the score from being learned as that of a field; None if nothing does."""
    found = {
        "data": problem.data,
        "bounds": problem.bounds,
        "a range of eps": problem.process.eps_range,
        f"loss={recipe.loss.kind}": recipe.loss.kind not in (None, "sliced"),
        f"loss.time_weights={recipe.loss.time_weights}": recipe.loss.time_weights != "graded",
        "network.whiten=false": not recipe.network.whiten,
    }
    return next(filter(found.get, found), None)


def _takes_field(problem: Problem, recipe: Recipe) -> bool:
    """Unless asked, a linear field is left to the exact whitening, and a few sites to a perceptron."""
    kind, objection = recipe.network.kind, _against_fields(problem, recipe)
    if kind == "convolutional":
        if objection:
            raise InputError(f"network.kind=convolutional does not take {objection}. Use network.kind=modulated.")
        return True
    suits = problem.process.shape and problem.dim > MAX_DIM and not isinstance(problem.process, LinearSDE)
    return bool(suits and not objection and (kind == AUTO or kind not in BUILT_IN))


def _amortizes_field(problem: Problem, recipe: Recipe) -> bool:
    """Unless asked, a few sites are left to the network for a few coordinates, which also takes parameters."""
    is_measured_field = bool(problem.process.shape and problem.data)
    return is_measured_field and (problem.dim > MAX_DIM or recipe.network.kind == "convolutional")


def _untrained_field(problem: Problem, recipe: Recipe, coverage: Coverage) -> FieldScore:
    network = replace(recipe.network, kind="convolutional") if recipe.network.kind == AUTO else recipe.network
    plain = NetworkSettings("convolutional", network.width, network.depth)
    found = {
        f"loss={recipe.loss.kind}": recipe.loss.kind not in (None, "backward"),
        "any setting of the network but width and depth": network != plain,
        "compile=true, because the length of its series varies": recipe.trainer.compile,
    }
    for objection in filter(found.get, found):
        raise InputError(f"amortize=true on a field does not take {objection}.")
    check_field(problem, recipe.trainer)
    score = FieldScore(problem, network, recipe.seed, field_design(problem, coverage, recipe.trainer))
    score.doubts = (UNTESTED,)
    return score


def _coverage(amortize: Amortize) -> Coverage | None:
    if isinstance(amortize, Mapping):
        return settings_from(Coverage, amortize, "amortize")
    return Coverage() if amortize is not None and checks.flag(amortize, "amortize") else None


def untrained(problem: Problem, recipe: Recipe, amortize: Amortize, device: torch.device) -> Trained[Any]:
    """A score of the kind that suits `problem`, with its tables fitted and its network as it starts."""
    # With no data, unknown parameters can only mean one network for all their values.
    coverage = _coverage(True if amortize is None and problem.parameters and not problem.data else amortize)
    if coverage:
        require_taken("amortized", problem, "amortize=true")
        if _amortizes_field(problem, recipe):
            return _untrained_field(problem, recipe, coverage)
    else:
        is_amortizable = problem.subjects or problem.parameters
        what = "Training without amortize=true" if is_amortizable else "A learned score"
        require_taken("backward" if refused_feature("learned", problem) else "learned", problem, what)
    field, network = _takes_field(problem, recipe), recipe.network
    if network.kind == AUTO:
        recipe = replace(recipe, network=replace(network, kind="convolutional" if field else "modulated"))
    linear = isinstance(problem.sde, LinearSDE)
    objection = _against_transitions(problem, recipe, bool(coverage))
    if objection and (coverage or recipe.loss.kind == "backward"):
        raise InputError(f"{'amortize=true' if coverage else 'loss=backward'} does not take {objection}.")
    if coverage and recipe.trainer.compile:
        raise InputError("amortize=true does not take compile=true, because the length of its series varies.")
    if coverage:
        return untrained_amortized(problem, coverage, recipe.network, recipe.trainer, recipe.seed)
    if objection and problem.bounds:
        raise InputError(
            f"Bounds need loss=backward, since score matching is biased at a wall, and that does not take {objection}. "
            "Change that, or use score=ensemble."
        )
    like = states_like(problem, device)
    if not objection and (
        recipe.loss.kind == "backward" or problem.bounds or (not linear and _reversal_is_fragile(problem))
    ):
        return untrained_backward(problem, recipe.network, recipe.trainer, recipe.seed, like)
    whitening, evidence = (
        (fit_spectral(problem, recipe.trainer, like), [])
        if field
        else fit_whitening(problem, network.whiten, recipe.trainer, like)
    )
    built = whitening.new_network(recipe.network, recipe.seed)
    if device.type != "cpu" and network.width is None and built.settings.width:
        built = whitening.new_network(replace(built.settings, width=DEVICE_WIDTH * built.settings.width), recipe.seed)
    return LearnedScore(whitening, built, evidence)


def check_resumable(score: Any, recipe: Recipe, amortize: Amortize) -> None:
    """A resumed run cannot change what its network learns."""
    if recipe.loss.kind and (recipe.loss.kind == "backward") == (score.method == "learned"):
        raise InputError(
            f"resume cannot change between score matching and loss=backward. Leave out loss={recipe.loss.kind}."
        )
    if _is_field(score) and (objection := _against_fields(score.problem, recipe)):
        raise InputError(f"The network of a field does not take {objection}. Leave it out.")
    if amortize is not None and bool(_coverage(amortize)) != (score.method == "amortized"):
        raise InputError("resume cannot change amortize. Leave it out, or train afresh.")
    if isinstance(amortize, Mapping) and _coverage(amortize) != score.design.coverage:
        raise InputError("resume cannot change the ranges of amortize. Leave them out, or train afresh.")


def default_batch(score: Any, device: torch.device) -> int:
    size = max(BATCH_SITES // score.problem.dim, MIN_FIELDS) if _is_field(score) else BATCH_SIZE
    size = SERIES_SITES if isinstance(score, FieldScore) else size
    return size if device.type == "cpu" else DEVICE_BATCH * size


def default_rate(score: Any) -> float:
    """A recurrent unit learns far sooner at twice the usual rate. That of a plane starts near its goal."""
    is_plane = isinstance(score, FieldScore) and len(score.shape) == 2
    return LEARNING_RATE * (2 if score.method == "amortized" and not is_plane else 1)


def default_steps(score: Any) -> int:
    """More steps the more there is to learn."""
    problem = score.problem
    if isinstance(score, FieldScore):
        return SERIES_STEPS[len(score.shape)]
    if score.method == "amortized":
        return 5000 if score.scales else 4000
    if score.method != "learned":
        return 4000
    if problem.process.eps_range:
        return 8000
    if score.whitening.kind != "linear":
        return 4000
    return 500 if isinstance(problem.prior, GaussianMixture) and len(problem.prior.weights) == 1 else 5000
