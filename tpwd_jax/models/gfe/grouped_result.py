"""What a result says of its slopes, groups and rows, however the groups were found."""

import numpy as np
import pandas as pd

from tpwd_jax.linear.fixed_effects import has_unit_effects
from tpwd_jax.models.gfe import exploration, frames
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.result import all_estimates
from tpwd_jax.report.result import BaseResult


class GroupedResult(BaseResult):
    __slots__ = ()
    _solution: Fitted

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

    @property
    def group_params(self) -> pd.DataFrame:
        """G x K: each group's slopes, NaN where not identified. `params` is their mean by size."""
        if isinstance(self._solution, SlopeSolution):
            return self._by_group_and_term(self._solution.group_beta)
        return self._by_group_and_term(self._solution.beta)

    @property
    def group_params_se(self) -> pd.DataFrame:
        """G x K, as `vcov` says."""
        if isinstance(self._solution, SlopeSolution):
            return self._by_group_and_term(self._solution.group_std_errors)
        return self._by_group_and_term(self.std_errors.to_numpy())

    def _by_group_and_term(self, values: np.ndarray) -> pd.DataFrame:
        groups, terms = pd.RangeIndex(self.n_groups, name="group"), self.params.index
        return pd.DataFrame(np.zeros((len(groups), len(terms))) + values, groups, terms)

    @property
    def equal_slopes_test(self) -> pd.Series | None:
        """The pvalue, with its statistics, of all slopes being common. None if fitted so."""
        test = self._solution.equality if isinstance(self._solution, SlopeSolution) else None
        return test and pd.Series(test._asdict(), name="equal_slopes_test")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row a term: estimate, std_error, tstat, pvalue, lower, upper.

        Rows such as "x [group 0]" follow for the slopes that differ by group.
        """
        return all_estimates(self._solution, None, level)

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
        """Each unit's own level in the models that have one, else None."""
        solution, panel = self._solution, self._solution.panel
        if not has_unit_effects(solution.options.effects):
            return None
        slopes = solution.fitted_slopes[solution.groups, :, None]
        rest = panel.y - (panel.x @ slopes)[..., 0] - solution.alpha[solution.groups]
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
