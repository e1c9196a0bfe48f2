"""Any one-dimensional SDE whose prior has a density, with any likelihood."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array
from scipy.stats import norm

from hjsampler.diagnostics.references.base import Observed, OutOfReach, Reference
from hjsampler.diagnostics.references.kernels import coefficients, cumulants, density, survey
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE

# The prior may have jumps, so its grid is much finer than the others.
START_NODES = 2**15
MIN_NODES = 200  # so that a density which fills a tenth of the grid still has twenty
MAX_ENTRIES = 30_000_000  # of all kernels together, which take 240 MB
# The trapezoid rule is exact to 1e-13 on a normal density with this many nodes to its sd.
NODES_PER_SD = 1.25
KERNEL_SDS = 7  # a normal density is 2e-11 of its peak there
# How far a grid reaches past the surveyed paths, as a share of their range.
MARGIN = 0.4
MAX_EDGE_MASS = 1e-5  # more at an outermost node means that the grid is too narrow
# A likelihood is inspected at this many points. One with a jump is never resolved, and gets the most nodes.
LIKELIHOOD_PROBES = 2**15
MAX_LIKELIHOOD_NODES = 3000  # a sharper likelihood would need kernels that are too large


class _Filter:
    """The masses of `Y` given the data so far, on a grid of its own at each knot through `stops`."""

    def __init__(self, problem: Problem, surveyed: np.ndarray, stops: tuple[float, ...]) -> None:
        self.problem, self.surveyed = problem, surveyed
        steps = np.arange(len(surveyed))
        self.knots = [stops[0]]
        for (a, b), stop in zip(pairwise(np.interp(stops, surveyed[:, 0], steps)), stops[1:], strict=True):
            inner = np.linspace(a, b, int(np.ceil(b - a - 1e-6)) + 1)[1:-1]
            self.knots += [*np.interp(inner, steps, surveyed[:, 0]).tolist(), stop]
        self.budget = MAX_ENTRIES
        self.peaks: dict[float, float] = {}  # the highest log likelihood at each measurement
        self.nodes, self.widths = zip(*map(self._grid, range(len(self.knots))), strict=True)
        self.kernels = [self._kernel(k) for k in range(len(self.knots) - 1)]
        self.masses: list[np.ndarray] = []
        self.log_evidence: list[float] = []
        mass = problem.prior.log_prob(torch.from_numpy(self.nodes[0][:, None])).exp().numpy() * self.widths[0]
        mass, log_evidence = mass / mass.sum(), 0.0
        for k, t in enumerate(self.knots):
            mass = (self.kernels[k - 1].T @ mass if k else mass) * self.likelihood(t, self.nodes[k])
            log_evidence += np.log(_total(mass)) + self.peaks.get(t, 0.0)
            mass = mass / mass.sum()
            self.masses.append(mass)
            self.log_evidence.append(log_evidence)

    def likelihood(self, t: float, y: np.ndarray) -> np.ndarray:
        """Of the data at time `t`, for states `y`, over its peak."""
        return np.exp(self._log_likelihood(t, y) - self.peaks[t]) if t in self.peaks else np.ones_like(y)

    def _log_likelihood(self, t: float, y: np.ndarray) -> np.ndarray:
        measurement = self.problem.measurements[t]
        if data := measurement.linear:
            return norm.logpdf(data.value.numpy(), y[:, None] * data.matrix.numpy()[:, 0], data.std.numpy()).sum(1)
        return np.fmax(measurement.log_likelihood(torch.from_numpy(y[:, None])).numpy(), -np.inf)

    def _inspect(self, t: float, y: np.ndarray) -> float:
        """Note the peak of the likelihood at `t` on the fine grid `y`. Returns its narrowest width, in cells of `y`."""
        self.peaks[t] = self._log_likelihood(t, y).max()
        if self.peaks[t] == -np.inf:
            raise OutOfReach(f"None of the prior's paths explains the measurement at t = {t:g}.")
        likelihood = self.likelihood(t, y)
        if likelihood.sum() < 4 * len(y) / MAX_LIKELIHOOD_NODES:
            raise OutOfReach(f"The measurement at t = {t:g} is too sharp for a reference on a grid.")
        # Half of a Gaussian's, because the trapezoid rule converges more slowly on other shapes.
        return 0.5 / np.sqrt(max(np.abs(np.diff(likelihood, 2)).max(), 1e-300))

    def _grid(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and their quadrature weights: even in `y`, or in `log y` for noise that varies with a positive `y`."""
        problem, t = self.problem, self.knots[k]
        logarithmic = problem.sde.state_dependent and self.surveyed[:, 1].min() > 0
        ends = np.array([np.interp(t, self.surveyed[:, 0], self.surveyed[:, i]) for i in (1, 2)])
        ends = np.log(ends) if logarithmic else ends
        ends += MARGIN * (ends - ends[::-1])
        fine = np.linspace(ends[0], ends[1], LIKELIHOOD_PROBES + 1)
        fine = np.exp(fine) if logarithmic else fine
        probes = fine[:: LIKELIHOOD_PROBES // 64]
        near = self.knots[max(k - 1, 0) : k + 2]
        rates = [coefficients(problem, probes, (a + b) / 2)[1] * (b - a) for a, b in pairwise(near)]
        variance = np.min(rates, axis=0)
        measurement, least = problem.measurements.get(t), MIN_NODES if k else START_NODES
        if measurement and not measurement.linear:
            least = max(least, int(min(NODES_PER_SD * len(fine) / self._inspect(t, fine), MAX_LIKELIHOOD_NODES)))
        elif measurement and (data := measurement.linear):
            self.peaks[t] = norm.logpdf(0, 0, data.std.numpy()).sum()
            variance = variance / (1 + variance * np.square(data.matrix.numpy()[:, 0] / data.std.numpy()).sum())
        spacing = (np.sqrt(variance) / (probes if logarithmic else 1)).min() / NODES_PER_SD
        self._spend((ends[1] - ends[0]) / spacing if spacing > 0 else np.inf)
        count = max(int((ends[1] - ends[0]) / spacing) + 2, least)
        u, step = np.linspace(ends[0], ends[1], count, retstep=True)
        return (np.exp(u), step * np.exp(u)) if logarithmic else (u, np.full(count, step))

    def _kernel(self, k: int) -> csr_array:
        """The banded matrix of the chances to go from each node at knot `k` to each at the next."""
        targets, widths = self.nodes[k + 1], self.widths[k + 1]
        mean, variance, third = cumulants(self.problem, self.nodes[k], *self.knots[k : k + 2])[:, :, None]
        nearest = np.searchsorted(targets, mean).clip(max=len(targets) - 1)
        # Far out, where a stiff drift squeezes a kernel between the nodes, it is widened to keep its mass.
        variance = np.maximum(variance, 0.4 * widths[nearest] ** 2)
        reach = KERNEL_SDS * np.nanquantile(np.sqrt(variance) / widths[nearest], 0.9)
        band = min(2 * int(reach) + 3, len(targets))
        self._spend(band * len(mean))
        columns = (nearest - band // 2).clip(0, len(targets) - band).astype(np.int32) + np.arange(band, dtype=np.int32)
        chances = density(targets[columns], mean, variance, third) * widths[columns]
        rows = band * np.arange(len(mean) + 1, dtype=np.int32)
        return csr_array((chances.ravel(), columns.ravel(), rows), shape=(len(mean), len(targets)))

    def _spend(self, entries: float) -> None:
        self.budget -= int(min(entries, 2 * MAX_ENTRIES))
        if self.budget < 0:
            raise OutOfReach("The noise is too small against the range of the paths for a reference on a grid.")


def _total(mass: np.ndarray) -> float:
    if not mass.sum() > 1e-280 or max(mass[0], mass[-1]) > MAX_EDGE_MASS * mass.sum():
        raise OutOfReach("The posterior reaches past the reference's grid, which covers the prior's paths.")
    return float(mass.sum())


def _log_density(nodes: np.ndarray, values: np.ndarray) -> CubicSpline:
    """Through the nodes that span all of `values` but a negligible share."""
    first, last = np.flatnonzero(values > 1e-16 * values.max())[[0, -1]]
    inside = slice(max(first - 1, 0), last + 2)
    return CubicSpline(nodes[inside], np.log((values[inside] / values.max()).clip(min=1e-20)))


class GridReference(Reference):
    """The forward density times the backward likelihood, both by quadrature over short transitions."""

    method = "forward and backward quadrature on a grid"
    joint = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.surveyed = survey(problem)
        self._through = lru_cache(maxsize=2)(lambda stops: _Filter(problem, self.surveyed, stops))

    @staticmethod
    def fits(problem: Problem) -> bool:
        noisy = all(not each.linear or each.linear.std.all() for each in problem.measurements.values())
        simple = isinstance(problem.process, SDE) and problem.dim == 1 and not problem.bounds
        return simple and noisy and problem.prior.has_density

    def _filter(self, times: list[float]) -> _Filter:
        stops = [*self.problem.edges, *self.problem.breaks]
        return self._through(tuple(sorted({*(t for t in stops if t < max(times)), *times})))

    def _last_step(self, grid: _Filter, observed: Observed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """States at the observation's time, their widths, and the likelihood `(node, state)` from the knot before."""
        value, noise, nodes, widths = observed.value[0], observed.noise[0], grid.nodes[-1], grid.widths[-1]
        if noise == 0 or np.isnan(value):
            nodes, widths = (nodes, widths) if np.isnan(value) else (observed.value, np.ones(1))
            seen = np.ones_like(nodes)
        else:
            if noise < NODES_PER_SD * np.interp(value, nodes, widths):
                # A measurement that is sharper than the grid gets a grid of its own.
                nodes, widths = value + noise * np.linspace(-10, 10, 41), np.full(41, noise / 2)
            seen = norm.pdf(value, nodes, noise)
        if nodes is grid.nodes[-1]:
            kernel = grid.kernels[-1]
        else:
            moments = cumulants(self.problem, grid.nodes[-2], *grid.knots[-2:])[:, :, None]
            kernel = density(nodes, *moments) * widths
        return nodes, widths, kernel * (seen * grid.likelihood(observed.time, nodes))

    def _draw(self, observed: Observed, times: list[float], n: int, rng: np.random.Generator) -> np.ndarray:
        grid = self._filter([*times, observed.time])
        nodes, widths, kernel = self._last_step(grid, observed)
        out, slots = np.empty((n, len(times), 1)), {t: slot for slot, t in enumerate(times)}
        backward = kernel.sum(1)
        for k in reversed(range(len(grid.kernels))):
            mass = grid.masses[k] * backward
            backward = backward / _total(mass)
            if grid.knots[k] in slots:
                values = mass / grid.widths[k]
                out[:, slots[grid.knots[k]], 0] = _sample(grid.nodes[k], values, n, rng, smooth=k > 0)
            if k:
                backward = grid.kernels[k - 1] @ (backward * grid.likelihood(grid.knots[k], grid.nodes[k]))
        if observed.time in slots:
            values = kernel.T @ grid.masses[-2] / widths
            out[:, -1, 0] = nodes if len(nodes) == 1 else _sample(nodes, values, n, rng, smooth=True)
        return out

    def _log_evidence(self, observed: Observed) -> float:
        grid = self._filter([observed.time])
        return (
            grid.log_evidence[-2]
            + grid.peaks.get(observed.time, 0.0)
            + np.log(_total(grid.masses[-2] * self._last_step(grid, observed)[2].sum(1)))
        )

    def _score(self, y: np.ndarray, t: float) -> np.ndarray:
        grid = self._filter([t, self.problem.end])
        k = grid.knots.index(t)
        return _log_density(grid.nodes[k], grid.masses[k] / grid.widths[k])(y, 1)


def _sample(nodes: np.ndarray, values: np.ndarray, n: int, rng: np.random.Generator, smooth: bool) -> np.ndarray:
    """Draws from the density with `values` at `nodes`, by inverting its distribution function."""
    # A spline would overshoot at a jump, and there the nodes are dense anyway.
    if smooth and len(nodes) != MAX_LIKELIHOOD_NODES:
        spline = _log_density(nodes, values)
        nodes = np.interp(np.linspace(0, len(spline.x) - 1, 16 * len(spline.x)), range(len(spline.x)), spline.x)
        values = np.exp(spline(nodes))
    cumulative = np.concatenate([[0], np.cumsum(np.diff(nodes) * (values[1:] + values[:-1]))])
    return np.interp(rng.random(n) * cumulative[-1], cumulative, nodes)
