"""Runs the C that formulas are translated to, with no stepper around it."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import torch

from hjsampler.formulas.c_source import Translator


def in_c(formulas, y, t, values=None):
    """The entries `(batch, entry)` at float64 states `(batch, dim)`. `values` maps names to numbers."""
    translator = Translator(single=False)
    source = f"""
        #include <math.h>
        #define LANES {len(y)}
        #define EACH for (int k = 0; k < LANES; k++)
        typedef double real;
        void run(real (*out)[LANES], real (*y)[LANES], const double *v, const double *c, double t)
        {translator.statements(formulas)}
    """
    out, states = y.new_zeros(torch.Size(formulas.shape).numel(), len(y)), y.T.contiguous()
    arrays = [
        out,
        states,
        y.new_tensor([values[name] for name in translator.names]),
        y.new_tensor(translator.constants),
    ]
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "formulas.so"
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-xc", "-", "-lm", "-o", library], input=source, text=True, check=True
        )
        ctypes.CDLL(library).run(*(ctypes.c_void_p(each.data_ptr()) for each in arrays), ctypes.c_double(t))
    return out.T
