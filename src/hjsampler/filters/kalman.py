"""The Kalman filter."""

import torch
from torch import Tensor

from hjsampler.model.measurements import LinearMeasurement
from hjsampler.numerics import normal_log_density


def kalman_update(measurement: LinearMeasurement, means: Tensor, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Kalman update of Gaussians `(k, dim)` with covariances `(k, dim, dim)` or one `(1, dim, dim)`.

    Returns:
        Their new means and covariances, and the log density `(k,)` of `value` under each.
    """
    noise = torch.diag(measurement.std.square())
    innovation = measurement.matrix @ covariances @ measurement.matrix.T + noise
    residual = (measurement.value - means @ measurement.matrix.T).reshape(len(covariances), -1, len(measurement.value))
    gain = torch.linalg.solve(innovation, measurement.matrix @ covariances).mT
    # Joseph's form stays positive semi-definite under rounding.
    kept = torch.eye(means.shape[1], dtype=torch.float64) - gain @ measurement.matrix
    return (
        means + (residual @ gain.mT).reshape_as(means),
        kept @ covariances @ kept.mT + gain @ noise @ gain.mT,
        normal_log_density(residual, innovation).flatten(),
    )
