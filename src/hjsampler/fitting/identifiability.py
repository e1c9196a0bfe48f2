"""Says which parameters, and which combinations of them, the data do not fix."""

from collections.abc import Mapping

import torch
from torch import Tensor

from hjsampler.errors import notify

# A posterior has learnt next to nothing if its sd is within this share of its prior's, and its distribution function
# is nowhere further from the prior's than a shift by a fifth of an sd would put it.
SAME_SPREAD, SAME_DISTRIBUTION = 0.1, 0.08
# The data bound a parameter on one side only if its posterior is still as dense as its prior, at least, in this
# outermost share of the prior, and spans this many decades on the way there.
EDGE, MIN_DECADES = 0.05, 1.0
# Parameters form a ridge if one direction among them is this many times narrower than each of them is alone, and
# another keeps this share of the prior's sd. A parameter belongs to it if it has this share of the largest part.
MIN_NARROWING, MIN_KEPT, MIN_PART = 10.0, 0.3, 0.2


def mention_unfixed(posterior: Mapping[str, Tensor], weights: Tensor, prior: Mapping[str, Tensor]) -> None:
    """From draws `(n,)` of each parameter: the posterior's, which have these `weights`, and the prior's."""
    vague, one_sided = [], []
    is_positive = {name: bool(draws.min() >= 0) for name, draws in prior.items()}

    def free(draws: Mapping[str, Tensor]) -> Tensor:
        """A rate is judged by its logarithm."""
        return torch.stack([x.clamp(1e-300, 1e300).log() if is_positive[name] else x for name, x in draws.items()], 1)

    u, before = free(posterior), free(prior)
    covariance, prior_sds = torch.cov(u.T, correction=0, aweights=weights).reshape(len(prior), -1), before.std(0)
    for k, name in enumerate(prior):
        ordered, order = u[:, k].sort()
        cdf, prior_cdf = weights[order].cumsum(0), torch.searchsorted(before[:, k].sort().values, ordered) / len(before)
        sd = float(covariance[k, k].sqrt())
        if abs(sd / prior_sds[k] - 1) < SAME_SPREAD and (cdf - prior_cdf).abs().max() < SAME_DISTRIBUTION:
            vague.append(name)
        elif is_positive[name] and sd > MIN_DECADES:  # about a decade either way
            is_open = [weights[order][side].sum() > EDGE for side in (prior_cdf < EDGE, prior_cdf > 1 - EDGE)]
            if sum(is_open) == 1:
                one_sided.append(f"{name!r} only from {'above' if is_open[0] else 'below'}")
    if vague:
        notify(f"The data say next to nothing of {', '.join(map(repr, vague))}: the posterior is much like the prior.")
    if one_sided:
        notify(f"The data bound {', and '.join(one_sided)}. On the other side the prior decides.")
    for members, combination in _ridges(covariance, prior_sds, is_positive):
        notify(f"The data fix {combination}, but not each of {', '.join(map(repr, members))} alone.")


def _ridges(covariance: Tensor, prior_sds: Tensor, is_positive: Mapping[str, bool]) -> list[tuple[list[str], str]]:
    """For each parameter that is wide alone but narrow given a few others: all of them, and what is narrow."""
    names, sds, found = list(is_positive), covariance.diagonal().sqrt(), []
    wide = (sds > MIN_KEPT * prior_sds).nonzero()[:, 0].tolist()
    while len(wide) > 1:
        scale = sds[wide]
        variances, directions = torch.linalg.eigh(covariance[wide][:, wide] / scale / scale[:, None])
        if not variances[0] < MIN_NARROWING**-2:
            break
        # Where several directions are narrow, the one with the fewest parameters is the easiest to read.
        narrow = directions[:, variances < MIN_NARROWING**-2]
        projections = narrow @ narrow.T
        is_part = projections.abs() > MIN_PART * projections.abs().amax(1, keepdim=True)
        sizes = is_part.sum(1).where(projections.diagonal() > MIN_PART**2, len(wide) + 1)
        direction, parts = projections[sizes.argmin()] / scale, is_part[sizes.argmin()].nonzero()[:, 0].tolist()
        powers = {names[wide[j]]: float(direction[j] / direction[parts[0]]) for j in parts}
        found.append((list(powers), _written(powers, is_positive)))
        del wide[parts[-1]]
    return found


def _written(powers: Mapping[str, float], is_positive: Mapping[str, bool]) -> str:
    """A product of powers if all are rates, and else a weighted sum."""
    is_product, text = all(is_positive[name] for name in powers), ""
    for name, power in powers.items():
        size = f"{abs(power):.2g}"
        size = "" if abs(abs(power) - 1) < 0.06 else size
        if is_product:
            text += f" {'*' if power > 0 else '/'} {name}{'^' * bool(size)}{size}"
        else:
            text += (
                f" {'+' if power > 0 else '-'} {size}{' ' * bool(size)}{f'log({name})' if is_positive[name] else name}"
            )
    return text[3:]
