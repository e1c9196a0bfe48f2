"""Where training points come from: exact marginals of a linear SDE, or a pool of simulated paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from hjsampler.devices import pool_values
from hjsampler.errors import InputError
from hjsampler.filters.forward import ForwardPass
from hjsampler.methods.learned.batches import working_like
from hjsampler.methods.learned.settings import TrainerSettings
from hjsampler.methods.learned.stratification import SURPLUS, arranged, even_draws, stratified_subsample
from hjsampler.methods.learned.whitening import DenseWhitening, Frame, LinearWhitening, noise_levels
from hjsampler.model.coefficients import Field
from hjsampler.model.priors import Prior
from hjsampler.numerics import inverse, inverse_root, is_singular, root, seeded
from hjsampler.solvers.steppers import add_noise

POOL_PATHS = 32_768  # so that a point seldom recurs before the pool is renewed
# The step of the transition loss, as a share of the gap between two knots.
SHORT_STEP = 0.05


class Source(ABC):
    """Draws the network's inputs at nodes: triples of a segment, a knot and a noise level.

    A draw is `mean + noise`. For the denoising and transition losses `noise` is Gaussian given `mean`,
    and `kernel_score` is `M` times the score of that Gaussian; otherwise only the sum matters.

    Attributes:
        metrics: `M`, the covariance of the inputs at each node, `(node, size, size)`.
    """

    metrics: Tensor

    def __init__(self, whitening: DenseWhitening, levels: list[float], loss: str, like: Tensor) -> None:
        self.like, self.zero, self.pool_values = like, torch.zeros((), device=like.device), pool_values(like.device)
        self.whitening, self.problem, self.loss = whitening, whitening.problem, loss
        # The prior itself is left out: it may have no score, and then the loss has no minimum there.
        self.nodes = [
            (segment, t, eps)
            for eps in levels
            for segment, knots in enumerate(whitening.knots.tolist())
            for t in knots[1 if segment == 0 or loss == "transition" else 0 :]
        ]

    @abstractmethod
    def refresh(self, prior: Prior) -> None:
        """Renew whatever `draw` picks from."""

    @abstractmethod
    def draw(self, prior: Prior, nodes: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
        """`mean`, `noise` and `kernel_score` at the given nodes, each `(nodes, n, size)`."""

    def stratified(self, prior: Prior, nodes: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """Inputs `(nodes, n, size)` that stand for many more, and their weights `(nodes, n)`."""
        mean, noise, _ = self.draw(prior, nodes, n * SURPLUS.get(self.whitening.size, 1))
        return stratified_subsample(mean + noise, n)


class ExactSource(Source):
    """With a white start `z`, the inputs are `M z` plus Gaussian noise, whatever the dimension of `y`."""

    def __init__(self, whitening: LinearWhitening, loss: str, like: Tensor) -> None:
        super().__init__(whitening, noise_levels(whitening.problem, 1.25), loss, like)
        self.mean, unit = whitening.mean.to(like.device), whitening.covariance.diagonal().sqrt()
        unit = torch.where(unit > 0, unit, 1.0)
        self.to_white = (torch.linalg.pinv(whitening.factor / unit[:, None]) / unit).to(like.device)
        # One node at a time, because in a thousand dimensions these matrices take gigabytes.
        shape = (len(self.nodes), whitening.size, whitening.size)
        self.metrics, self.noise_factors = torch.empty(2, *shape, dtype=torch.float32)
        self.score_factors = torch.empty(shape if loss == "denoising" else 0, dtype=torch.float32)
        for k, node in enumerate(self.nodes):
            features, moved = whitening.frame(*node).features, whitening.transition(*node[1:])
            metric, covariance = features @ moved.matrix @ whitening.factor, features @ moved.covariance @ features.T
            factor = root(covariance)
            self.metrics[k], self.noise_factors[k] = metric, factor
            if loss == "denoising":
                self.score_factors[k] = -metric @ inverse(covariance) @ factor
        if loss == "denoising" and whitening.factor.any() and is_singular(covariance):
            raise InputError("loss=denoising needs noise that reaches every direction. Use loss=implicit or sliced.")
        self.metrics, self.noise_factors, self.score_factors = (
            table.to(like.device) for table in (self.metrics, self.noise_factors, self.score_factors)
        )

    def columns(self, prior: Prior, count: int) -> Tensor:
        """`z` for `count` new draws of the prior, `(size, count)`."""
        return self.to_white @ (prior.sample_on(count, self.mean) - self.mean).T

    def refresh(self, prior: Prior) -> None:
        if not self.like.is_cpu:  # a prior copies to the device when it draws, so that is done once a pool
            count = min(8 * POOL_PATHS, self.pool_values // self.problem.dim)
            self.pool = self.columns(prior, count).float()

    def starts(self, prior: Prior, nodes: int, n: int) -> Tensor:
        """`columns` as `(nodes, size, n)`. Coordinates first is several times faster when they are few."""
        if self.like.is_cpu:
            columns = self.columns(prior, nodes * n).float()
        else:
            columns = self.pool[:, torch.randint(self.pool.shape[1], (nodes * n,), device=self.like.device)]
        return columns.unflatten(1, (-1, n)).transpose(0, 1)

    def draw(self, prior: Prior, nodes: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
        z = self.starts(prior, len(nodes), n)
        normal = torch.randn(z.shape, dtype=torch.float32, device=z.device)
        kernel_score = (self.score_factors[nodes] @ normal).mT if self.loss == "denoising" else self.zero
        return (self.metrics[nodes] @ z).mT, (self.noise_factors[nodes] @ normal).mT, kernel_score


class PoolSource(Source):
    """Picks at random from simulated or filtered paths, because the points of one path are correlated."""

    most_paths = POOL_PATHS

    def __init__(self, whitening: DenseWhitening, loss: str, settings: TrainerSettings, like: Tensor) -> None:
        problem, levels = whitening.problem, whitening.levels
        super().__init__(whitening, levels, loss, like)
        if loss == "denoising":
            raise InputError(
                "loss=denoising needs the exact transition from the start: a linear SDE, no data, whitening "
                "and no trainer.dt. Use loss=implicit, sliced or transition."
            )
        self.frames = {node: whitening.frame(*node) for node in self.nodes}
        self.metrics = torch.stack([whitening.metric(self.frames[node], *node[1:]).float() for node in self.nodes])
        self.metrics = self.metrics.to(like.device)
        if whitening.kind != "none" and loss != "transition":  # whose short steps are far finer than the spread
            means, precisions = zip(*((f.mean, f.precision.diagonal()) for f in self.frames.values()), strict=True)
            self.like = like = working_like(like, torch.stack(means), torch.stack(precisions).rsqrt())
        self.frames = {node: Frame(*(x.to(like) for x in vars(frame).values())) for node, frame in self.frames.items()}
        self.simulators = {
            eps: ForwardPass(problem.with_eps(eps), settings.solver, settings.dt, self._arranger(eps), settings.compile)
            for eps in levels
        }
        knots = whitening.knots
        # The transition loss takes its own last step, from just before each knot.
        early = torch.cat([knots[:, :1], knots[:, 1:] - SHORT_STEP * knots.diff(), knots[:, -1:]], dim=1)
        self.stops = (early if loss == "transition" else knots).tolist()
        self.pool = torch.empty(0)
        with seeded(2):
            # This also fixes the simulators' steps, so that they do not depend on which pool comes first.
            self._simulate(problem.prior, 4096)

    def _arranger(self, eps: float) -> Field | None:
        """What the simulator of one noise level does to its states before each step."""
        return arranged if self.problem.dim in SURPLUS else None

    def refresh(self, prior: Prior) -> None:
        paths = self.most_paths // math.isqrt(len(self.simulators)) // max(1, self.problem.dim // 16)
        self._simulate(prior, max(paths // 1024, 1) * 1024)  # a round number divides into even slabs

    def _simulate(self, prior: Prior, paths: int) -> None:
        parts, size = 3 if self.loss == "transition" else 1, self.whitening.size
        kept = min(paths, max(64, self.pool_values // (len(self.nodes) * parts * size)))
        self.pool = torch.empty(len(self.nodes), kept, parts, size, dtype=torch.float32, device=self.like.device)
        for k, (node, t, y) in enumerate(self._states(prior, paths)):
            frame, y = self.frames[node], y[torch.randperm(paths, device=y.device)[:kept]] if kept < paths else y
            if self.loss == "transition":
                self.pool[k] = self._short_step(k, t, y)
            else:
                self.pool[k, :, 0] = (frame.features @ (y - frame.mean).T).T

    def _states(self, prior: Prior, paths: int) -> Iterator[tuple[tuple[int, float, float], float, Tensor]]:
        knots = self.whitening.knots.tolist()
        for eps, simulator in self.simulators.items():
            places = ((segment, k, t) for segment, stops in enumerate(self.stops) for k, t in enumerate(stops))
            for (segment, k, t), y in zip(
                places, simulator.run(even_draws(prior, paths, self.like), self.stops), strict=True
            ):
                if k < len(knots[segment]) and (node := (segment, knots[segment][k], eps)) in self.frames:
                    yield node, t, y

    def _short_step(self, k: int, s: float, y: Tensor) -> Tensor:
        node = self.nodes[k]
        frame, h = self.frames[node], node[1] - s
        process = self.simulators[node[2]].problem.sde
        sigma = math.sqrt(process.eps * h) * process.sigma(y if process.state_dependent else y[:1], s)
        if is_singular(sigma[0] @ sigma[0].T):
            raise InputError("loss=transition needs an invertible D = sigma sigma^T. Use loss=implicit or sliced.")
        factor = frame.features @ sigma
        mean = (y + h * process.drift(y, s) - frame.mean) @ frame.features.T
        noise = add_noise(
            torch.zeros_like(mean), factor, torch.randn(len(y), factor.shape[2], device=y.device).to(y), 1.0
        )
        whiten = inverse_root(factor @ factor.mT)
        kernel_score = -((whiten.mT @ whiten) * noise[:, None]).sum(-1) @ self.metrics[k].to(y).T
        return torch.stack([mean, noise, kernel_score], dim=1)

    def draw(self, prior: Prior, nodes: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
        picked = self.pool[nodes[:, None], torch.randint(self.pool.shape[1], (len(nodes), n), device=nodes.device)]
        if self.loss == "transition":
            return picked[:, :, 0], picked[:, :, 1], picked[:, :, 2]
        return picked[:, :, 0], self.zero, self.zero
