"""What a result says of its slopes, groups and rows, however the groups were found."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import count_clusters
from tpwd_jax.models.gfe import frames, on_demand
from tpwd_jax.models.gfe.diagnostics import Diagnostics
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.gfe.robust.result import FactorRobust, RobustSolution
from tpwd_jax.models.gfe.slope_paths import slope_paths
from tpwd_jax.models.gfe.summary import describe
from tpwd_jax.panel.clusters import error_clusters
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.result import BaseResult, Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupedResult(BaseResult):
    __slots__ = ()
    _solution: Fitted

    # The slope

    @property
    def vcov(self) -> str:
        """What `std_errors` are: "clustered", "split" or "known_groups"."""
        return self._solution.vcov

    @property
    def known_groups_std_errors(self) -> pd.Series:
        """The sandwich alone. For least squares it is the paper's, and too small on real panels."""
        return self._by_term(self._solution.known_std_errors, "std_error")

    @property
    def split_params(self) -> pd.DataFrame | None:
        """The slopes of each part of each split, NaN where not identified."""
        return frames.split_slopes(self._solution, on_demand.splits(self._solution))

    @property
    def factor_robust(self) -> FactorRobust | None:
        """The robust projection, whatever the fit's own. None where no groups were sought."""
        fit, found = self._solution, on_demand.robust(self._solution)
        warnings = fit.warnings if fit.basis else fit.panel.warnings
        return found and FactorRobust(RobustSolution(fit, found, warnings))

    @property
    def grouping_test(self) -> pd.Series | None:
        """The statistic, df and pvalue of least squares agreeing with the robust projection."""
        test = on_demand.grouping_test(self._solution)
        return test and pd.Series(test._asdict(), name="grouping_test")

    @property
    def group_params(self) -> pd.DataFrame:
        """G x K: each group's slopes, NaN where not identified. `params` is their mean by size."""
        slopes = [beta for beta, _ in self._solution.distinct_slopes.values()]
        return self._by_group(slopes, self.params.index)

    @property
    def group_params_se(self) -> pd.DataFrame:
        """G x K, as `vcov` says."""
        errors = [cov.std_errors for _, cov in self._solution.distinct_slopes.values()]
        return self._by_group(errors, self.params.index)

    @property
    def equal_slopes_test(self) -> pd.Series | None:
        """The pvalue, with its statistics, of all slopes being common. None if fitted so."""
        return None

    def slope_paths(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of `tidy` for each slope that varies in time, as in `x:bs(year, df=6)`.

        A row for each term and period, with the group between them where slopes differ by group.
        """
        if (table := slope_paths(self._solution, level)) is None:
            raise TPWDError(
                "No slope varies in time in this fit. Multiply a regressor by a function of the "
                "period, as in x:bs(year, df=6, include_intercept=True) or x:C(year)."
            )
        return table

    def plot_slope_paths(
        self, ax: "Axes | None" = None, *, term: str | None = None, level: float = 0.95
    ) -> "Axes":
        """One term's `slope_paths`, by default the first's, with a band."""
        from tpwd_jax.models.gfe.plots.groups import plot_slope_paths

        return plot_slope_paths(self._solution, self.slope_paths(level), term, level, ax)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """By endogenous term and instrument: estimate, std_error, and the term's clustered F.

        None without instruments.
        """
        return frames.first_stage_table(self._solution)

    @property
    def overidentification_test(self) -> pd.Series | None:
        """Hansen's statistic, its df and pvalue. None unless there are instruments to spare."""
        if (stage := self._solution.first_stage) is None or not stage.df:
            return None
        values = {"statistic": stage.statistic, "df": stage.df, "pvalue": stage.pvalue}
        return pd.Series(values, name="overidentification_test")

    # The groups

    @property
    def n_groups(self) -> int:
        return len(self._solution.alpha)

    @property
    def groups(self) -> pd.Series:
        """Each unit's group, from 0: the largest first, ties by first unit."""
        return self._by_unit(self._solution.groups, "group")

    @property
    def group_stability(self) -> pd.Series | None:
        """From 0 to 1: how steadily each unit keeps its companions."""
        splits = on_demand.splits(self._solution)
        return splits and self._by_unit(splits.stability, "stability")

    def _by_group(self, rows: Any, columns: pd.Index) -> pd.DataFrame:
        """One row may stand for all groups."""
        groups = pd.RangeIndex(self.n_groups, name="group")
        return pd.DataFrame(np.zeros((len(groups), 1)) + rows, groups, columns.copy())

    @property
    def group_effects(self) -> pd.DataFrame:
        """G x T; NaN where a group has no observation. With unit effects each row sums to zero."""
        return self._by_group(self._solution.alpha, self._solution.panel.periods)

    @property
    def group_effects_se(self) -> pd.DataFrame:
        """G x T; NaN where fewer than two clusters are seen. They take the groups as known."""
        return self._by_group(self._solution.alpha_se, self._solution.panel.periods)

    @property
    def unit_effects(self) -> pd.Series | None:
        """Each unit's own level in the models that have one, else None."""
        solution, panel = self._solution, self._solution.panel
        if not solution.options.effects.by_unit:
            return None
        slopes = solution.fitted_slopes[solution.groups, :, None]
        rest = panel.y - (panel.x @ slopes)[..., 0] - solution.alpha[solution.groups]
        return self._by_unit(np.nanmean(rest, axis=1), "unit_effect")

    # The rows

    @property
    def resids(self) -> pd.Series | np.ndarray:
        """On the input's rows, in their order, or (N, T) for arrays. NaN where left out."""
        return self._by_row(self._solution.residuals, "residual")

    @property
    def fitted_values(self) -> pd.Series | np.ndarray:
        """The outcome less `resids`: the fixed effects are included."""
        return self._by_row(self._solution.panel.y - self._solution.residuals, "fitted_value")

    @property
    def diagnostics(self) -> Diagnostics:
        return self._solution.diagnostics

    # Text, JSON and tables

    def _description(self) -> Description:
        return describe(self._solution)

    def _json(self, derived: Derived) -> dict[str, Any]:
        solution = self._solution
        # Whoever asks for the sandwich alone does not wait for splits.
        asks = solution.vcov != "known_groups"
        parts, robust = self.split_params if asks else None, self.factor_robust if asks else None
        n_units, clusters = len(solution.groups), error_clusters(solution.panel)
        paths, stage, basis = slope_paths(solution), self.first_stage, solution.basis
        if paths is not None:
            paths = paths.rename(str, level="period").reset_index()
        return {
            "factor_robust": robust and robust._slope_json(derived) | robust._json(derived),
            "no_factor_robust": solution.robust if isinstance(solution.robust, str) else None,
            "grouping_test": self.grouping_test if asks else None,
            "rests_on": basis and dict(zip(solution.panel.terms, basis.terms, strict=True)),
            "n_factors": basis and basis.n_factors,
            "beside": {name: self._by_term(b, name) for name, b in (solution.beside or {}).items()},
            **self._attributes("known_groups_std_errors", "n_groups", "threshold", "psi"),
            **self._attributes("first_step_params", "converged", "history"),
            "absorbed_effects": solution.panel.names.factors,
            "first_stage": None if stage is None else stage.reset_index(),
            "slope_paths": paths,
            "overidentification_test": self.overidentification_test,
            "n_clusters": count_clusters(clusters, n_units),
            "unidentified_parts": None if parts is None else parts.isna().sum(),
            "n_units": n_units,
            "n_periods": len(solution.panel.periods),
            "group_sizes": np.bincount(solution.groups),
            "status": getattr(solution, "status", None),
            "n_clustered": n_units if solution.sample is None else len(solution.sample),
            "diagnostics": vars(self.diagnostics),
            "periods": solution.panel.periods,
            "group_effects": solution.alpha,
            "group_effects_se": solution.alpha_se,
            "groups": self.groups,
            "group_stability": self.group_stability if asks else None,
        }


def group_effects(result: GroupedResult) -> pd.DataFrame:
    """A row for each group and period: group, period, effect, std_error and n_units observed."""
    solution = result._solution
    cells = pd.MultiIndex.from_product(
        [range(result.n_groups), solution.panel.periods], names=["group", "period"]
    )
    counts = pd.DataFrame(solution.panel.observed).groupby(solution.groups).sum().to_numpy()
    effects = {"effect": solution.alpha, "std_error": solution.alpha_se, "n_units": counts}
    return pd.DataFrame({name: v.ravel() for name, v in effects.items()}, cells).reset_index()
