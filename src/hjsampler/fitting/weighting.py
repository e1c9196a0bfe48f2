"""The posterior of the unknowns by importance sampling, from a proposal that tempering has found.

    weight = prior(u) p(data | u) / proposal(u),      evidence = the mean weight

The weights stay right with an unbiased estimate in place of `p(data | u)` (Tran and others, 2013), and they correct
whatever tempering got wrong.
"""

import math

from hjsampler.fitting import tuning
from hjsampler.fitting.evidence import as_impossible
from hjsampler.fitting.proposals import MOST_COMPONENTS, ImportanceSample, proposal_like
from hjsampler.fitting.tempering import RUNS, Tempering
from hjsampler.fitting.walking import has_many_unknowns
from hjsampler.numerics import effective_size

# By the kind of evidence: the candidates of a run in one batch, and the effective size at which to stop.
# 1,500 leave 0.03 sd of error in a mean, and 2% in an sd. A guided filter costs more, and gets what 1,000 leave.
SIZES = {
    "ode": (4000, 10_000),
    "kalman": (2000, 6000),
    "particle": (600, 1500),
    "guided": (300, 1000),
    "gaussian": (300, 1000),
}
# A guided filter in C with less work than this takes about two milliseconds. Its weights then cost less than the search
# did, so they go on to so many times the size.
CHEAP_WORK, CHEAP_GAIN = 1_500_000, 2.5
MAX_BATCHES = 12  # so weights that leave less than a tenth of the candidates in effect end in a smaller size
ADAPTATION = 3  # the proposals are fitted again each time that the effective size has grown by this factor
# Where less than this share of the draws is in effect, the tempered candidates move on for some sweeps, and a richer
# proposal is fitted to all that they visit. That is repeated whenever one draw has over `MAX_SHARE` of the weight.
POOR_SHARE, SWEEPS, MAX_EXPLORATIONS, MAX_SHARE = 0.05, 3, 5, 0.02


class Weighting:
    """Each `step` adds one batch to `sample`, and may fit better proposals.

    Attributes:
        size: The effective size so far.
    """

    def __init__(self, tempering: Tempering) -> None:
        evidence, self.tempering = tempering.evidence, tempering
        self._batch, wanted = SIZES["guided" if evidence.guidance else evidence.kind]
        if evidence.guidance and evidence.is_fused and evidence.guided_work < CHEAP_WORK:
            self._batch, wanted = 2 * self._batch, round(CHEAP_GAIN * wanted)
        self._wanted, self._batches_left = wanted * tempering.effort, math.ceil(MAX_BATCHES * tempering.effort) + 1
        proposals = [proposal_like(run, tempering.prior_sds, tempering.components) for run in tempering.u]
        self.sample, self.size, self._explorations = ImportanceSample(proposals), 0.0, 0
        # The effective size behind the proposals. Resampled candidates that have not moved since repeat each other.
        self._known = len(tempering.u[0].unique(dim=0)) / 2

    @property
    def is_done(self) -> bool:
        return not (self.size < self._wanted and self._batches_left) or self.gives_way

    @property
    def gives_way(self) -> bool:
        """Whether chains would do better: the likelihood is exact, and even a richer proposal leaves uneven weights."""
        evidence, is_poor = self.tempering.evidence, self.size < POOR_SHARE * self.sample.log_priors.numel()
        has_tried = has_many_unknowns(evidence) or self._explorations > 1 or not self._batches_left
        return evidence.kind == "ode" and is_poor and has_tried

    @property
    def share(self) -> float:
        return min(self.size / self._wanted, 1)

    def step(self) -> None:
        sample, evidence = self.sample, self.tempering.evidence
        flat = (u := sample.propose(self._batch)).flatten(0, 1)
        likelihoods, log_priors = evidence.totals(flat).sum(0), evidence.unknowns.log_prior(flat)
        while not sample.u.numel() and tuning.stabilise(evidence, flat, as_impossible(likelihoods)):
            likelihoods = evidence.totals(flat).sum(0)
        sample.add(u, log_priors.view(RUNS, -1), likelihoods.where(log_priors > -math.inf, -math.inf).view(RUNS, -1))
        self.size, self._batches_left = float(effective_size(sample.log_weights()[0].flatten())), self._batches_left - 1
        if not self.is_done:
            self._adapt()

    def _adapt(self) -> None:
        sample, tempering = self.sample, self.tempering
        together, alone = sample.log_weights()
        # A particle filter's own noise makes weights uneven, and no proposal would cure that.
        is_poor = self.size < POOR_SHARE * together.numel() and tempering.evidence.kind != "particle"
        has_giant = together.flatten().softmax(0).max() > MAX_SHARE
        if is_poor and self._explorations < MAX_EXPLORATIONS and (not self._explorations or has_giant):
            visited = tempering.explore(SWEEPS, sample.u, alone)
            sample.switch_to([proposal_like(run, tempering.prior_sds, MOST_COMPONENTS) for run in visited])
            self._known, self._explorations = math.inf, self._explorations + 1
        elif (least := float(effective_size(alone).min())) > self._known:
            runs, self._known = zip(sample.u, alone, strict=True), ADAPTATION * least
            sample.switch_to([proposal_like(x, tempering.prior_sds, tempering.components, w) for x, w in runs])
