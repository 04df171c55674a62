"""The factor-robust slope as a result of its own, for tables and tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.linear.effects import Effects
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.record import Comparison, Fitted, GroupingTest
from tpwd_jax.models.gfe.summary import clustering, specification_facts
from tpwd_jax.panel import Panel
from tpwd_jax.report.derived import Derived, estimates_of
from tpwd_jax.report.result import BaseResult, Description
from tpwd_jax.report.sections import OURS, Outline, df_note, panel_facts, size_facts
from tpwd_jax.report.storage import register


@dataclass(frozen=True, eq=False)
class RobustSolution:
    fit: Fitted
    robust: Comparison  # the fit's
    warnings: tuple[str, ...] = ()  # those of the fit that bear on this slope

    @property
    def panel(self) -> Panel:
        return self.fit.panel

    @property
    def options(self) -> Options:
        return self.fit.options

    @property
    def beta(self) -> np.ndarray:
        return self.robust.beta

    @property
    def covariance(self) -> Covariance:
        return self.robust.covariance


register(robust=RobustSolution, robust_comparison=Comparison, grouping_test=GroupingTest)


class FactorRobust(BaseResult, wraps=RobustSolution):
    """The slope without the assumption of exact groups."""

    __slots__ = ()
    _solution: RobustSolution

    @property
    def vcov(self) -> str:
        return "clustered"

    @property
    def n_factors(self) -> int:
        """The number of factors that were taken out of the residual and the regressors together."""
        return self._solution.robust.n_factors

    @property
    def two_way_params(self) -> pd.Series:
        """The slope with unit and period effects and no factors; NaN if they absorb a term."""
        return self._by_term(self._solution.robust.two_way, "estimate")

    def _terms_and_derived(self, derived: Derived, level: float = 0.95) -> pd.DataFrame:
        """A quantity that depends on a control is NaN."""
        solution = self._solution
        beta = np.where(np.isnan(solution.beta), 0.5, solution.beta)  # any that keeps it finite
        table = estimates_of(solution.panel, beta, solution.covariance, derived, level)
        return table.where(table["std_error"].notna())

    def _table_rows(self, derived: Derived) -> pd.DataFrame:
        return self._estimates(derived).dropna()

    def _model(self) -> dict[str, str]:
        effects = f"period, unit, and {counted(self.n_factors, 'factor')}"
        return {"Effects": effects} | specification_facts(self._solution.fit)

    def _outline(self, derived: Derived) -> Outline:
        facts = [*self._model().items(), *panel_facts(self._solution.panel)]
        note = f"Standard errors {self._description().errors}.{df_note(self._solution.robust.df)}"
        return Outline(f"The factor-robust slope ({OURS})", facts, [note])

    def _description(self) -> Description:
        fit, (unit, time) = self._solution.fit, self._solution.panel.key_names
        facts, errors = self._model() | size_facts(fit.panel), f"are clustered by {clustering(fit)}"
        effects = [*Effects.TIME_UNIT.terms(unit, time), *fit.panel.names.factors]
        return Description(facts, errors, effects, fit.options.cluster or unit)

    def _json(self, derived: Derived) -> dict[str, Any]:
        return self._attributes("n_factors", "two_way_params")
