"""The parts of a problem that training fits to its data: networks in its formulas, or a drift that is a module."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import nn

from hjsampler import checks
from hjsampler.errors import InputError, notify
from hjsampler.formulas.networks import Network, networks_in
from hjsampler.formulas.terms import definitions_in
from hjsampler.model.sde import SDE

if TYPE_CHECKING:
    from hjsampler.model.problem import Problem

MAX_NETWORKS = 8  # the curvature of the evidence is a dense matrix in all their weights
TRAIN_FIRST = "Train first, with train.py or hj.train(problem), and then sample from the checkpoint."
_SAVED = ("frequencies", "centre", "scale", "weights", "draws", "visited")


def networks_of(problem: "Problem") -> list[Network]:
    """Those of the process, in a fixed order."""
    formulas = (each.formulas for each in problem.stated_process.coefficients if each.formulas)
    return networks_in(term for each in formulas if each.has_networks for term in each.terms)


def named_networks(problem: "Problem") -> dict[str, Network]:
    """Each under the name of the definition that it is, or else under its text, with a number if that repeats."""
    formulas = (each.formulas for each in problem.stated_process.coefficients if each.formulas)
    definitions = definitions_in(term for each in formulas for term in each.terms)
    last_steps = {each.label.removeprefix("define."): each.term.steps[-1] for each in reversed(definitions)}
    names = {step[0]: name for name, step in last_steps.items() if isinstance(step, tuple)}
    networks = networks_of(problem)
    texts = [names.get(each, each.text) for each in networks]
    numbers = [f" {texts[: k + 1].count(text)}" * (texts.count(text) > 1) for k, text in enumerate(texts)]
    return {text + number: each for text, number, each in zip(texts, numbers, networks, strict=True)}


def drift_module(problem: "Problem") -> nn.Module | None:
    """The drift, if it is a module with weights."""
    process = problem.stated_process
    module = process.drift.function if isinstance(process, SDE) else None
    return module if isinstance(module, nn.Module) and list(module.parameters()) else None


def is_untrained(problem: "Problem") -> bool:
    return problem.stated_process.learn_drift or not all(each.is_fitted for each in networks_of(problem))


def is_trained(problem: "Problem") -> bool:
    return problem.estimates is not None or any(each.is_fitted for each in networks_of(problem))


def require_trained(problem: "Problem") -> None:
    if is_untrained(problem):
        what = next((each.text for each in networks_of(problem)), "its drift")
        raise InputError(f"This problem holds an unknown function, {what}, which has not been fitted. {TRAIN_FIRST}")


def note_best_fit(problem: "Problem") -> None:
    """For a method that cannot carry a trained function's uncertainty."""
    if networks := networks_of(problem):
        notify(
            f"This method holds {networks[0].text} at its best fit, so its paths leave out the function's uncertainty. "
            "To include that, sample from the trained function itself, with no other score."
        )


def check_networks(problem: "Problem") -> None:
    """A network may stand only where training reaches it: in the drift or the noise of an SDE."""
    networks, process = networks_of(problem), problem.stated_process
    of_process = [each.formulas for each in process.coefficients]
    for formulas in (each for each in problem.formulas if each.has_networks):
        for network in networks_in(formulas.terms):
            if network not in networks or not isinstance(process, SDE):
                raise InputError(
                    f"{formulas.label}: {network.text} is not part of the drift, the sigma or the reactions of an SDE "
                    "or an ODE, so training could not fit it. Use it there, or remove it."
                )
            if formulas.label != "define" and formulas not in (*of_process, *process.folded):
                raise InputError(f"{formulas.label} uses {network.text}. Only the process may hold a network.")
    if len(networks) > MAX_NETWORKS:
        raise InputError(f"The process holds {len(networks)} networks, and the limit is {MAX_NETWORKS}.")


def trained_state(problem: "Problem") -> dict[str, Any] | None:
    """What training put into `problem`, as tensors and numbers; None if it put nothing there."""
    if not is_trained(problem):
        return None
    networks, module = networks_of(problem), drift_module(problem)
    weights = module.state_dict() if module and not networks else {}
    return {
        "networks": [{name: getattr(each, name) for name in _SAVED} for each in networks],
        "module": {name: value.detach().cpu() for name, value in weights.items()},
        "estimates": dict(problem.estimates or {}),
    }


def own_copy(problem: "Problem") -> "Problem":
    """A copy that shares no network and no module with `problem`. It shares the data."""
    return copy.deepcopy(problem, {id(problem.data): problem.data})


def with_drift_to_learn(problem: "Problem") -> "Problem":
    """The same problem, as if its process had been made with `learn_drift=True`."""
    other = copy.copy(problem)
    other.stated_process = copy.copy(problem.stated_process)
    other.stated_process.learn_drift = True
    return other


def with_trained(problem: "Problem", state: Mapping[str, Any] | None) -> "Problem":
    """The inverse of `trained_state`: a copy of `problem`, with `state` put in."""
    if state is None:
        return problem
    problem = own_copy(problem)
    networks, module = networks_of(problem), drift_module(problem)
    if len(networks) != len(state["networks"]) or (state["module"] and not module):
        raise InputError("The problem differs from the trained one in its unknown functions. Pass the trained one.")
    for network, saved in zip(networks, state["networks"], strict=True):
        count, size = len(network.arguments), len(network.weights)
        shapes = (network.frequencies.shape, (count,), (count,), (size,), (None, size), (None, count))
        network.set(**{key: checks.shaped(saved[key], key, *shape) for key, shape in zip(_SAVED, shapes, strict=True)})
    if module and state["module"]:
        try:
            module.load_state_dict(state["module"])
        except RuntimeError:
            raise InputError("The drift's module has other layers than the trained one. Pass the same kind.") from None
        if not all(value.isfinite().all() for value in module.parameters()):
            raise InputError("Its weights are not finite.")
    problem.stated_process.learn_drift = False
    return problem.with_estimates({str(name): checks.number(x, name) for name, x in state["estimates"].items()})
