"""Fits a drift that is the user's own module, by Adam on the evidence, for as long as held-out rows gain by it."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.methods.functions.learner import Learner
from hjsampler.methods.functions.scoring import Scoring
from hjsampler.methods.functions.solution import FittedFunctions
from hjsampler.model.learnable import drift_module, networks_of, own_copy
from hjsampler.model.problem import Problem

RATE = 0.02  # high, since each step sees all the data and costs a whole filter
MAX_NORM = 1.0  # of the gradient for one row. A path that nearly explodes must not wipe out Adam's averages.
SLACK_FALL, SLACK_STEPS = 0.9, 30  # the sd of the extra noise falls like this in each step, for so many
# After so many steps with no gain of this size in the held-out log evidence, the rate halves, but only so often.
PATIENCE, MIN_GAIN, MAX_CUTS = 15, 0.1, 4
JOINED_STEPS = 40  # on all rows at the end: enough to take the held-out ones in, and too few to learn their noise


class Descent(Learner):
    """A module has no prior, so the held-out rows stop it, and join the fit only for its last steps. It gets no band.

    Args:
        rate: Adam's first learning rate.
    """

    max_steps = 600
    _SAVED = (*Learner._SAVED, "best", "steps", "waited", "cuts", "first_slack")

    def __init__(self, problem: Problem, device: torch.device, rate: float | None) -> None:
        if drift_module(problem) is None or networks_of(problem):
            raise InputError("learn_drift needs a drift that is an nn.Module with weights, and no network(...).")
        super().__init__(problem, device)
        module = drift_module(self.problem)
        assert module is not None
        self.module, self.rate = module.to(device).eval(), rate or RATE
        self.weights = [weight for weight in module.parameters() if weight.requires_grad]
        if not self.weights:
            raise InputError("learn_drift found no weight of the drift that has requires_grad=True.")
        self.u = self.u.clone().requires_grad_()
        self.optimizer = torch.optim.Adam([*self.weights, self.u], betas=(0.9, 0.99))
        self.steps, self.waited, self.cuts, self.first_slack = 0, 0, 0, self.pieces.slack
        self.best = self._now()

    def _now(self) -> tuple[dict[str, Tensor], Tensor]:
        return {name: x.detach().cpu().clone() for name, x in self.module.state_dict().items()}, self.u.detach().clone()

    def begin(self) -> None:
        alone = Scoring(self.problem, self.pieces.evidence.like.device)
        module: Any = drift_module(alone.problem)
        module.requires_grad_(False).register_forward_hook(lambda _, __, drift: torch.zeros_like(drift))
        self.figures["without"] = alone.held_out_alone()
        self.pieces.start_slack(self.parameters, torch.ones(self.problem.dim, dtype=torch.bool), self.counted)
        self.first_slack = self.pieces.slack

    def step(self) -> dict[str, float]:
        pieces, passes, rows = self.pieces, [], int(self.counted.sum())
        self.optimizer.zero_grad()
        with torch.enable_grad():
            for some in pieces.evidence.batches:
                passes.append(pieces.filtered(some, self.parameters))
                (-passes[-1].evidence[self.counted[some]].sum() / rows).backward()
            if len(self.u):
                (-self.unknowns.log_prior(self.u[None]).sum() / rows).backward()
        pieces.carry(passes)
        held_out = pieces.total(passes, pieces.is_held_out)
        is_finite = bool(torch.nn.utils.clip_grad_norm_([*self.weights, self.u], MAX_NORM).isfinite())
        if not is_finite and not self.steps:
            raise self.diverged()
        self.steps, self.waited = self.steps + 1, self.waited + 1
        figures = self.losses(
            pieces.total(passes, self.counted), self.figures["with"] if self._has_joined else held_out
        )
        if self._has_joined:
            self._settle(is_finite)
        else:
            self._search(is_finite, held_out)
        return figures

    @property
    def _has_joined(self) -> bool:
        return self.cuts >= MAX_CUTS

    def _descend(self, rate: float) -> None:
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.step()

    def _search(self, is_finite: bool, held_out: float) -> None:
        """Keep the weights if they are the best so far on the held-out rows, and go on, or else back."""
        if is_finite and (self.steps <= SLACK_STEPS + 1 or held_out > self.figures["with"]):
            if self.steps <= SLACK_STEPS + 1 or held_out >= self.figures["with"] + MIN_GAIN:
                self.waited = 0
            self.best, self.figures["with"] = self._now(), held_out
        self.pieces.slack = self.pieces.slack * SLACK_FALL * (self.steps < SLACK_STEPS)
        if self.waited >= PATIENCE or not is_finite:
            self._go_back()
        else:
            self._descend(self.rate / 2**self.cuts)

    def _settle(self, is_finite: bool) -> None:
        """One of the last steps, whose rate falls from a half of the first one to 0."""
        if is_finite:
            self.best = self._now()
        self.is_done = not is_finite or self.waited >= JOINED_STEPS
        if self.is_done:
            self._put(*self.best)
            self.check(self.first_slack)
        else:
            self._descend(self.rate / 2 * (1 - self.waited / JOINED_STEPS))

    def _put(self, weights: Mapping[str, Tensor], u: Tensor) -> None:
        self.module.load_state_dict(weights)
        self.u.detach().copy_(u)

    def _go_back(self) -> None:
        """To the best weights, with finer time steps if they need those, and else with a lower rate."""
        pieces, splits, self.waited = self.pieces, self.pieces.splits, 0
        self._put(*self.best)
        if pieces.refine(self.parameters) and pieces.splits > splits:
            self.figures["with"] = pieces.total(pieces.passes(self.parameters), pieces.is_held_out)
            return
        self.cuts += 1
        if self._has_joined:
            if not math.isfinite(self.figures["with"]):
                raise self.diverged()
            self.counted, pieces.slack = pieces.is_row, torch.zeros_like(pieces.slack)

    def solution(self) -> FittedFunctions:
        problem = own_copy(self.problem)
        module: Any = drift_module(problem)
        module.cpu().load_state_dict(self.best[0])
        return self.packed(problem, self.best[1], self.best[1][None])

    def state(self) -> dict[str, Any]:
        moments = copy.deepcopy(self.optimizer.state_dict()["state"])
        return {**super().state(), "u": self.u.detach(), "now": self._now(), "moments": moments}

    def load(self, state: Mapping[str, Any]) -> None:
        u = self.u
        super().load(state)
        self.u = u
        self._put(*state["now"])
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state["moments"]})
