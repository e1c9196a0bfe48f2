"""The likelihood of later data, as a quadratic in the state, and the control that follows from it.

Its logarithm solves a Hamilton-Jacobi equation backward in time. Every scheme moves a state by `y' = F(y, z)` with
standard normals `z`. Where `F = image + A (y - centre) + B z`, the equation is Riccati's, and the normals given the
later data are Gaussian:

    z = shift - feedback (y - centre) + root standard,      root root^T = (I + B^T curvature B)^-1

A particle that draws them so is weighted by the ratio of the two normal densities. That is exact whatever `F` is, so
singular noise, bounds and events need no care of their own (Guarniero, Johansen and Lee, 2017; Heng, Bishop,
Deligiannidis and Doucet, 2020).

All tensors lead with the models. A vector is a row `(model, 1, size)`, as a cloud of states is.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Move(NamedTuple):
    """A step or an event, made linear: `y' = image + (y - centre) @ slope + z @ push`."""

    centre: Tensor
    image: Tensor
    slope: Tensor
    push: Tensor


class Steering(NamedTuple):
    """The law of one step's normals: `z = shift - (y - centre) @ feedback + standard @ root`.

    Attributes:
        reach: The sd of the step in each coordinate, were it not steered.
    """

    centre: Tensor
    shift: Tensor
    feedback: Tensor
    reach: Tensor
    root: Tensor

    def mean(self, y: Tensor) -> Tensor:
        return self.shift - (y - self.centre) @ self.feedback

    def drawn(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Normals for the states `y`, and the log `(model, particle)` of their standard density over this one."""
        standard = torch.randn(*y.shape[:2], self.shift.shape[2], dtype=torch.float32, device=y.device).to(y.dtype)
        normal, log_volume = self.mean(y) + standard @ self.root, self.root.diagonal(dim1=1, dim2=2).log().sum(1)
        return normal, (standard.square() - normal.square()).sum(2) / 2 + log_volume[:, None]


class Twist(NamedTuple):
    """The function `slope . d - d . curvature d / 2` of `d = y - centre`."""

    centre: Tensor
    slope: Tensor
    curvature: Tensor

    @classmethod
    def flat(cls, centre: Tensor) -> "Twist":
        return cls(centre, torch.zeros_like(centre), torch.zeros_like(centre.mT @ centre))

    def __call__(self, y: Tensor) -> Tensor:
        away = y - self.centre
        return ((self.slope - away @ self.curvature / 2) * away).sum(2)

    def recentred(self, centre: Tensor) -> "Twist":
        """The same function, up to a constant."""
        return Twist(centre, self.slope - (centre - self.centre) @ self.curvature, self.curvature)

    def integrated(self, push: Tensor, heat: float = 1.0) -> tuple["Twist", Steering]:
        """Its mean over normals of variance `heat` that move the state by `z @ push`, and their law under it."""
        coupling, eye = push @ self.curvature, torch.eye(push.shape[1], dtype=push.dtype, device=push.device)
        lower = torch.linalg.cholesky_ex(eye / heat + coupling @ push.mT).L
        root = torch.linalg.solve_triangular(lower, eye.expand_as(lower), upper=False)
        white, white_pull = root @ coupling, self.slope @ push.mT @ root.mT
        twist = Twist(self.centre, self.slope - white_pull @ white, self.curvature - white.mT @ white)
        return twist, Steering(self.centre, white_pull @ root, white.mT @ root, push.norm(dim=1, keepdim=True), root)

    def before(self, move: Move, heat: float) -> tuple["Twist", Steering]:
        """One step of the Riccati recursion: the twist at the start of `move`, and the steering of that move."""
        twist, steering = self.recentred(move.image).integrated(move.push, heat)
        curvature = move.slope @ twist.curvature @ move.slope.mT
        earlier = Twist(move.centre, twist.slope @ move.slope.mT, (curvature + curvature.mT) / 2)
        return earlier, steering._replace(centre=move.centre, feedback=move.slope @ steering.feedback)
