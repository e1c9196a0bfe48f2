"""Runs DAPPER's smoother on its own Lorenz 96 case, and saves the truth, the measurements and its errors.

DAPPER brings Jupyter and much else, so this runs in an environment of its own, and imports nothing of ours.

    python -m scripts.speed.dapper_run <steps between measurements: 1 or 4> <seed> <out.npz>
"""

import sys
import time

import numpy as np


def main(steps: int, seed: int, out: str) -> None:
    import dapper
    import dapper.da_methods as methods
    from dapper.mods import Chronology
    from dapper.mods.Lorenz96.sakov2008 import HMM

    if steps == 1:
        smoother = methods.EnKS("Sqrt", N=40, Lag=20, infl=1.02)
    else:
        HMM.tseq = Chronology(0.05, dko=steps, Ko=500, BurnIn=20)
        smoother = methods.iEnKS("Sqrt", N=20, Lag=4, xN=2.0)
    dapper.set_seed(seed)
    truth, values = HMM.simulate()
    wall, cpu = time.perf_counter(), time.process_time()
    smoother.assimilate(HMM, truth, values, liveplots=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    errors = smoother.stats.err.rms
    smoothed = errors.s if hasattr(errors, "s") else errors.u[HMM.tseq.kko]
    times = HMM.tseq.tto
    np.savez(out, times=times, truth=truth[HMM.tseq.kko], values=np.stack(values), errors=smoothed, wall=wall, cpu=cpu)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
