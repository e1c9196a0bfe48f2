"""Learning noisy Lorenz 63 from data, beside a latent SDE in torchsde (Li, Wong, Chen and Duvenaud, 2020).

Both see the same series and know the noise of the measurements. Neither knows the drift or the noise of the process.
Each then forecasts the last rows of new series from their first ones. Seconds are those of the processor.
"""

import time
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence

import hjsampler as hj
from scripts.accuracy.functions import measured, simulated
from scripts.common.harness import Row, Workspace

SERIES, ROWS, SEEN, GAP, NOISE_STD, DRAWS = 16, 40, 30, 0.05, 1.0, 128
PEER_TIME = 10  # times our own
LATENT, CONTEXT, WIDTH, RATE = 4, 64, 128, 1e-2
LOOK_EVERY = 25  # of the peer's steps. It is given its best forecast of all, which no user could pick.


def lorenz(t: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def perceptron(inputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, WIDTH), nn.Softplus(), nn.Linear(WIDTH, WIDTH), nn.Softplus()]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, LATENT))


class LatentSDE(nn.Module):
    """`h` is the prior's drift, and `f` the posterior's, which reads what a recurrent unit made of the later rows."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.start = nn.GRU(3, CONTEXT), nn.Linear(CONTEXT, 2 * LATENT)
        self.posterior, self.prior, self.decoder = (
            perceptron(LATENT + CONTEXT),
            perceptron(LATENT),
            nn.Linear(LATENT, 3),
        )
        self.log_noise, self.first = nn.Parameter(torch.full((LATENT,), -1.0)), nn.Parameter(torch.zeros(2, LATENT))

    def f(self, t: Tensor, z: Tensor) -> Tensor:
        row = min(int(float(t) / GAP + 1e-3) + 1, len(self.context) - 1)
        return self.posterior(torch.cat([z, self.context[row]], 1))

    def h(self, t: Tensor, z: Tensor) -> Tensor:
        return self.prior(z)

    def g(self, t: Tensor, z: Tensor) -> Tensor:
        return self.log_noise.exp().expand_as(z)

    def smoothed(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Latent paths `(row, series, latent)` given `rows` `(row, series, 3)`, and their divergence from the prior."""
        import torchsde

        self.context = self.encoder(rows.flip(0))[0].flip(0)
        mean, log_sd = self.start(self.context[0]).chunk(2, 1)
        start, times = Normal(mean, log_sd.exp()), GAP * torch.arange(len(rows))
        paths, rates = torchsde.sdeint(self, start.rsample(), times, dt=GAP / 2, method="euler", logqp=True)
        return paths, rates.sum(0) + kl_divergence(start, Normal(self.first[0], self.first[1].exp())).sum(1)

    @torch.no_grad()
    def forecast(self, rows: Tensor) -> Tensor:
        """The mean `(row, series, 3)` of the rows that follow."""
        import torchsde

        last, times = self.smoothed(rows.repeat(1, DRAWS, 1))[0][-1], GAP * torch.arange(ROWS - SEEN + 1)
        paths = torchsde.sdeint(self, last, times, dt=GAP / 2, method="euler", names={"drift": "h"})
        return self.decoder(paths[1:]).unflatten(1, (DRAWS, -1)).mean(1)


def forecast_error(misses: Tensor) -> float:
    """The mean over the series of each one's rms, for `misses` `(series, row, 3)`.

    The rms of all would be that of the one series that happens to take the unlikely wing.
    """
    return float(misses.square().mean((1, 2)).sqrt().mean())


def peer_error(training: Tensor, seen: Tensor, truth: Tensor, seconds: float) -> float:
    """Its lowest error within `seconds` of training. All tensors are `(row, series, 3)`."""
    centre, scale, model = training.mean((0, 1)), training.std((0, 1)), LatentSDE()
    rows, optimizer = (training - centre) / scale, torch.optim.Adam(model.parameters())
    spent, errors = 0.0, []
    while spent < seconds:
        clock = time.process_time()
        for _ in range(LOOK_EVERY):
            # The rate falls to a tenth, and the divergence comes in over the first fifth of the run.
            optimizer.param_groups[0]["lr"] = RATE * 0.1 ** (spent / seconds)
            paths, divergence = model.smoothed(rows)
            fit = Normal(model.decoder(paths), NOISE_STD / scale).log_prob(rows).sum((0, 2))
            optimizer.zero_grad()
            (min(5 * spent / seconds + 0.01, 1) * divergence - fit).mean().backward()
            optimizer.step()
        spent += time.process_time() - clock
        misses = centre + scale * model.forecast((seen - centre) / scale) - truth
        errors.append(forecast_error(misses.transpose(0, 1)))
    return min(errors)


def learned_lorenz(work: Workspace) -> Iterator[Row]:
    random, times = np.random.default_rng(work.seed), np.tile(GAP * np.arange(ROWS), (2 * SERIES, 1))
    burn = np.full((2 * SERIES, 1), 5.0)
    starts = simulated(lorenz, [1, 1, 1], random.normal([0, 0, 25], 5, (2 * SERIES, 3)), burn, random)[:, 0]
    states = simulated(lorenz, [1, 1, 1], starts, times, random)
    training = measured(states[:SERIES], times[:SERIES], NOISE_STD, 3, random)
    seen = measured(states[SERIES:, :SEEN], times[SERIES:, :SEEN], NOISE_STD, 3, random)
    truth, later = torch.from_numpy(states[SERIES:, SEEN:]), times[0, SEEN:].tolist()

    def problem(drift: list[str], noise: str, **parameters: str) -> hj.Problem:
        process = {"drift": drift, "sigma": dict.fromkeys("xyz", noise)}
        prior = hj.Gaussian(training.values.mean(0), training.values.std(0))
        return hj.Problem(process, prior, (0, later[-1]), training, list("xyz"), parameters=parameters)

    def error(score: hj.Score, **options: hj.Observations) -> float:
        posterior = hj.sample(score, forecast=later, times=later, num_samples=DRAWS, seed=0, progress=False, **options)
        return forecast_error(posterior.samples.mean(1) - truth)

    clock = time.process_time()
    fit = hj.train(problem(["network(x, y, z)"] * 3, "s", s="lognormal(0, 1)"), work.seed, progress=False)
    seconds, ours = time.process_time() - clock, error(fit, data=seen)
    yield from (Row("ours: seconds of training", seconds), Row("ours: rms error of the forecast", ours))
    known = problem(["10 * (y - x)", "x * (28 - z) - y", "x * y - 8 / 3 * z"], "1").with_data(seen)
    yield Row("the true model's", error(hj.solve(known, "particles")))
    torch.manual_seed(work.seed)
    rows = (data.values.view(SERIES, -1, 3).transpose(0, 1).float() for data in (training, seen))
    peer = peer_error(next(rows), next(rows), truth.transpose(0, 1), PEER_TIME * seconds)
    yield Row(f"torchsde's latent SDE, at its best in {PEER_TIME} times as long", peer, at_least=ours)
