"""Writes the kernel of a `Transition`, and calls it."""

import ctypes
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hjsampler.formulas.c_source import Translator
from hjsampler.solvers.kernel.build import library_of
from hjsampler.solvers.segment import COUNT_SLACK, Segment

if TYPE_CHECKING:
    from hjsampler.solvers.schemes.base import Transition

LANES = 32  # paths of one model that are stepped together
FEW_LANES = 2  # where a model has under half as many paths. Normals are drawn in pairs.
# Coordinates times paths times steps. torch takes about a tenth of a second for this many. A kernel takes a few tenths
# to compile, once, and is loaded from the cache ever after.
MIN_WORK = 3_000_000
MIN_THREADED_WORK = 20_000  # for less, waking the threads takes longer than the steps
MAX_OPERATIONS = 3000  # past this, compiling is slow


@dataclass(frozen=True)
class Kernel:
    """Steps of one process, for states of one dtype on the host.

    Attributes:
        names: The parameters and inputs that it reads.
        cost: Of one of its steps, in plain explicit ones.
    """

    function: Any
    constants: Tensor
    names: list[str]
    cost: float

    def walk(self, y: Tensor, segment: Segment, settings: Tensor) -> Tensor:
        """The states `(model, path, dim)` after all steps, with noise that is seeded from torch's global generator.

        Args:
            settings: Shape `(model, any)`: what the scheme reads as `own`.
        """
        (models, n, _), intervals = y.shape, segment.lengths.shape[1]
        state = y.detach().permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        zero = segment.starts.new_zeros(())
        # Each interval of each model is one row, in the order of `Interval` in common.h.
        columns = [segment.starts, segment.ends, segment.longest, *(segment.values[name] for name in self.names)]
        columns += [segment.slopes.get(name, zero) for name in self.names] if segment.slopes else []
        columns += [] if segment.inflow is None else segment.inflow.unbind(-1)
        table = torch.stack(torch.broadcast_tensors(*columns), -1).double().expand(models, intervals, -1)
        settings = settings.double().contiguous().expand(models, -1)
        strides = torch.tensor([*table.stride()[:2], settings.stride(0)])
        steps = intervals + float((segment.lengths / segment.longest).sum(1).max())
        threads = torch.get_num_threads() if y.numel() * steps * self.cost > MIN_THREADED_WORK else 1
        arrays = (ctypes.c_void_p(x.data_ptr()) for x in (state, table, settings, self.constants, strides))
        sizes = map(ctypes.c_int64, (models, n, intervals, int(torch.randint(2**62, ())), threads))
        if self.function(*arrays, *sizes):
            raise MemoryError("There is no memory left for a block of paths.")
        return state.permute(1, 2, 0)


def kernel_for(transition: "Transition", y: Tensor, segment: Segment) -> Kernel | None:
    """The kernel for states like `y` and segments like this one, if there is one and it repays its start.

    That depends on the sizes alone, not on what is cached, so that a seed always gives the same draws.
    """
    if (
        not y.is_cpu
        or y.dtype not in (torch.float32, torch.float64)
        or y.numel() * transition.expected_steps < MIN_WORK
    ):
        return None
    translator = Translator(y.dtype == torch.float32, transition.mixes_models)
    if not (macros := scheme_macros(transition, translator, bool(segment.slopes), segment.inflow is not None)):
        return None
    sizes = {"LANES": transition.lanes(y.shape[1]), "NAMES": len(translator.names)}
    library = library_of(sizes | macros, "common.h", *transition.c_files)
    constants = torch.tensor(translator.constants, dtype=torch.float64)
    return Kernel(library.walk, constants, translator.names, transition.step_cost) if library else None


def scheme_macros(
    transition: "Transition", translator: Translator, sloped: bool, infused: bool
) -> dict[str, Any] | None:
    """What the step of `transition` reads in C, but for `LANES` and `NAMES`; None if it cannot be written there."""
    problem = transition.problem
    formulas = [each.formulas for each in transition.coefficients if each.formulas]
    if not formulas or len(formulas) < len(transition.coefficients) or any(each.has_networks for each in formulas):
        return None
    if sum(each.operations for each in formulas) > MAX_OPERATIONS:
        return None
    like = torch.empty(0, dtype=torch.float32 if translator.suffix else torch.float64)
    translator.slots(torch.cat(problem.bounds.ends(like)).tolist() if problem.bounds else [0.0] * 2 * problem.dim)
    macros = transition.c_macros(translator)
    return macros and macros | {
        "real": "float" if translator.suffix else "double",
        "DIM": problem.dim,
        "BOUNDED": int(bool(problem.bounds)),
        "TIMED": int(sloped or any(each.scope.uses("t") for each in formulas)),
        "SLOPED": int(sloped),
        "INFUSED": int(infused),
        "COUNT_SLACK": COUNT_SLACK,
    }
