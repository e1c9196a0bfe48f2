"""What `sample` returns: a result that can draw and save itself."""

import os
from typing import TYPE_CHECKING, Any

from hjsampler.errors import warn
from hjsampler.numerics import torch_defaults
from hjsampler.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior(Result):
    """Equally weighted posterior paths, on the CPU. `Result` lists the attributes."""

    @torch_defaults()
    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> "Figure":
        """A picture that suits the problem, also written to `path` if given."""
        from hjsampler.plots.posterior import plot_posterior

        return plot_posterior(self, path, **options)

    @torch_defaults()
    def plot_parameters(self, path: str | os.PathLike[str] | None = None, observation: int = 0) -> "Figure":
        """The unknown parameters against their priors, and in pairs; also written to `path` if given."""
        from hjsampler.plots.parameters import plot_parameters

        return plot_parameters(self, path, observation)

    @torch_defaults()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws (`.npz`, `.nc`) or their summary (`.csv`)."""
        from hjsampler.io.results import save_result

        save_result(self, path)


@torch_defaults()
def load_result(path: str | os.PathLike[str]) -> Posterior:
    """The result in a `.npz` or `.nc` file. Its `problem` is None, and its doubts are raised as warnings again."""
    from hjsampler.io.results import read_result

    posterior = Posterior(**vars(read_result(path)))
    for doubt in posterior.doubts:
        warn(doubt)
    return posterior
