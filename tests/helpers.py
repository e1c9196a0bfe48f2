"""Small problems with exact answers, written out here so that they share no code with the package."""

import math

import numpy as np
import torch

import hjsampler as hj


def normal_error(draws, mean, sd):
    """W1 between draws and N(mean, sd^2), in units of sd. Its Monte Carlo floor is about 1.3 / sqrt(n)."""
    draws = np.sort(np.asarray(draws, dtype=np.float64))
    levels = (torch.arange(len(draws), dtype=torch.float64) + 0.5) / len(draws)
    return float(np.abs((draws - mean) / sd - torch.special.ndtri(levels).numpy()).mean())


def floor(n):
    """What `normal_error` of exact draws exceeds about once in ten thousand times."""
    return 3.7 / math.sqrt(n)


def brownian_posterior(y, t, s, prior_mean=0.0, prior_variance=1.0, eps=1.0):
    """Mean and sd of Y_t given Y_s = y, for Brownian motion from a Gaussian at time 0."""
    early, late = prior_variance + eps * t, prior_variance + eps * s
    return prior_mean + early / late * (y - prior_mean), math.sqrt(early - early**2 / late)


class GeometricScore(hj.Score):
    """dY = 0.1 Y dt + 0.5 Y dW from LogNormal(0, 0.3^2), whose logarithm is Brownian motion with drift."""

    method = "exact"
    problem = hj.Problem(
        hj.SDE(lambda y, t: 0.1 * y, 1, 0.25, lambda y, t: y[:, :, None]), hj.LogNormal([0.0], [0.3]), (0, 1)
    )

    def at(self, t, like):
        return lambda y: -(1 + (y.log() + 0.025 * t) / (0.09 + 0.25 * t)) / y

    @staticmethod
    def log_posterior(y):
        return brownian_posterior(math.log(y) + 0.025, 0, 1, 0.0, 0.09, 0.25)


class Distorted(hj.Score):
    """Another score, times a factor and plus a shift."""

    method = "distorted"

    def __init__(self, score, factor=1.0, shift=0.0):
        self.score, self.problem, self.factor, self.shift = score, score.problem, factor, shift

    def at(self, t, like):
        field = self.score.at(t, like)
        return lambda y: self.factor * field(y) + self.shift


def quick_train(problem, steps, **options):
    trainer = {"validations": 0, "batch_size": 512, **options.pop("trainer", {})}
    return hj.train(problem, max_steps=steps, trainer=trainer, progress=False, **options)
