"""Fits networks in formulas, and any unknown parameters, by Fisher scoring. With `x` for all of them,

    x' = x + (information + prior precision)^-1 gradient of (log evidence + log prior).

The inverse in that step is also the covariance of Laplace's approximation to the posterior, which gives the band.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hjsampler.errors import InputError
from hjsampler.formulas.networks import Call, Network, networks_in
from hjsampler.methods.functions.information import Quadratic, quadratic
from hjsampler.methods.functions.learner import Learner
from hjsampler.methods.functions.pieces import MAX_SPLITS, Pass
from hjsampler.methods.functions.solution import FittedFunctions
from hjsampler.methods.functions.weight_prior import REACH, best_shapes, usual_shape, weight_sds, whitened_root
from hjsampler.model.learnable import networks_of, own_copy
from hjsampler.model.problem import Problem

DRAWS = 512  # of the posterior, which give the width of a band to 3%
SETTLED = 0.05  # a gain in the log posterior that is worth a third of an sd in one direction
STUCK = 5.0  # a step that promises this much and gains nothing has not found the peak
HALVINGS = 8  # of a step that gains nothing
MAX_STAGE = 30  # steps in each of the three stages. Fits that end well take a quarter of that.
SLACK_FALL = 0.3  # of the sd of the extra noise, which takes a tenth of its variance
SLACK_GAIN = 2.0  # a change of the log evidence that is too small to keep that noise for
REGAIN = 1.2  # of the reach of a shape that keeps its direction, as in Rprop
LEAST_CURVATURE = 0.1  # of a parameter's log prior, in its spreads, where that is flat or convex
MAX_SHIFT = 0.3  # of the centre or the log scale of an argument, in its sds, before the network is scaled anew
MAX_VISITED = 2000  # states that are kept for the picture
CHECKED_DRAWS, MAX_LOSS = 6, 3.0  # draws may lose this many times the evidence that a Gaussian posterior would


class Scoring(Learner):
    """First with extra noise that fades, then without it, and at last on the held-out rows too."""

    max_steps = 3 * MAX_STAGE
    _SAVED = (*Learner._SAVED, "shapes", "usual", "reach", "move", "stage_steps", "first_slack")

    def __init__(self, problem: Problem, device: torch.device) -> None:
        super().__init__(problem, device)
        self.networks = networks_of(self.problem)
        self.shapes: list[Tensor] = []
        self.usual: list[Tensor] = []
        self.reach, self.move = torch.tensor(REACH, dtype=torch.float64), torch.zeros((), dtype=torch.float64)
        self.stage_steps, self.first_slack = 0, self.pieces.slack

    def begin(self) -> None:
        self.figures["without"] = self.held_out_alone()
        drift = self.problem.stated_process.coefficients[0].formulas
        assert drift
        is_driven = torch.tensor([bool(networks_in([term])) for term in drift.terms])
        if is_driven.any():
            self.pieces.start_slack(self.parameters, is_driven, self.counted)
        # More than is best, so that no row is an outlier while the function is still 0.
        self.first_slack, self.pieces.slack = self.pieces.slack, self.pieces.slack / SLACK_FALL
        self._rescale(self.pieces.passes(self.parameters))

    def held_out_alone(self) -> float:
        """The evidence of the held-out rows once the parameters alone are fitted. It leaves all as it was."""
        pieces, u, state = self.pieces, self.u, self.pieces.state()
        for _ in range(2):  # so that windows start where they should
            pieces.carry(pieces.passes(self.parameters))
        for _ in range(MAX_STAGE * bool(len(u))):
            found = quadratic(pieces, [], self.unknowns, self.u, self.counted)
            if not (found.information.isfinite().all() and self._climb(found, [])[0] > SETTLED):
                break
        while pieces.splits < MAX_SPLITS // 4 and pieces.refine(self.parameters):
            pass
        total = pieces.total(pieces.passes(self.parameters), pieces.is_held_out)
        self.u = u
        pieces.load(state)
        return total

    def step(self) -> dict[str, float]:
        pieces = self.pieces
        found = quadratic(pieces, self.networks, self.unknowns, self.u, self.counted)
        while not (found.information.isfinite().all() and found.gradient.isfinite().all()):
            if pieces.splits == MAX_SPLITS:
                raise self.diverged()
            pieces.splits *= 2
            found = quadratic(pieces, self.networks, self.unknowns, self.u, self.counted)
        self._choose_priors(found)
        gain, promised, passes = self._climb(found, self.networks)
        self.stage_steps += 1
        if (self.counted != pieces.is_row).any():
            self.figures["with"] = pieces.total(passes, pieces.is_held_out)
        figures = self.losses(pieces.total(passes, self.counted), self.figures["with"])
        if pieces.slack.any():
            self._fade(pieces.total(passes, self.counted), gain)
        elif gain < SETTLED or self.stage_steps >= MAX_STAGE:
            self._end_stage(found, promised)
        if not self.is_done:
            self._rescale(passes)
        return figures

    def _fade(self, with_slack: float, gain: float) -> None:
        """The slack falls once the fit can do with less, or has stopped improving with this much."""
        pieces, slack = self.pieces, self.pieces.slack
        with_less, with_none = self._evidence_with(SLACK_FALL * slack), self._evidence_with(0 * slack)
        if self.stage_steps >= MAX_STAGE or with_none > max(with_slack, with_less) - SLACK_GAIN:
            self.stage_steps = 0
            pieces.refine(self.parameters)
        elif with_less > with_slack - SLACK_GAIN:
            pieces.slack = SLACK_FALL * slack
        else:
            pieces.slack = slack
            if gain < SLACK_GAIN and not pieces.refine(self.parameters):
                pieces.slack = SLACK_FALL * slack

    def _evidence_with(self, slack: Tensor) -> float:
        self.pieces.slack = slack
        return self.pieces.total(self.pieces.passes(self.parameters), self.counted)

    def _end_stage(self, found: Quadratic, promised: float) -> None:
        pieces, splits = self.pieces, self.pieces.splits
        if pieces.refine(self.parameters) and pieces.splits > splits:
            return
        if (self.counted != pieces.is_row).any():
            self.counted, self.stage_steps = pieces.is_row, 0
            return
        self.is_done = True
        if promised > STUCK:
            self.doubts.append(
                "Training found no peak of the evidence, so the function and its band may be wrong. Add process noise."
            )
        self.check(self.first_slack)
        self._check_draws(found)

    def _position(self, networks: Sequence[Network]) -> Tensor:
        return torch.cat([self.u, *(network.weights for network in networks)])

    def _move_to(self, x: Tensor, networks: Sequence[Network]) -> None:
        self.u, *weights = x.split([len(self.u), *(len(network.weights) for network in networks)])
        for network, own in zip(networks, weights, strict=True):
            network.set(weights=own)

    def _parameter_prior(self) -> tuple[Tensor, Tensor]:
        """The gradient of the parameters' log prior, and its curvature, which is kept positive."""
        if not len(self.u):
            return self.u, self.u.diag()
        with torch.enable_grad():
            u = self.u.clone().requires_grad_()
            (slope,) = torch.autograd.grad(self.unknowns.log_prior(u[None])[0], u)
            hessian: Any = torch.autograd.functional.hessian(lambda u: self.unknowns.log_prior(u[None])[0], self.u)
        units = self.spreads.outer(self.spreads)
        values, vectors = torch.linalg.eigh(-hessian.nan_to_num(0.0, 0.0, 0.0) * units)
        return slope, (vectors * values.clamp(min=LEAST_CURVATURE)) @ vectors.T / units

    def _choose_priors(self, found: Quadratic) -> None:
        """By the evidence, with the parameters integrated out as well."""
        count, information = len(self.u), found.information
        if not self.shapes:
            diagonals = information.diagonal()[count:].split([len(network.weights) for network in self.networks])
            for network, diagonal in zip(self.networks, diagonals, strict=True):
                if not diagonal.mean() > 0:
                    raise InputError(
                        f"The measurements do not change with {network.text}, which starts at 0, so nothing can be "
                        "learned of it. Measure something that it acts on, and write a factor as exp(network(...))."
                    )
                # The size at which the function would move each row by about that row's own noise.
                self.usual.append(usual_shape(network, math.sqrt(self.pieces.rows / diagonal.mean())))
        slope, curvature = self._parameter_prior()
        shared = information[count:, :count]
        explained = torch.linalg.solve(information[:count, :count] + curvature, shared.T).T
        rest = information[count:, count:] - explained @ shared.T
        gradient = found.gradient[count:] - explained @ (found.gradient[:count] + slope)
        pull = gradient + rest @ self._position(self.networks)[count:]
        before = self.shapes or self.usual
        self.shapes = best_shapes(self.networks, before, self.usual, self.reach, pull, rest)
        move = torch.cat(self.shapes) - torch.cat(before)
        # Under a wrong model the shapes and the weights can chase each other, so an entry that turns back slows down.
        self.reach = torch.where(move * self.move < 0, self.reach / 2, (REGAIN * self.reach).clamp(max=REACH))
        self.move = move

    def _climb(self, found: Quadratic, networks: Sequence[Network]) -> tuple[float, float, list[Pass]]:
        """One step. Returns what it gained in the log posterior, what it promised, and the passes at its end."""
        pieces, count, x = self.pieces, len(self.u), self._position(networks)
        sds = torch.cat([self.spreads, *map(weight_sds, networks, self.shapes)])
        slope, curvature = self._parameter_prior()
        information = found.information.clone()
        information[:count, :count] += curvature - self.spreads.pow(-2).diag()  # `whitened_root` adds the latter
        self._root, self._sds = whitened_root(information, sds), sds
        gradient = sds * (found.gradient + torch.cat([slope, -x[count:] / sds[count:].square()]))
        direction = torch.cholesky_solve(gradient[:, None], self._root)[:, 0]
        promised = float(gradient @ direction) / 2

        def height(passes: list[Pass]) -> float:
            of_weights = (self._position(networks) / sds)[count:].square().sum() / 2
            return pieces.total(passes, self.counted) + float(self.unknowns.log_prior(self.u[None]) - of_weights)

        # No parameter moves by more than the spread of its prior, since its effect is far from linear over that.
        before, share = height(found.passes), 1 / max([1.0, *direction[:count].abs().tolist()])
        for _ in range(HALVINGS if promised > SETTLED else 1):
            self._move_to(x + share * sds * direction, networks)
            passes = pieces.passes(self.parameters)
            if (gain := height(passes) - before) > 0:
                pieces.carry(passes)
                return gain, promised, passes
            share /= 2
        self._move_to(x, networks)
        return 0.0, promised, found.passes

    def _visited(self, passes: list[Pass]) -> list[Tensor]:
        """Each network's arguments `(row, count)` at the filter's means."""
        tapes = [list[Call]() for _ in self.networks]
        for network, tape in zip(self.networks, tapes, strict=True):
            network.tape = tape
        for y, t, values in self.pieces.filtered_means(passes):
            for coefficient in self.problem.varied_process.coefficients:
                coefficient.varied(y, t, values)
        for network in self.networks:
            network.tape = None
        return [torch.cat([call.arguments[:, 0] for call in tape]).cpu() for tape in tapes]

    def _rescale(self, passes: list[Pass]) -> None:
        """Centre and scale each network's arguments on where the states go, and keep the function as it is there."""
        for number, (network, x) in enumerate(zip(self.networks, self._visited(passes), strict=True)):
            if not len(x := x[x.isfinite().all(1)]):
                raise self.diverged()
            network.set(visited=x[:: math.ceil(len(x) / MAX_VISITED)].clone())
            centre, scale = x.mean(0), x.std(0)
            scale = scale.where(scale > 1e-9 * centre.abs(), network.scale)
            shifts = torch.cat([(centre - network.centre) / scale, (scale / network.scale).log()])
            if self.shapes and shifts.abs().max() < MAX_SHIFT:
                continue
            values = network.features(network.visited) @ network.weights
            network.set(centre=centre, scale=scale)
            if self.shapes and values.any():
                # The fit is to a thousandth of the function's size, which no data resolve.
                features = network.features(network.visited) / (1e-3 * values.norm() / math.sqrt(len(values)))
                sds, pull = weight_sds(network, self.shapes[number]), features.T @ values
                pull = pull / (1e-3 * values.norm() / math.sqrt(len(values)))
                fitted = torch.cholesky_solve((sds * pull)[:, None], whitened_root(features.T @ features, sds))
                network.set(weights=sds * fitted[:, 0])

    def _draws(self) -> Tensor:
        """Of Laplace's approximation, `(draw, size)`. They come in opposite pairs, so their mean is the fit."""
        generator = torch.Generator().manual_seed(0)
        normal = torch.randn(len(self._sds), DRAWS // 2, dtype=torch.float64, generator=generator)
        offsets = self._sds * torch.linalg.solve_triangular(self._root.T, normal, upper=True).T
        return self._position(self.networks) + torch.stack([offsets, -offsets], 1).flatten(0, 1)

    def _check_draws(self, found: Quadratic) -> None:
        """If the posterior is far from Gaussian, its draws fit the data much worse than the information says."""
        pieces, x = self.pieces, self._position(self.networks)
        peak, losses, expected = pieces.total(pieces.passes(self.parameters)), 0.0, 0.0
        for draw in self._draws()[:CHECKED_DRAWS]:
            self._move_to(draw, self.networks)
            losses += (peak - pieces.total(pieces.passes(self.parameters))) / CHECKED_DRAWS
            expected += float((draw - x) @ found.information @ (draw - x)) / 2 / CHECKED_DRAWS
        self._move_to(x, self.networks)
        if losses > MAX_LOSS * (expected + 1):
            self.doubts.append(
                f"Draws of the function lose {losses:.3g} of log evidence where a Gaussian posterior would lose "
                f"{expected:.3g}, so its band is rough, and paths may miss the data. Add data or process noise."
            )

    def solution(self) -> FittedFunctions:
        problem = own_copy(self.problem)
        u, *weights = self._draws().split([len(self.u), *(len(network.weights) for network in self.networks)], 1)
        for network, draws in zip(networks_of(problem), weights, strict=True):
            network.set(draws=draws.clone())
        return self.packed(problem, self.u, u)
