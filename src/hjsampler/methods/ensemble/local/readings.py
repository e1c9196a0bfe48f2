"""One row of sensors as Gaussian readings, which is the form that a Kalman update takes.

A cell whose likelihood is not Gaussian in its site is replaced by the Gaussian reading that moves the site's mean and
variance as the likelihood itself does, which a quadrature finds (Minka's assumed density filtering, 2001). A cell that
reads several sites is replaced by its mean and its variance given the state.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hjsampler.errors import MisfitError
from hjsampler.model.sensors import Sensors

POINTS, WIDTH = 41, 6.0  # of the quadrature, and the sds to which it reaches on each side
ZOOMS = 3  # grids in turn, each about what the last one found; three resolve a likelihood that is 1,000 times as sharp
LEAST_PRECISION = 1e-3  # of a reading, against the forecast's; a likelihood that widens the law is given this
RANKED = 128  # members among whose cells a measured one is ranked
VALLEY = 0.05  # a dip of this share of the highest density lies between two modes


class Readings(NamedTuple):
    """`values = predicted + sqrt(variances) * noise`, for the `p` sensors that measured.

    Attributes:
        sites, values, variances: Shape `(p,)`.
        predicted: Shape `(member, p)`.
        folded: How many of the cells leave their site with two separate modes.
        scores: Shape `(p,)`, for cells that are not Gaussian. They are standard normal if the members predict well.
        log_ratio: The log density of those cells, less that of the readings which stand in for them.
    """

    sites: Tensor
    predicted: Tensor
    values: Tensor
    variances: Tensor
    folded: int = 0
    scores: Tensor | None = None
    log_ratio: Tensor | float = 0.0


def direct_readings(y: Tensor, values: Tensor, std: Tensor, share: float = 1.0) -> Readings:
    """Of the sites themselves, from `values` and `std` `(sites,)` on the host."""
    sites = (~values.isnan()).nonzero()[:, 0]
    values, variances, sites = values[sites].to(y), (std[sites].square() / share).to(y), sites.to(y.device)
    return Readings(sites, y if len(sites) == y.shape[1] else y.index_select(1, sites), values, variances)


def readings_of(sensors: Sensors, row: int, y: Tensor, share: float = 1.0) -> Readings:
    """The row's likelihood to the power `share`, as the members `y` `(member, sites)` see it."""
    values = sensors.values[row]
    is_censored = sensors.censored is not None and bool(sensors.censored[row].any())
    if sensors.noise_std is not None and not is_censored:
        return direct_readings(y, values, sensors.noise_std[row], share)
    sites = (~values.isnan()).nonzero()[:, 0].to(y.device)
    if sensors.reach == 0:
        return _matched(sensors, row, y, sites, share)
    law, valid = sensors.laws(y, row)
    means, variances = (part.to(y).expand_as(y).where(valid, torch.nan)[:, sites] for part in (law.mean, law.variance))
    if not (means.isfinite().all() and variances.isfinite().all()):
        raise MisfitError("score=ensemble needs a finite mean and variance of a cell that reads several sites.")
    return Readings(sites, means, values.to(y)[sites], variances.mean(0) / share)


def _matched(sensors: Sensors, row: int, y: Tensor, sites: Tensor, share: float) -> Readings:
    sd, mean = (part.double() for part in torch.std_mean(y, 0))
    nodes = torch.linspace(-WIDTH, WIDTH, POINTS, dtype=torch.float64, device=y.device)[:, None]
    spacing = 2 * WIDTH / (POINTS - 1)
    # The site is measured in sds of the forecast from its mean.
    centre, width, folded = torch.zeros_like(mean), torch.ones_like(mean), 0
    for zoom in range(ZOOMS):
        u, last_width = centre + width * nodes, width
        states = mean + sd * u
        logs = share * sensors.log_prob(sensors.problem.confined(states), row) - u.square() / 2
        _require_possible(sensors, row, logs)
        weights = logs.softmax(0)
        centre = (weights * u).sum(0)
        variance = (weights * (u - centre).square()).sum(0)
        if zoom == 0:
            folded = int(_has_two_modes(weights[:, sites]).sum())
        # A law that leans on an end of the grid lies further out, and is followed there.
        leans = (weights[0] + weights[-1]) > 1 / POINTS
        width = width.where(leans, variance.sqrt().maximum(spacing * width / 3))
    variance = variance.maximum((spacing * last_width).square() / 12)
    precision = (1 / variance - 1).clamp(min=LEAST_PRECISION)
    values, variances = mean + sd * centre * (1 + precision) / precision, sd.square() / precision
    of_cells = logs.logsumexp(0) + (spacing * last_width).log()
    of_readings = -(centre.square() * (1 + precision) / precision + (sd.square() + variances).log()) / 2
    # A site that is known cannot be moved, so any reading of it will do.
    log_ratio = (of_cells - of_readings).where(sd > 0, of_cells)[sites].sum()
    values, variances, scores = (part[sites].to(y) for part in (values, variances, _scores(sensors, row, y)))
    return Readings(sites, y.index_select(1, sites), values, variances, folded, scores, log_ratio)


def _scores(sensors: Sensors, row: int, y: Tensor) -> Tensor:
    """From the rank of each cell among those that the members would give. Ties and censored cells rank at random."""
    simulated, values = sensors.sample(y[:RANKED], row), sensors.values[row].to(y)
    low, high = (simulated < values).sum(0), (simulated <= values).sum(0) + 1
    if sensors.censored is not None:
        sides = sensors.censored[row].to(y.device)
        low, high = low.where(sides <= 0, 0), high.where(sides >= 0, len(simulated) + 1)
    ranks = (low + (high - low) * torch.rand_like(values)) / (len(simulated) + 1)
    return torch.special.ndtri(ranks.clamp(1e-6, 1 - 1e-6))


def _has_two_modes(weights: Tensor) -> Tensor:
    """For each column of densities on a grid."""
    rim = weights.cummax(0).values.minimum(weights.flip(0).cummax(0).values.flip(0))
    return (rim - weights).amax(0) > VALLEY * weights.amax(0)


def _require_possible(sensors: Sensors, row: int, logs: Tensor) -> None:
    for site in (~logs.amax(0).isfinite()).nonzero()[:1, 0].tolist():
        raise MisfitError(
            f"At t = {float(sensors.times[row]):g}, the measurement at site {site} is impossible for every state near "
            "the ensemble. Check that cell, the likelihood and the prior."
        )
