"""Joint draws of a field's last state.

The filter's scouts have come through the drift and through every update, so they carry the correlations of that state,
and the shape that the drift gives to its law. But their updates are linear, and cannot make the two modes or the skew
that a likelihood may. So each site that the last row measures is mapped, quantile by quantile, onto

    p(y_i) ~ normal(y_i; forecast_i, sd_i) * likelihood(y_i)

and the sites keep their ranks, as in ensemble copula coupling (Schefzik, Thorarinsdottir and Gneiting, 2013).
"""

import torch
from torch import Tensor

from hjsampler.methods.amortized.fields.filtering import NODE_REACH, Filtered, likelihood_at_nodes
from hjsampler.methods.amortized.fields.model import FieldModel

CELLS = 64  # into which a site's range is cut. Each is an eighth of the forecast's sd wide.


def quantiles(masses: Tensor, levels: Tensor) -> Tensor:
    """Of histograms with the `masses` `(site, cell)` on [0, 1], at the `levels` `(site, draw)`."""
    running = masses.cumsum(1)
    cells = torch.searchsorted(running, levels.contiguous()).clamp(max=masses.shape[1] - 1)
    above = (running.gather(1, cells) - levels) / masses.gather(1, cells).clamp(min=torch.finfo(masses.dtype).tiny)
    return (cells + 1 - above.clamp(0, 1)) / masses.shape[1]


def last_states(model: FieldModel, state: Filtered, scouts: Tensor, values: Tensor | None, t: float) -> Tensor:
    """The whitened `scouts` `(scout, site)` as states at the last knot `t`, whose filter `state` has one series.

    Args:
        values: Shape `(1, site)`: what is measured there under a stated likelihood. None for Gaussian noise.
    """
    if values is not None and state.link:
        grid = NODE_REACH * ((2 * torch.arange(CELLS, device=scouts.device) + 1).to(scouts) / CELLS - 1)
        _, log_likelihoods = likelihood_at_nodes(model, state.link.forecast, state.link.sd, grid, values, t)
        masses = (log_likelihoods[:, 0].T - grid.square() / 2).softmax(1)
        shaped = quantiles(masses, torch.special.ndtr(scouts.T)).T
        sd, mean = torch.std_mean(shaped, 0)
        scouts = scouts.where(values.isnan() | (sd == 0), (shaped - mean) / sd)
    return torch.addcmul(state.mean, state.sd, scouts)
