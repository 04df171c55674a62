"""The result of a fit with grouped slopes, or of one without groups."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.data import Data
from tpwd_jax.models.gfe.result import Result
from tpwd_jax.models.slopes.equality import Equality
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.models.slopes.prediction import Placer, place
from tpwd_jax.models.slopes.summary import by_group, in_rows, outline_slopes
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.digits import p_value
from tpwd_jax.report.result import Description
from tpwd_jax.report.sections import Outline
from tpwd_jax.report.storage import register

if TYPE_CHECKING:
    from matplotlib.axes import Axes

register(slopes=SlopeSolution, placer=Placer, equality=Equality)


class SlopesResult(Result, wraps=SlopeSolution):
    """A `Result` whose groups a mixture found. What needs the paper's steps is None, or refused."""

    __slots__ = ()
    _solution: SlopeSolution  # type: ignore[assignment]
    first_step_params = psi = threshold = None

    def _probabilities(self) -> np.ndarray:
        return self._solution.chances

    def _assign(self, data: Data) -> np.ndarray:
        if self._solution.first_stage:
            raise TPWDError(
                "predict does not cover grouped slopes with instruments. Add the new units to the "
                "data, and fit again."
            )
        return place(data, self._solution.placer, self._solution.options.effects)

    @property
    def equal_slopes_test(self) -> pd.Series | None:
        test = self._solution.equality
        return test and pd.Series(test._asdict(), name="equal_slopes_test")

    @property
    def history(self) -> pd.DataFrame:
        """A row for each `n_groups` that was tried, with its `bic`."""
        return pd.DataFrame(list(self._solution.criteria), columns=["n_groups", "bic"])

    @property
    def converged(self) -> bool:
        """Whether the mixture converged."""
        return self._solution.converged

    def _estimates(self, derived: Derived, level: float = 0.95) -> pd.DataFrame:
        """Rows such as "x [group 0]" follow, for the slopes that differ by group."""
        table = estimates(self._solution, derived, level)
        if not any(self._solution.own):
            return table
        return pd.concat([table, in_rows(by_group(self._solution, derived, level))])

    def _outline(self, derived: Derived) -> Outline:
        return outline_slopes(self._solution, derived)

    def plot_slopes(
        self,
        ax: "Axes | None" = None,
        *,
        terms: Iterable[str] | str | None = None,
        level: float = 0.95,
    ) -> "Axes":
        from tpwd_jax.models.slopes.plots import plot_slopes

        if not any(self._solution.own):
            return super().plot_slopes()
        return plot_slopes(self._solution, terms, level, ax)

    def _description(self) -> Description:
        description = super()._description()
        if test := self._solution.equality:
            description.facts["Equal slopes, p"] = p_value(test.pvalue)
        return description

    def _json(self, derived: Derived) -> dict[str, Any]:
        return super()._json(derived) | {
            "group_params": self.group_params.to_dict("list"),
            "group_params_se": self.group_params_se.to_dict("list"),
            "by_group": by_group(self._solution, derived).reset_index(),
            "equal_slopes_test": self.equal_slopes_test,
        }
