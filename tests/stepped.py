"""Sends an exact score through the reversed SDE, as any approximate one goes."""

import hjsampler as hj


class Stepped(hj.Score):
    def __init__(self, score):
        self.problem, self.method, self.singular_start = score.problem, score.method, score.singular_start
        self.marginal_mixture, self.draw_marginal = score.marginal_mixture, score.draw_marginal
        self.score, self.log_evidence = score, score.log_evidence

    def at(self, t, like):
        return self.score.at(t, like)
