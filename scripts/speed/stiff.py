"""Solves of Boehm's stiff model, beside libroadrunner's CVODE. Both sides run on one thread."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import hjsampler as hj
from hjsampler.fitting.evidence import Evidence
from hjsampler.solvers.timetable import Timetable
from scripts.accuracy.stiff import boehm_log_likelihood
from scripts.common.harness import Row, Workspace
from scripts.common.timing import timed

OUR_DRAWS, PEER_DRAWS = 8000, 300  # the first is the batch of a fit
BOEHM = """
A = 0.693 * 207.6; B = 0.307 * 207.6; AA = 0; AB = 0; BB = 0; nAA = 0; nAB = 0; nBB = 0
decay = 1; out_hetero = 1; out_homo = 1; in_hetero = 1; in_homo = 1; phos = 1; r = 1.4 / 0.45
k := 1.25e-7 * exp(-decay * time) * phos
A' = (2 * out_homo * nAA + out_hetero * nAB) / r - k * A * (2 * A + B)
B' = (2 * out_homo * nBB + out_hetero * nAB) / r - k * B * (2 * B + A)
AA' = k * A^2 - in_homo * AA; AB' = k * A * B - in_hetero * AB; BB' = k * B^2 - in_homo * BB
nAA' = r * in_homo * AA - out_homo * nAA; nAB' = r * in_hetero * AB - out_hetero * nAB
nBB' = r * in_homo * BB - out_homo * nBB
"""


def stiff_solves(work: Workspace) -> Iterator[Row]:
    """Over posterior draws, each side gives the states at the measured times.

    The error is the mean one of the log likelihood. The peer gets the loosest tolerance that matches ours.
    """
    import antimony
    import roadrunner

    problem = hj.load_problem("boehm")
    fit, evidence = hj.solve(problem, effort=0.1).fit, Evidence(problem, problem.end, None, torch.device("cpu"))
    u = fit.u.flatten(0, 1)[torch.multinomial(fit.log_weights.flatten().softmax(0), OUR_DRAWS, replacement=True)]
    draws = torch.stack(list(evidence.unknowns.parameters(u[:PEER_DRAWS]).values()), 1).numpy()
    antimony.loadAntimonyString(BOEHM)
    runner, times = (
        roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName())),
        problem.data.times.tolist(),
    )
    runner.selections = list(problem.names)

    def solves(tolerance: float) -> list[np.ndarray]:
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance, found = (
            tolerance,
            tolerance / 100,
            [],
        )
        for values in draws:
            runner.reset()
            for name, value in zip(list(problem.parameters)[:6], values, strict=False):
                runner.model[name] = value
            found.append(np.array(runner.simulate(times=times)))
        return found

    def log_likelihoods(states: list[np.ndarray]) -> np.ndarray:
        return np.array(
            [boehm_log_likelihood(y, problem.data.values.numpy(), x[6:]) for y, x in zip(states, draws, strict=True)]
        )

    exact, threads = log_likelihoods(solves(1e-11)), torch.get_num_threads()
    torch.set_num_threads(1)
    table, subjects = Timetable(problem, problem.end, times, measured=False), torch.zeros(OUR_DRAWS, dtype=torch.long)
    seconds, ours = timed(lambda: evidence.models(table, subjects, u).paths(), 7)
    with_likelihood = timed(partial(evidence, u), 7)[0]
    torch.set_num_threads(threads)
    error = abs(log_likelihoods(list(ours[:PEER_DRAWS].numpy())) - exact).mean()
    yield from (Row("ours: solves each second", OUR_DRAWS / seconds), Row("its error", error))
    yield Row("ours, with the likelihood: solves each second", OUR_DRAWS / with_likelihood)
    for tolerance in np.logspace(-4, -10, 13):
        theirs, states = timed(partial(solves, tolerance), 3)
        if (their_error := abs(log_likelihoods(states) - exact).mean()) <= error:
            break
    yield from (Row("libroadrunner: solves each second", PEER_DRAWS / theirs), Row("its error", their_error))
    yield Row("times as long as ours", theirs / PEER_DRAWS / (seconds / OUR_DRAWS), at_least=10)
