"""The result of a fit."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.inference.diagnostics import Diagnostics
from tpwd_jax.inference.solution import Solution
from tpwd_jax.results import exploration, frames, prediction
from tpwd_jax.results.derived import Derived, estimates
from tpwd_jax.results.document import Document
from tpwd_jax.results.slope_result import SlopeResult
from tpwd_jax.results.summary import formula, summarise
from tpwd_jax.results.table_plugin import TablePlugin
from tpwd_jax.results.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(SlopeResult, TablePlugin):
    """What `fit` and `fit_arrays` return. Immutable and picklable; each attribute is a copy."""

    __slots__ = ()
    _solution: Solution

    # The slope

    @property
    def known_groups_std_errors(self) -> pd.Series:
        """The paper's sandwich, which takes the groups as known. Too small on most real panels."""
        return self._by_term(self._solution.known_std_errors, "std_error")

    @property
    def vcov(self) -> str:
        """What `std_errors`, and all that follows from them, are: "split" or "known_groups"."""
        return self._solution.options.covariance

    @property
    def split_params(self) -> pd.DataFrame | None:
        """The slopes of each part of each split, NaN where not identified. None without splits."""
        return frames.split_slopes(self._solution)

    # The groups

    @property
    def n_groups(self) -> int:
        return len(self._solution.alpha)

    @property
    def groups(self) -> pd.Series:
        """Each unit's group, from 0: the largest first, ties by first unit."""
        solution = self._solution
        return pd.Series(
            solution.groups.astype(np.int64), solution.panel.units.copy(), name="group"
        )

    @property
    def group_probabilities(self) -> pd.DataFrame:
        """N x G: each unit's chance of being in each group, if the fitted groups are right."""
        chances = exploration.group_probabilities(self._solution).astype(float)
        chances /= chances.sum(1, keepdims=True)  # a float32 fit's are one to seven digits only
        groups = pd.RangeIndex(self.n_groups, name="group")
        return pd.DataFrame(chances, self._solution.panel.units.copy(), groups)

    @property
    def group_stability(self) -> pd.Series | None:
        """From 0 to 1: how steadily each unit keeps its companions. None without splits."""
        splits, units = self._solution.splits, self._solution.panel.units
        return splits and pd.Series(splits.stability.copy(), units.copy(), name="stability")

    def _by_group(self, values: np.ndarray) -> pd.DataFrame:
        groups = pd.RangeIndex(self.n_groups, name="group")
        periods = self._solution.panel.periods.copy()
        return pd.DataFrame(np.array(values, dtype=float), index=groups, columns=periods)

    @property
    def group_effects(self) -> pd.DataFrame:
        """G x T; NaN where a group has no observation. With unit effects each row sums to zero."""
        return self._by_group(self._solution.alpha)

    @property
    def group_effects_se(self) -> pd.DataFrame:
        """G x T; NaN where fewer than two clusters are seen. They take the groups as known."""
        return self._by_group(self._solution.alpha_se)

    @property
    def unit_effects(self) -> pd.Series | None:
        """Each unit's own level under `effects="group_time+unit"`, else None."""
        solution, panel = self._solution, self._solution.panel
        if solution.options.effects != "group_time+unit":
            return None
        rest = panel.y - panel.x @ solution.beta - solution.alpha[solution.groups]
        return pd.Series(np.nanmean(rest, axis=1), index=panel.units.copy(), name="unit_effect")

    # The rows

    @property
    def resids(self) -> pd.Series | np.ndarray:
        """On the input's rows, in their order, or (N, T) for arrays. NaN where left out."""
        return self._by_row(self._solution.errors, "residual")

    @property
    def fitted_values(self) -> pd.Series | np.ndarray:
        """The outcome less `resids`: the fixed effects are included."""
        return self._by_row(self._solution.panel.y - self._solution.errors, "fitted_value")

    # How it got there

    @property
    def first_step_params(self) -> pd.Series:
        return self._by_term(self._solution.start.beta, "first_step")

    @property
    def psi(self) -> float | None:
        """The nuclear-norm penalty; None if the first step had none."""
        return self._solution.start.psi

    @property
    def threshold(self) -> float:
        """The height at which the last round cut its dendrogram."""
        return self._solution.threshold

    @property
    def history(self) -> pd.DataFrame:
        """A row a round: stage, threshold, n_groups, sizes, the slopes, se(term) and ssr."""
        return frames.history(self._solution)

    @property
    def converged(self) -> bool:
        """Whether the first step converged and one more round would repeat the partition."""
        return self._solution.start.converged and self._solution.status in ("converged", "settled")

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
        return frames.threshold_path(self._solution, std_errors_at)

    def psi_path(self, psis: Iterable[float]) -> pd.DataFrame:
        """A row a psi: what this fit gives with it, and its first step.

        `first_step(term)` is the NNR slope, `d_first_step(term)` its derivative in psi, `rank`
        that of the low-rank part, and `converged` the first step's status.
        """
        return frames.psi_path(self._solution, psis)

    def tuning_surface(self, psis: Iterable[float], thresholds: Iterable[float]) -> pd.DataFrame:
        """A row for each psi and threshold: `n_groups`, slopes, `ssr` and `bic` after one round."""
        return frames.tuning_surface(self._solution, psis, thresholds)

    # Text and pictures

    def summary(self, derived: Derived = None) -> Document:
        """The whole fit on a page: print it, or show it in a notebook.

        `derived` adds rows to the coefficients: "long_run", "name=expression" in the terms, a list
        of those, or a dict from names to expressions or to functions as for `delta`.
        """
        return summarise(self._solution, estimates(self._solution, derived))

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
        from tpwd_jax.results.plots.groups import plot_groups

        return plot_groups(self._solution, groups, ax)

    def plot_stability(self, ax: "Axes | None" = None) -> "Axes":
        """Each unit's `group_stability`, by group."""
        from tpwd_jax.results.plots.stability import plot_stability

        return plot_stability(self._solution, ax)

    def plot_dendrogram(self, ax: "Axes | None" = None) -> "Axes":
        """The last round's dendrogram with its cut; only its top if there are many units."""
        from tpwd_jax.results.plots.dendrogram import plot_dendrogram

        return plot_dendrogram(self._solution, ax)

    def plot_distances(self, ax: "Axes | None" = None) -> "Axes":
        """The last round's distances between units, ordered by group; thinned if they are many."""
        from tpwd_jax.results.plots.heatmap import plot_distances

        return plot_distances(self._solution, ax)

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
        from tpwd_jax.results.plots.sensitivity import plot_path

        return plot_path(self._solution, path, psis, term, ax)
