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
    def plot_parameters(
        self, path: str | os.PathLike[str] | None = None, observation: int = 0, pairs: bool | None = None
    ) -> "Figure":
        """The unknown parameters against their priors, and in `pairs` (by default, unless there is `per_subject`)."""
        from hjsampler.plots.parameters import plot_parameters

        return plot_parameters(self, path, observation, pairs)

    @torch_defaults()
    def plot_subjects(self, path: str | os.PathLike[str] | None = None, page: int = 0) -> "Figure":
        """A panel for each of 20 subjects, with its data on what is predicted for it. Pages count from 0."""
        from hjsampler.plots.population import plot_subjects

        return plot_subjects(self, path, page)

    @torch_defaults()
    def plot_predictive_check(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """With `per_subject`: quantiles of the data over time, against those of studies with new subjects."""
        from hjsampler.plots.population import plot_predictive_check

        return plot_predictive_check(self, path)

    @torch_defaults()
    def plot_effects(self, path: str | os.PathLike[str] | None = None, covariates: Any = None) -> "Figure":
        """With `per_subject`: the effects against the data's inputs, or against `covariates`.

        Args:
            covariates: Maps each name to one number for each of `subjects`, in that order. A data frame serves too.
        """
        from hjsampler.plots.population import plot_effects

        return plot_effects(self, path, covariates)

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
