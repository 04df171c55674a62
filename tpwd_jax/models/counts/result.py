"""The result of a Poisson fit."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.models.counts.fit import CountSolution
from tpwd_jax.models.gfe import summary
from tpwd_jax.models.gfe.result import Result
from tpwd_jax.models.gfe.slope_paths import slope_path_sections
from tpwd_jax.panel.formula_parts import with_offset
from tpwd_jax.report import sections
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.result import Description
from tpwd_jax.report.storage import register

if TYPE_CHECKING:
    from matplotlib.axes import Axes

register(counts=CountSolution)


class CountResult(Result, wraps=CountSolution):
    """A `Result` whose slopes and effects act on the logarithm of the outcome's mean."""

    __slots__ = ()
    _solution: CountSolution  # type: ignore[assignment]
    first_step_params = psi = threshold = history = factor_robust = None
    converged = True  # a fit that does not is an error

    def _probabilities(self) -> np.ndarray:
        return self._solution.chances

    def predict(self, data: Any, x: Any = None, *, na_values: Any = None) -> pd.Series:
        raise TPWDError(
            'predict does not cover family="poisson". Add the new units to the data, and fit again.'
        )

    @property
    def unit_effects(self) -> pd.Series:
        """Each unit's own level, in logarithms."""
        solution, panel = self._solution, self._solution.panel
        rest = np.log(panel.y - solution.residuals) - panel.x @ solution.beta
        rest -= solution.alpha[solution.groups] + (0 if panel.offset is None else panel.offset)
        return self._by_unit(np.nanmean(rest, axis=1), "unit_effect")

    def summary(self, derived: Derived = None, *, details: bool = False) -> Document:
        solution, table = self._solution, estimates(self._solution, derived)
        notes = ["A slope of 0.01 raises the mean by 1%.", *summary.basis_notes(solution)]
        notes += [*summary.error_notes(solution), *sections.derived_notes(solution, table)]
        parts = [
            Section(rows=list(summary.model_facts(solution))),
            sections.warning_section(solution),
            sections.coefficients(table, solution.covariance.df, notes),
            summary.comparison(solution),
        ]
        given = (solution.groups, solution.panel.units, "group", summary.group_notes(solution))
        groups = [partial(sections.group_section, *given)] * solution.options.effects.by_group
        title = f"Poisson regression with {'grouped ' * len(groups)}fixed effects"
        title += f" ({sections.OURS})" * len(groups)
        if not details:
            return sections.at_a_glance(title, parts, *groups)
        parts += [*slope_path_sections(solution), *(each() for each in groups)]
        parts += [Section("Diagnostics", list(summary.membership_facts(solution)))] * len(groups)
        return Document(title, parts)

    def plot_groups(self, ax: "Axes | None" = None, **how: Any) -> "Axes":
        """As for a linear fit, in logarithms. Members are drawn by roots, which zeros have too."""
        solution, panel = self._solution, self._solution.panel
        errors = 2 * (np.sqrt(panel.y / (panel.y - solution.residuals)) - 1)
        panel = replace(panel, outcome=f"log mean of {panel.outcome}")
        return Result(replace(solution, panel=panel, errors=errors)).plot_groups(ax, **how)

    def _description(self) -> Description:
        description, panel = super()._description(), self._solution.panel
        facts = {"family": ("Family", "Poisson")}
        if panel.offset is not None:
            written = panel.source and with_offset(panel.source.formula).offset
            facts["offset"] = ("Offset", written[2:].removesuffix(") ~ 1") if written else "Yes")
        return description._replace(facts=facts | description.facts)
