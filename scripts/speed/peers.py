"""Other ways to do the same jobs, for the benchmark."""

import contextlib
import io
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

import hjsampler as hj
from hjsampler.sampling.reverse import reversed_coefficients


@torch.no_grad()
def paper_recipe(y_obs: list[float], n: int, steps: int, device: torch.device) -> Tensor:
    """The first `steps` of the paper's 1000 Euler steps on ou2d. The cost does not depend on the weights."""
    layers = [module for size in (3, 50, 50) for module in (nn.Linear(size, 50), nn.Tanh())]
    network, h = nn.Sequential(*layers, nn.Linear(50, 2)).to(device), 1e-3
    z, matrix = torch.tensor(y_obs, device=device).repeat(n, 1), torch.tensor([[0.0, -1], [1, 1]], device=device)
    for k in range(steps):
        score = network(torch.cat([z, torch.full_like(z[:, :1], 1 - k * h)], 1))
        z = z + (5 * score + z @ matrix.T) * h + math.sqrt(5 * h) * torch.randn_like(z)
    return z.cpu()


class _Reversed:
    """The reversed process of a score with isotropic noise, as torchsde wants it."""

    noise_type = "diagonal"

    def __init__(self, score: hj.Score, method: str) -> None:
        self.score, self.sde_type = score, "ito" if method == "euler" else "stratonovich"

    def f(self, tau: Tensor, y: Tensor) -> Tensor:
        return reversed_coefficients(self.score, max(self.score.problem.end - float(tau), 0.0), y).drift(y)

    def g(self, tau: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(y, math.sqrt(self.score.problem.sde.eps))


@torch.no_grad()
def with_torchsde(score: hj.Score, y_obs: list[float], n: int, method: str, steps: int, device: torch.device) -> Tensor:
    import torchsde

    start, span = torch.tensor(y_obs, device=device).repeat(n, 1), torch.tensor([0.0, 1.0], device=device)
    motion = torchsde.BrownianInterval(0.0, 1.0, start.shape, torch.float32, device, entropy=0, dt=1 / steps)
    return torchsde.sdeint(_Reversed(score, method), start, span, motion, method, dt=1 / steps)[-1].cpu()


Sampler = Callable[[list[float], int], Tensor]


def npe(problem: hj.Problem, kind: str, device: torch.device) -> Iterator[tuple[float, Sampler]]:
    """sbi's NPE on 1e5 simulations. After every other epoch, the seconds of training so far and a sampler of Y_0."""
    from sbi.inference import NPE
    from sbi.utils.tracking import TensorBoardTracker
    from torch.utils.tensorboard import SummaryWriter

    torch.manual_seed(0)
    starts, ends = hj.simulate(problem, 100_000, problem.t_span).float().unbind(1)
    with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        tracker = TensorBoardTracker(writer)
        trainer = NPE(density_estimator=kind, device=str(device), tracker=tracker, show_progress_bars=False)
        trainer.append_simulations(starts, ends)
        seconds = 0.0
        for last_epoch in range(1, 1000, 2):
            clock = time.perf_counter()
            with contextlib.redirect_stdout(io.StringIO()):
                # Larger batches than sbi's default of 200 make an epoch cheaper.
                flow = trainer.train(
                    training_batch_size=1000,
                    learning_rate=1e-3,
                    max_num_epochs=last_epoch,
                    resume_training=last_epoch > 1,
                )
            seconds += time.perf_counter() - clock

            @torch.no_grad()
            def sampler(y: list[float], n: int, flow: Any = flow) -> Tensor:
                condition = torch.tensor([y], device=device)
                return torch.cat([flow.sample((10_000,), condition)[:, 0] for _ in range(n // 10_000)]).cpu()

            yield seconds, sampler
            if trainer.epoch <= last_epoch:  # its own rule has stopped it
                return
