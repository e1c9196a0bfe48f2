"""The logarithms of the gamma and beta kernels and of their incomplete integrals, for arguments of any size.

Every density and every tail in `formulas.laws` that is not Gaussian comes from these. They are plain torch, so they
run on any device and have gradients in all their arguments.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

HALF_LOG_2PI = math.log(2 * math.pi) / 2
# A textbook formula subtracts terms of the size of its shapes. It is used while their rounding stays below this.
TEXTBOOK_ERROR = 1e-10
STIRLING_FROM = 15.0  # from here on, four terms of Stirling's series are good to 1e-13
# Within this many sds of the mean, a continued fraction needs more terms the larger the shapes are.
CENTRE = 2.0
# With shapes above this, Edgeworth's expansion is used in the centre instead. Its error is about 1 / shape.
EDGEWORTH_FROM = 1e6
MAX_TERMS = 2000  # shapes just under `EDGEWORTH_FROM` need about 500 at the mean
TERMS_PER_CHECK = 4  # a look at convergence makes a GPU wait

Terms = Callable[[int], tuple[Tensor, Tensor]]


def is_moderate(shapes: Tensor) -> bool:
    """Whether the textbook formulas are accurate for all these shapes, in their dtype."""
    return bool((shapes < TEXTBOOK_ERROR / torch.finfo(shapes.dtype).eps).all())


def stirling_error(z: Tensor) -> Tensor:
    """log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, which is about 1 / (12 z)."""
    small, inverse = z.clamp(max=STIRLING_FROM), 1 / z.clamp(min=STIRLING_FROM)
    square = inverse.square()
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return series.where(z > STIRLING_FROM, small.lgamma() - (small - 0.5) * small.log() + small - HALF_LOG_2PI)


def _log_ratio(change: Tensor, far: Tensor) -> Tensor:
    """log(1 + change), for which `far` stands in where the sum would lose digits or overflow."""
    return change.clamp(-0.5, 0.5).log1p().where(change.abs() < 0.5, far)


def log_gamma_kernel(a: Tensor, z: Tensor) -> Tensor:
    """log(z^a exp(-z) / Gamma(a)), for a > 0 and z >= 0.

    Large shapes take the saddle-point form of Loader, "Fast and accurate computation of binomial probabilities" (2000).
    """
    if is_moderate(a):
        return a * z.log() - z - a.lgamma()
    excess = z - a
    deviance = excess - a * _log_ratio(excess / a, z.log() - a.log())
    return a.log() / 2 - HALF_LOG_2PI - stirling_error(a) - deviance


def log_beta_kernel(a: Tensor, b: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """log(x^a y^b / B(a, b)), for a, b > 0. `y` is 1 - x, given apart so that neither loses its digits."""
    total = a + b
    if is_moderate(total):
        return a * x.log() + b * y.log() + (total.lgamma() - a.lgamma() - b.lgamma())
    excess, log_a, log_b, log_total = b * x - a * y, a.log(), b.log(), total.log()
    of_a = a * _log_ratio(excess / a, x.log() + log_total - log_a)
    of_b = b * _log_ratio(-excess / b, y.log() + log_total - log_b)
    errors = stirling_error(total) - stirling_error(a) - stirling_error(b)
    return of_a + of_b + ((log_a + log_b - log_total) / 2 - HALF_LOG_2PI + errors)


def log_one_minus_exp(x: Tensor) -> Tensor:
    """log(1 - exp(x)) for x <= 0."""
    half = -math.log(2)
    return (-x.clamp(min=half).expm1()).log().where(x > half, (-x.clamp(max=half).exp()).log1p())


def log_gamma_tail(a: Tensor, z: Tensor, lower: Tensor) -> Tensor:
    """log P(X < z) where `lower`, and log P(X > z) elsewhere, for X ~ Gamma(a, 1) and any z."""
    a, z, lower = torch.broadcast_tensors(a, z, lower)
    inside = (z > 0) & (z < math.inf)
    at_edge = torch.zeros_like(z).masked_fill((z > 0) != lower, -math.inf)
    z = z.where(inside, a + 1)
    standard, skewness = (z - a) / a.sqrt(), 2 / a.sqrt()
    is_normal = (a > EDGEWORTH_FROM) & (standard.abs() < CENTRE)
    a, z = a.masked_fill(is_normal, 1.0), z.masked_fill(is_normal, 1.0)

    # Both fractions are limits of that in `log_beta_tail`. The upper one is Legendre's.
    left, gap = z < a + 1, a - z
    z_left = z.where(left, 0.0)

    def terms(n: int) -> tuple[Tensor, Tensor]:
        share = z_left / (a + (2 * n - 1))
        below = n + n * share + (a + n) / (a + (2 * n + 1)) * (gap + (2 * n + 1))
        return ((a + (n - 1)) * n * share.square()).where(left, n * (a - n)), below.where(left, 2 * n + 1 - gap)

    first = (a / (a + 1) * (gap + 1)).where(left, 1 - gap)
    near = log_gamma_kernel(a, z) - _log_fraction(first, terms)
    tail = _edgeworth(standard, skewness, lower).where(is_normal, _asked_side(near, left == lower))
    return tail.where(inside, at_edge)


def log_beta_tail(a: Tensor, b: Tensor, x: Tensor, y: Tensor, lower: Tensor) -> Tensor:
    """log P(X < x) where `lower`, and log P(X > x) elsewhere, for X ~ Beta(a, b), any x, and y = 1 - x.

    The continued fraction is that of DiDonato and Morris (ACM TOMS 18, 1992), which keeps its digits as x nears 1.
    """
    a, b, x, y, lower = torch.broadcast_tensors(a, b, x, y, lower)
    inside = (x > 0) & (y > 0)
    at_edge = torch.zeros_like(x).masked_fill((x > 0) != lower, -math.inf)
    x, y = x.where(inside, 0.5), y.where(inside, 0.5)
    spread = (a * (b / (a + b))).sqrt()
    standard, skewness = (b * x - a * y) / spread, 2 * (b - a) / (a + b) / spread
    is_normal = (a.minimum(b) > EDGEWORTH_FROM) & (standard.abs() < CENTRE)
    a, b = a.masked_fill(is_normal, 1.0), b.masked_fill(is_normal, 1.0)

    # The fraction converges quickly on the side of x that lies away from the mean.
    left = (b + 1) * x < (a + 1) * y
    a, b, x, y = a.where(left, b), b.where(left, a), x.where(left, y), y.where(left, x)
    gap = a * y - b * x

    def terms(n: int) -> tuple[Tensor, Tensor]:
        width = a + (2 * n - 1)
        share = (b - n) * x / width
        numerator = (a + (n - 1)) * n * share * ((a + b + (n - 1)) * x / width)
        return numerator, n + n * share + (a + n) / (width + 2) * (gap + 1 + n * (1 + y))

    near = log_beta_kernel(a, b, x, y) - _log_fraction(a / (a + 1) * (gap + 1), terms)
    tail = _edgeworth(standard, skewness, lower).where(is_normal, _asked_side(near, left == lower))
    return tail.where(inside, at_edge)


def _log_fraction(first: Tensor, terms: Terms) -> Tensor:
    """log(first + a_1 / (b_1 + a_2 / (b_2 + ...))) with (a_n, b_n) = terms(n), by Lentz's method."""
    value, upper, lower = first, first, torch.zeros_like(first)
    tolerance = 16 * torch.finfo(first.dtype).eps
    for n in range(1, MAX_TERMS + 1):
        numerator, denominator = terms(n)
        lower, upper = 1 / (denominator + numerator * lower), denominator + numerator / upper
        change = upper * lower
        value = value * change
        if n % TERMS_PER_CHECK == 0 and not ((change - 1).abs() > tolerance).any():
            break
    return value.log()


def _asked_side(near: Tensor, is_asked: Tensor) -> Tensor:
    """The tail `near` where it is the one that was asked for, and else its complement."""
    near = near.clamp(max=-torch.finfo(near.dtype).eps)
    return near.where(is_asked, log_one_minus_exp(near))


def _edgeworth(standard: Tensor, skewness: Tensor, lower: Tensor) -> Tensor:
    """The log of a tail of a nearly normal law, `standard` sds from its mean, with the first correction for skew."""
    standard = standard.clamp(-CENTRE, CENTRE)
    z = standard - skewness.clamp(-1, 1) * (standard.square() - 1) / 6
    return torch.special.log_ndtr(z.where(lower, -z))
