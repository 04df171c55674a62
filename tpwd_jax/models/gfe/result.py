"""The result of a fit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.core.clustering import Dendrogram, count_groups
from tpwd_jax.errors import TPWDError, warn
from tpwd_jax.inference.instruments import FirstStage
from tpwd_jax.linear.data import Data
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.models.gfe import exploration, frames
from tpwd_jax.models.gfe.diagnostics import Diagnostics
from tpwd_jax.models.gfe.fit import solve
from tpwd_jax.models.gfe.grouped_result import GroupedResult
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.prediction import predict_groups
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.refits import Splits
from tpwd_jax.models.gfe.robust.slope import Basis
from tpwd_jax.models.gfe.search import AT_REST, Round, Start
from tpwd_jax.models.gfe.summary import outline
from tpwd_jax.options import real_number, whole_number
from tpwd_jax.panel.from_table import panel_like
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.sections import Outline
from tpwd_jax.report.storage import register

if TYPE_CHECKING:
    from matplotlib.axes import Axes


register(solution=Solution, options=Options, diagnostics=Diagnostics, splits=Splits, basis=Basis)
register(law=ErrorModel, start=Start, round=Round, dendrogram=Dendrogram, first_stage=FirstStage)


class Result(GroupedResult, wraps=Solution):
    """What `fit` and `fit_arrays` return. Immutable and picklable; each attribute is a copy."""

    __slots__ = ()
    _solution: Solution

    def _of_the_paper(self, what: str) -> Solution:
        self._solution.options.require_the_papers_procedure(what)
        return self._solution

    # Membership

    def _probabilities(self) -> np.ndarray:
        return exploration.group_probabilities(self._solution)

    @property
    def group_probabilities(self) -> pd.DataFrame:
        """N x G: each unit's chance of being in each group, if the fitted groups are right."""
        chances = self._probabilities().astype(float)
        chances /= chances.sum(1, keepdims=True)  # a float32 fit's are one to seven digits only
        groups = pd.RangeIndex(self.n_groups, name="group")
        return pd.DataFrame(chances, self._solution.panel.units.copy(), groups)

    def _assign(self, data: Data) -> np.ndarray:
        return exploration.assign(self._solution, data)

    def predict(self, data: Any, x: Any = None, *, na_values: Any = None) -> pd.Series:
        """The most probable group of each new unit, taking the groups' sizes into account.

        `data` is a table like the fit's; after `fit_arrays` it is the new y, and `x` the new x.
        `na_values` is by default that of the fit.
        """
        if self._solution.panel.specification.factors or self._solution.options.groups:
            raise TPWDError(
                "predict does not cover absorbed effects, which new units would need too, or "
                "groups that were given. Add the new units to the data, and fit again."
            )
        new = panel_like(self._solution.panel, data, x, na_values)
        return predict_groups(new, self._assign, self._solution.options)

    # How it got there

    @property
    def first_step_params(self) -> pd.Series | None:
        """None with grouped slopes or without groups, as are `psi` and `threshold`."""
        return self._by_term(self._solution.start.beta, "first_step")

    @property
    def psi(self) -> float | None:
        """The nuclear-norm penalty; None if the first step had none."""
        return self._solution.start.psi

    @property
    def threshold(self) -> float | None:
        """The height at which the last round cut its dendrogram."""
        return self._solution.threshold

    @property
    def history(self) -> pd.DataFrame:
        """A row a round: stage, threshold, n_groups, sizes, the slopes, se(term) and ssr."""
        return frames.history(self._solution)

    @property
    def converged(self) -> bool:
        """Whether the first step converged and one more round would repeat the partition."""
        solution = self._solution
        return solution.start.converged and solution.status in AT_REST

    # Further questions

    def at(self, *, n_groups: int | None = None, threshold: float | None = None) -> "Result":
        """The whole result at a row of `threshold_path()`: least squares, unrefined."""
        solution = self._of_the_paper("at")
        if (n_groups is None) == (threshold is None):
            raise TPWDError("Give at either n_groups or threshold, as in at(n_groups=4).")
        if n_groups is None:
            n_groups = count_groups(solution.tree, real_number("threshold", threshold, zero=True))
        if (n_groups := whole_number("n_groups", n_groups, 1)) > len(solution.tree.order):
            raise TPWDError(f"The path has from 1 to {len(solution.tree.order):,} groups.")
        options = replace(solution.options.least_squares, refine=False)
        result = Result(solve(solution.panel, options, exploration.row_of_path(solution, n_groups)))
        warn(*result.warnings)
        return result

    def threshold_path(
        self, std_errors_at: Iterable[int] | int = (), *, vcov: str = "known_groups"
    ) -> pd.DataFrame:
        """Least squares at every cut of the last round's dendrogram, from the lowest up.

        Thresholds from `threshold` up to `threshold_upper` give the row's `n_groups`, slopes, `ssr`
        and `bic`, which are NaN where the slope is not identified. `std_errors_at` lists the
        numbers of groups at which to fill in the columns `se(term)`. With `vcov="split"` they are
        those of `at`, at the cost of a fit each.
        """
        return frames.threshold_path(self._of_the_paper("threshold_path"), std_errors_at, vcov)

    def psi_path(self, psis: Iterable[float], *, vcov: str | None = None) -> pd.DataFrame:
        """A row a psi: the least squares that this fit gives with it, and its first step.

        `first_step(term)` is the NNR slope, `d_first_step(term)` its derivative in psi, `rank`
        that of the low-rank part, and `converged` the first step's status. With `vcov`, "split" or
        "known_groups", there are columns `se(term)`.
        """
        return frames.psi_path(self._of_the_paper("psi_path"), psis, vcov)

    def tuning_surface(self, psis: Iterable[float], thresholds: Iterable[float]) -> pd.DataFrame:
        """A row for each psi and threshold: `n_groups`, slopes, `ssr` and `bic` after one round."""
        return frames.tuning_surface(self._of_the_paper("tuning_surface"), psis, thresholds)

    # Text and pictures

    def _outline(self, derived: Derived) -> Outline:
        title = "Grouped fixed effects by triad pairwise differencing (TPWD)"
        return outline(self._solution, title)

    def plot_groups(
        self, ax: "Axes | None" = None, *, groups: Iterable[int] | None = None, panels: bool = False
    ) -> "Axes":
        """Each group's path with its 95% band, over the paths of its members.

        `groups` lists those to bring out, the rest being grey. With `panels`, each has its own.
        """
        from tpwd_jax.models.gfe.plots.groups import plot_groups

        effects = self._solution.options.effects
        if not effects.path_length(len(self._solution.panel.periods)):
            raise TPWDError(
                f'With effects="{effects}" groups have no paths of their own to draw. Where their '
                "slopes differ, use plot_slopes()."
            )
        return plot_groups(self._solution, groups, ax, panels)

    def plot_slopes(
        self,
        ax: "Axes | None" = None,
        *,
        terms: Iterable[str] | str | None = None,
        level: float = 0.95,
    ) -> "Axes":
        """Each group's slopes with their intervals: by default all that differ by group."""
        raise TPWDError('All groups have the same slopes in this fit. Fit with slopes="group".')

    def plot_stability(self, ax: "Axes | None" = None) -> "Axes":
        """Each unit's `group_stability`, by group."""
        from tpwd_jax.models.gfe.plots.groups import plot_stability

        return plot_stability(self._solution, ax)

    def plot_dendrogram(self, ax: "Axes | None" = None) -> "Axes":
        """The last round's dendrogram with its cut; only its top if there are many units."""
        from tpwd_jax.models.gfe.plots.dendrogram import plot_dendrogram

        return plot_dendrogram(self._of_the_paper("plot_dendrogram"), ax)

    def plot_distances(self, ax: "Axes | None" = None) -> "Axes":
        """The last round's distances between units, ordered by group; thinned if they are many."""
        from tpwd_jax.models.gfe.plots.dendrogram import plot_distances

        return plot_distances(self._of_the_paper("plot_distances"), ax)

    def plot_path(
        self,
        path: pd.DataFrame | None = None,
        *,
        psis: Iterable[float] | None = None,
        term: str | None = None,
        vcov: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The slope of `term`, by default the first, and the number of groups at each threshold.

        With `psis`, at each of those instead. `path` draws a frame that `threshold_path`,
        `psi_path` or `tuning_surface` returned. `vcov` is as for the first two.
        """
        from tpwd_jax.models.gfe.plots.sensitivity import plot_path

        return plot_path(self._of_the_paper("plot_path"), path, psis, term, vcov, ax)
