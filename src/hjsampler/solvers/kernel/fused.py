"""Writes the kernel of a problem, and calls it."""

import ctypes
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.model.jumps import JumpProcess
from hjsampler.model.problem import Problem
from hjsampler.model.sde import SDE
from hjsampler.solvers.dormand_prince import method_constants
from hjsampler.solvers.kernel.build import library_of

LANES = 32  # paths of one model that are stepped together
# Coordinates times paths times steps. torch takes about a tenth of a second for this many. A kernel takes a few tenths
# to compile, once, and is loaded from the cache ever after.
MIN_WORK = 3_000_000
MIN_THREADED_WORK = 20_000
# Past these, compiling is slow, or torch's matrix products are as fast.
MAX_OPERATIONS, MAX_NOISE_ENTRIES = 3000, 4096
MAX_EVENTS = 20_000  # of one path in one step; a path with more counts as exploded


@dataclass(frozen=True)
class Kernel:
    """Steps of one process, for states of one dtype on the host.

    Attributes:
        names: The parameters and inputs that it reads.
        setting: `eps` for an SDE, and the most events of a step for a jump process.
    """

    function: Any
    constants: Tensor
    names: list[str]
    setting: float

    def walk(self, y: Tensor, times: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """The states `(model, path, dim)` after all steps, with noise that is seeded from torch's global generator.

        Args:
            times: Float64, and broadcast against `(model, steps + 1)`.
            values: Each broadcasts against `(model, steps)`.
        """
        (models, n, _), steps = y.shape, times.shape[-1] - 1
        state = y.detach().permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        columns = torch.broadcast_tensors(*(values[name].double() for name in self.names), times.new_zeros(()))
        table, times = torch.stack(columns, -1).expand(models, steps, -1), times.contiguous().expand(models, -1)
        strides = torch.tensor([times.stride(0), *table.stride()[:2]])
        threads = torch.get_num_threads() if y.numel() * steps > MIN_THREADED_WORK else 1
        arrays = (ctypes.c_void_p(x.data_ptr()) for x in (state, times, table, self.constants, strides))
        sizes = map(ctypes.c_int64, (models, n, steps, int(torch.randint(2**62, ())), threads))
        if self.function(*arrays, *sizes, ctypes.c_double(self.setting)):
            raise MemoryError("There is no memory left for a block of paths.")
        return state.permute(1, 2, 0)


def kernel_for(problem: Problem, y: Tensor, steps: float, adaptive: bool = False) -> Kernel | None:
    """The kernel for states like `y` `(..., path, dim)`, if there is one, and `steps` of them in all repay its start.

    That depends on the sizes alone, not on what is cached, so that a seed always gives the same draws.

    Args:
        adaptive: For an ODE: let each path take its own steps between the given times.
    """
    process, single = problem.varied_process, y.dtype == torch.float32
    lanes = 1 if adaptive else LANES
    if (
        not y.is_cpu
        or y.dtype not in (torch.float32, torch.float64)
        or y.shape[-2] < lanes // 2
        or (adaptive and single)
    ):
        return None
    formulas = [each.formulas for each in process.coefficients if each.formulas]
    if y.numel() * steps < MIN_WORK or not formulas or len(formulas) < len(process.coefficients):
        return None
    if sum(each.operations for each in formulas) > MAX_OPERATIONS:
        return None
    translator = Translator(single)
    translator.slots(torch.cat(problem.bounds.ends(y)).tolist() if problem.bounds else [0.0] * 2 * problem.dim)
    sizes = {"real": "float" if single else "double", "LANES": lanes, "DIM": problem.dim}
    sizes |= {"BOUNDED": int(bool(problem.bounds)), "TIMED": int(any(each.scope.uses("t") for each in formulas))}
    if isinstance(process, JumpProcess):
        scheme, setting, parts = "gillespie.c", float(MAX_EVENTS), _jump_parts(process, translator)
    elif adaptive:
        translator.slots(method_constants(problem.end - problem.start))
        scheme, setting, parts = "dormand_prince.c", 0.0, {"DRIFT": translator.statements(formulas[0])}
    else:
        scheme, setting, parts = "heun.c", problem.sde.eps, _sde_parts(process, translator)  # type: ignore[arg-type]
    library = library_of(sizes | parts, "common.h", scheme, "walk.c") if parts else None
    constants = torch.tensor(translator.constants, dtype=torch.float64)
    return Kernel(library.walk, constants, translator.names, setting) if library else None


def _sde_parts(sde: SDE, translator: Translator) -> dict[str, Any]:
    drift, *noise = (each.formulas for each in sde.coefficients if each.formulas)
    shape = noise[0].shape if noise else sde.fixed_sigma.shape
    if len(shape) > 1 and math.prod(shape) > MAX_NOISE_ENTRIES:
        return {}
    if noise:
        filled = translator.statements(noise[0], "EACH" if sde.state_dependent else "for (int k = 0; k < 1; k++)")
    else:
        first = translator.slots(sde.fixed_sigma.flatten().tolist())
        filled = f"for (int i = 0; i < DIM * COLUMNS; i++) out[i][0] = c[{first} + i];"
    sizes = {"NOISES": shape[-1], "DIAGONAL": int(sde.diagonal), "ADDITIVE": int(not sde.state_dependent)}
    return sizes | {"DRIFT": translator.statements(drift), "NOISE": filled}


def _jump_parts(process: JumpProcess, translator: Translator) -> dict[str, Any]:
    """Other jumps than whole ones would gather rounding errors between events."""
    (rates,) = (each.formulas for each in process.coefficients if each.formulas)
    if (process.jumps % 1).any():
        return {}
    translator.slots(process.jumps.flatten().tolist())
    return {"JUMPS": len(process.jumps), "RATES": translator.statements(rates)}
