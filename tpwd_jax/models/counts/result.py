"""The result of a Poisson fit."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.models.counts.fit import CountSolution
from tpwd_jax.models.gfe.result import Result
from tpwd_jax.models.gfe.summary import outline
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.result import Description
from tpwd_jax.report.sections import OURS, Outline, offset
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

    def _outline(self, derived: Derived) -> Outline:
        effects = "fixed effects"
        if self._solution.options.effects.by_group:
            effects = f"grouped fixed effects ({OURS})"
        shared = outline(self._solution, f"Poisson regression with {effects}")
        return shared._replace(notes=["A slope of 0.01 raises the mean by 1%.", *shared.notes])

    def plot_groups(self, ax: "Axes | None" = None, **how: Any) -> "Axes":
        """As for a linear fit, in logarithms. Members are drawn by roots, which zeros have too."""
        solution, panel = self._solution, self._solution.panel
        errors = 2 * (np.sqrt(panel.y / (panel.y - solution.residuals)) - 1)
        panel = replace(panel, outcome=f"log mean of {panel.outcome}")
        return Result(replace(solution, panel=panel, errors=errors)).plot_groups(ax, **how)

    def _description(self) -> Description:
        description, facts = super()._description(), {"Family": "Poisson"}
        if self._solution.panel.offset is not None:
            facts["Offset"] = offset(self._solution) or "Yes"
        return description._replace(facts=facts | description.facts)
