"""The localised update of an ensemble Kalman filter, with perturbed readings (Burgers, van Leeuwen and Evensen, 1998).

    y_m += (L o P_yh) (L o P_hh + R)^-1 (value + noise_m - h_m)

`h_m` is what member `m` predicts, `P` are the ensemble's covariances, and `L o` is the product with a taper. Each tile
solves this with the sensors in its window. All tiles share `noise_m`, so a member has no seams.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hjsampler.methods.ensemble.local.localisation import Taper
from hjsampler.methods.ensemble.local.readings import Readings
from hjsampler.methods.ensemble.local.tiles import gathered

MAX_SENSORS = 768  # that one tile reads; where they stand so densely, a shorter taper loses little
BLOCK_VALUES = 2**22  # in the tiles that are solved at once
# Of the predicted variance: the least noise that a sensor is taken to have, so that rounding cannot spoil the solve.
NUGGET = {torch.float32: 1e-5, torch.float64: 1e-9}
ONE_MORE_ROW = (0, 0, 0, 1)  # for `pad`


class Analysis(NamedTuple):
    """What one update did.

    Attributes:
        increments: Shape `(member, sites)`.
        freedom: Shape `(sites,)`: how many independent things, in effect, the sensors told about each site.
        scores: Shape `(sites,)`, with 0 where no sensor is: the innovations, made independent and standard.
        log_evidence: The log density of the readings, as a product over the tiles of each given its earlier neighbours.
    """

    increments: Tensor
    freedom: Tensor
    scores: Tensor
    log_evidence: Tensor


def analyse(y: Tensor, readings: Readings, taper: Taper) -> Analysis:
    """Condition the members `y` `(member, sites)` on `readings`."""
    taper = taper.within(readings.sites, MAX_SENSORS)
    members, tiles = len(y), taper.tiles(y.device)
    states = ((y - y.mean(0)) / (members - 1) ** 0.5).T.contiguous()
    sensors, unit = _standardised(readings)
    if len(tiles) == 1:
        whole = _Sensors(*(part[None] for part in sensors))
        increments, freedom, scores, logs = (part[0] for part in _solved(states[None], tiles.cores, whole, taper))
        scores = y.new_zeros(y.shape[1]).index_copy_(0, readings.sites, scores.to(y.dtype))
        return Analysis(increments.T, freedom, scores, logs.sum() + unit.double().log().sum())
    sensors, (chosen, is_own) = _with_blank(sensors), _sensors_of_tiles(readings.sites, taper)
    size = max(BLOCK_VALUES // ((members + chosen.shape[1]) * (chosen.shape[1] + tiles.cores.shape[1])), 1)
    parts = [
        _solved(gathered(states, cores), cores, _Sensors(*(gathered(part, numbers) for part in sensors)), taper)
        for cores, numbers in zip(tiles.cores.split(size), chosen.split(size), strict=True)
    ]
    increments, freedom, scores, logs = (torch.cat(each) for each in zip(*parts, strict=True))
    sites = sensors.sites.take(chosen).flatten()
    scores = y.new_zeros(y.shape[1]).index_add_(0, sites, (scores * is_own).to(y.dtype).flatten())
    log_evidence = (logs * is_own).sum() + unit.double().log().sum()
    return Analysis(tiles.joined(increments).T, tiles.joined(freedom), scores, log_evidence)


class _Sensors(NamedTuple):
    """Readings in sds of their innovations, with the sensors along the first axis, or by tile along the first two.

    Attributes:
        signals: The anomalies of what the members predict, such that their products are covariances.
        gaps: From what each member predicts to its own perturbed reading.
        innovations: Two columns: the gap from the members' mean, and the score by which that is judged.
        noise: The share of the innovation's variance that is the sensor's own.
    """

    sites: Tensor
    signals: Tensor
    gaps: Tensor
    innovations: Tensor
    noise: Tensor


def _standardised(readings: Readings) -> tuple[_Sensors, Tensor]:
    """The sensors, and 1 over the sds of their innovations."""
    predicted = readings.predicted.T.contiguous()
    mean = predicted.mean(1)
    signals = (predicted - mean[:, None]) / (predicted.shape[1] - 1) ** 0.5
    spread = signals.square().sum(1)
    variances = readings.variances.maximum(NUGGET[predicted.dtype] * spread)
    unit = (spread + variances).rsqrt().nan_to_num(posinf=1.0)  # an exact reading of a known site tells nothing
    noise = torch.randn_like(predicted)
    noise = (noise - noise.mean(1, keepdim=True)) * readings.variances.sqrt()[:, None]
    innovations, shares = (readings.values - mean) * unit, (variances / (spread + variances)).nan_to_num(1.0)
    # A weak reading that stands in for another likelihood lies anywhere, so its cell is judged by its rank.
    scores = innovations if readings.scores is None else readings.scores.where(shares > 0.5, innovations)
    gaps = (readings.values[:, None] + noise - predicted) * unit[:, None]
    return _Sensors(readings.sites, signals * unit[:, None], gaps, torch.stack([innovations, scores], 1), shares), unit


def _with_blank(sensors: _Sensors) -> _Sensors:
    """The same sensors and one more, which reads nothing. It fills up the tiles that have fewer than others."""
    return _Sensors(
        sites=torch.cat([sensors.sites, sensors.sites[:1]]),
        signals=pad(sensors.signals, ONE_MORE_ROW),
        gaps=pad(sensors.gaps, ONE_MORE_ROW),
        innovations=pad(sensors.innovations, ONE_MORE_ROW),
        noise=pad(sensors.noise, (0, 1), value=1.0),
    )


def _solved(states: Tensor, cores: Tensor, sensors: _Sensors, taper: Taper) -> tuple[Tensor, ...]:
    """For some tiles: the increments and the freedom of their cores, and each sensor's score and log density."""
    signals, sites = sensors.signals, sensors.sites
    covariances = taper.applied(signals @ signals.mT, sites, sites)
    covariances.diagonal(dim1=1, dim2=2).add_(sensors.noise)
    root = torch.linalg.cholesky_ex(covariances.double()).L
    identity = torch.eye(sites.shape[1], dtype=root.dtype, device=root.device)
    whitening = torch.linalg.solve_triangular(root, identity, upper=False)
    factors = taper.applied(states.new_ones(*cores.shape, sites.shape[1]), cores, sites)
    gains = (((states @ signals.mT) * factors).double() @ whitening.mT @ whitening).to(states.dtype)
    told = (1 - sensors.noise * whitening.square().sum(1)).to(states.dtype)
    white, scores = (whitening @ sensors.innovations.double()).unbind(2)
    logs = -(white.square() + math.log(2 * math.pi)) / 2 - root.diagonal(dim1=1, dim2=2).log()
    return gains @ sensors.gaps, (factors @ told[..., None])[..., 0], scores, logs


def _sensors_of_tiles(sites: Tensor, taper: Taper) -> tuple[Tensor, Tensor]:
    """The numbers `(tile, most)` of the sensors that each tile reads, and which of them lie in its own core.

    They are sorted by the tile whose core holds them, and filled up with the number one past the last.
    """
    tiles, count = taper.tiles(sites.device), len(sites)
    numbers = torch.arange(count, device=sites.device)
    in_windows = sites.new_full((taper.layout.sites,), count).index_copy(0, sites, numbers).take(tiles.windows)
    is_sensor = in_windows < count
    owners = (tiles.places.take(tiles.windows) // tiles.cores.shape[1]).where(is_sensor, len(tiles))
    most = int(is_sensor.sum(1).max())
    owners, order = (part[:, :most] for part in owners.sort(dim=1))
    return in_windows.gather(1, order), owners == torch.arange(len(tiles), device=sites.device)[:, None]
