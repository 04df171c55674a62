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
from tpwd_jax.models.gfe.specified_summary import specification_facts
from tpwd_jax.panel import Panel
from tpwd_jax.report.derived import Derived, estimates_of
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.result import BaseResult, Description
from tpwd_jax.report.sections import (
    OURS,
    coefficients,
    derived_notes,
    df_note,
    formula,
    panel_facts,
    size_facts,
    warning_section,
)
from tpwd_jax.report.storage import register
from tpwd_jax.report.tables import Column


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

    def summary(self, derived: Derived = None, *, details: bool = False) -> Document:
        solution, table = self._solution, self._estimates(derived)
        facts = [("Model", formula(solution)), ("Effects", self._effects())]
        facts += specification_facts(solution.fit).values()
        note = f"Standard errors {self._description().errors}.{df_note(solution.robust.df)}"
        notes = [note, *derived_notes(solution, table)]
        sections = [
            Section(rows=[*facts, *panel_facts(solution.panel)]),
            warning_section(solution),
            coefficients(table, solution.robust.df, notes),
        ]
        return Document(f"The factor-robust slope ({OURS})", sections)

    def _effects(self) -> str:
        return f"period, unit, and {counted(self.n_factors, 'factor')}"

    def _headline(self) -> str:
        return counted(self.n_factors, "factor") + self._slopes_in_brief()

    def _description(self) -> Description:
        panel, cluster = self._solution.panel, self._solution.options.cluster
        facts = {
            "effects": ("Effects", self._effects()),
            **specification_facts(self._solution.fit),
            **size_facts(panel),
        }
        unit, time = panel.key_names
        errors = f"are clustered by {cluster or 'unit'}"
        effects = dict.fromkeys([*Effects.TIME_UNIT.terms(unit, time), *panel.names.factors])
        return Description(facts, errors, list(effects), cluster or unit)

    def __table_column__(self) -> Column:
        column = super().__table_column__()
        return column._replace(estimates=lambda derived: self._estimates(derived).dropna())

    def _json(self, derived: Derived) -> dict[str, Any]:
        return self._attributes("n_factors", "two_way_params")
