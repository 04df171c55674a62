"""The result of a fit."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.fixed_effects import path_length
from tpwd_jax.models.gfe import frames, prediction
from tpwd_jax.models.gfe.diagnostics import Diagnostics
from tpwd_jax.models.gfe.fit import Solution
from tpwd_jax.models.gfe.grouped_result import GroupedResult
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.summary import formula, summarise
from tpwd_jax.models.gfe.table_plugin import TablePlugin
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.summary import summarise_slopes
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.document import Document
from tpwd_jax.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(GroupedResult, TablePlugin):
    """What `fit` and `fit_arrays` return. Immutable and picklable; each attribute is a copy."""

    __slots__ = ()
    _solution: Fitted

    def _of_the_paper(self, what: str) -> Solution:
        self._solution.options.require_the_papers_procedure(what)
        return cast(Solution, self._solution)

    # How it got there

    @property
    def first_step_params(self) -> pd.Series | None:
        """None with grouped slopes or without groups, as are `psi` and `threshold`."""
        if not isinstance(self._solution, Solution):
            return None
        return self._by_term(self._solution.start.beta, "first_step")

    @property
    def psi(self) -> float | None:
        """The nuclear-norm penalty; None if the first step had none."""
        return self._solution.start.psi if isinstance(self._solution, Solution) else None

    @property
    def threshold(self) -> float | None:
        """The height at which the last round cut its dendrogram."""
        return self._solution.threshold if isinstance(self._solution, Solution) else None

    @property
    def history(self) -> pd.DataFrame:
        """A row a round: stage, threshold, n_groups, sizes, the slopes, se(term) and ssr.

        With grouped slopes, a row for each `n_groups` that was tried, with its `bic`.
        """
        if isinstance(self._solution, SlopeSolution):
            return pd.DataFrame(list(self._solution.criteria), columns=["n_groups", "bic"])
        return frames.history(self._of_the_paper("history"))

    @property
    def converged(self) -> bool:
        """Whether the first step converged and one more round would repeat the partition.

        With grouped slopes, whether the mixture converged.
        """
        if isinstance(self._solution, SlopeSolution):
            return self._solution.converged
        solution = self._of_the_paper("converged")
        return solution.start.converged and solution.status in ("converged", "settled")

    @property
    def diagnostics(self) -> Diagnostics:
        return self._solution.diagnostics

    # Further questions

    def predict(self, data: Any, x: Any = None, *, na_values: Any = None) -> pd.Series:
        """The most probable group of each new unit, taking the groups' sizes into account.

        `data` is a table like the fit's; after `fit_arrays` it is the new y, and `x` the new x.
        `na_values` is by default that of the fit.
        """
        return prediction.predict(self._solution, data, x, na_values)

    def threshold_path(self, std_errors_at: Iterable[int] | int = ()) -> pd.DataFrame:
        """A row for every cut of the last round's dendrogram, from the lowest threshold up.

        Thresholds from `threshold` up to `threshold_upper` give the row's `n_groups`, slopes, `ssr`
        and `bic`, which are NaN where the slope is not identified. `std_errors_at` lists the
        numbers of groups at which to fill in the columns `se(term)`.
        """
        return frames.threshold_path(self._of_the_paper("threshold_path"), std_errors_at)

    def psi_path(self, psis: Iterable[float]) -> pd.DataFrame:
        """A row a psi: what this fit gives with it, and its first step.

        `first_step(term)` is the NNR slope, `d_first_step(term)` its derivative in psi, `rank`
        that of the low-rank part, and `converged` the first step's status.
        """
        return frames.psi_path(self._of_the_paper("psi_path"), psis)

    def tuning_surface(self, psis: Iterable[float], thresholds: Iterable[float]) -> pd.DataFrame:
        """A row for each psi and threshold: `n_groups`, slopes, `ssr` and `bic` after one round."""
        return frames.tuning_surface(self._of_the_paper("tuning_surface"), psis, thresholds)

    # Text and pictures

    def summary(self, derived: Derived = None) -> Document:
        """The whole fit on a page: print it, or show it in a notebook.

        `derived` adds rows to the coefficients: "long_run", "name=expression" in the terms, a list
        of those, or a dict from names to expressions or to functions as for `delta`.
        """
        if isinstance(self._solution, SlopeSolution):
            return summarise_slopes(self._solution, derived)
        return summarise(self._of_the_paper("summary"), estimates(self._solution, derived))

    def __repr__(self) -> str:
        slopes = "".join(f", {term} = {value:.4g}" for term, value in self.params.items())
        doubts = f"; {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return printable(
            f"<Result of {formula(self._solution)}: {counted(self.n_groups, 'group')} among "
            f"{counted(len(self._solution.groups), 'unit')}{slopes}{doubts}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot_groups(
        self, ax: "Axes | None" = None, *, groups: Iterable[int] | None = None
    ) -> "Axes":
        """Each group's path with its 95% band, over the paths of its members.

        `groups` lists those to bring out, the rest being grey: by default all, or the five largest
        of more than ten.
        """
        from tpwd_jax.models.gfe.plots.groups import plot_groups

        effects = self._solution.options.effects
        if not path_length(effects, len(self._solution.panel.periods)):
            raise TPWDError(
                f'With effects="{effects}" groups have no paths of their own to draw. Where their '
                "slopes differ, use plot_slopes()."
            )
        return plot_groups(self._solution, groups, ax)

    def plot_slopes(
        self,
        ax: "Axes | None" = None,
        *,
        terms: Iterable[str] | str | None = None,
        level: float = 0.95,
    ) -> "Axes":
        """Each group's slopes with their intervals: by default all that differ by group."""
        from tpwd_jax.models.slopes.plots import plot_slopes

        if not (isinstance(self._solution, SlopeSolution) and any(self._solution.own)):
            raise TPWDError('All groups have the same slopes in this fit. Fit with slopes="group".')
        return plot_slopes(self._solution, terms, level, ax)

    def plot_stability(self, ax: "Axes | None" = None) -> "Axes":
        """Each unit's `group_stability`, by group."""
        from tpwd_jax.models.gfe.plots.stability import plot_stability

        return plot_stability(self._solution, ax)

    def plot_dendrogram(self, ax: "Axes | None" = None) -> "Axes":
        """The last round's dendrogram with its cut; only its top if there are many units."""
        from tpwd_jax.models.gfe.plots.dendrogram import plot_dendrogram

        return plot_dendrogram(self._of_the_paper("plot_dendrogram"), ax)

    def plot_distances(self, ax: "Axes | None" = None) -> "Axes":
        """The last round's distances between units, ordered by group; thinned if they are many."""
        from tpwd_jax.models.gfe.plots.heatmap import plot_distances

        return plot_distances(self._of_the_paper("plot_distances"), ax)

    def plot_path(
        self,
        path: pd.DataFrame | None = None,
        *,
        psis: Iterable[float] | None = None,
        term: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The slope of `term`, by default the first, and the number of groups at each threshold.

        With `psis`, at each of those instead. `path` draws a frame that `threshold_path`,
        `psi_path` or `tuning_surface` returned.
        """
        from tpwd_jax.models.gfe.plots.sensitivity import plot_path

        return plot_path(self._of_the_paper("plot_path"), path, psis, term, ax)
