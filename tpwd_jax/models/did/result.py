"""The result of `did`."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.frames import breakdown, inference, pretrend_test
from tpwd_jax.models.did.summary import errors_in_brief, summarise_did
from tpwd_jax.models.gfe.summary import formula
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.digits import with_error
from tpwd_jax.report.document import Document
from tpwd_jax.report.result import BaseResult
from tpwd_jax.report.tables import Column
from tpwd_jax.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DidResult(BaseResult):
    """What `did` returns. Immutable and picklable; each attribute is a copy.

    In `params`, `tidy` and the like, the first term is "att", and the covariates follow.
    """

    __slots__ = ()
    _solution: DidSolution

    @property
    def att(self) -> float:
        """The average effect on the treated: each treated cell counts alike."""
        return float(self._solution.beta[0])

    @property
    def std_error(self) -> float:
        """Of `att`. NaN if there is none, which a warning explains."""
        return float(np.sqrt(self._solution.cov[0, 0]))

    @property
    def inference(self) -> str:
        """What `std_error` is: "placebo" with few treated units, or "split" or "known_groups"."""
        return str(inference(self._solution, "att")[0])

    @property
    def by_event_time(self) -> pd.DataFrame:
        """From 0, a unit's first treated period. `tidy`'s columns, n_units, n_cells, inference."""
        return breakdown(self._solution, "event_time")

    @property
    def by_cohort(self) -> pd.DataFrame:
        """The same by the period in which treatment began."""
        return breakdown(self._solution, "cohort")

    @property
    def by_group(self) -> pd.DataFrame:
        """The same for each group that has a treated unit, with its n_controls."""
        return breakdown(self._solution, "group")

    @property
    def pretrends(self) -> pd.DataFrame:
        """The same at the event times below 0 that were held out of a second fit."""
        return breakdown(self._solution, "lead")

    @property
    def pretrend_test(self) -> pd.Series | None:
        """The mean over the held-out cells, with its pvalue. None if none could be held out."""
        return pretrend_test(self._solution)

    @property
    def counterfactual(self) -> pd.Series:
        """Each treated row's outcome without treatment, on the input's rows. NaN in the others."""
        return self._by_row(self._solution.counterfactual, "counterfactual")

    @property
    def n_groups(self) -> int:
        return len(self._solution.paths)

    @property
    def groups(self) -> pd.Series:
        """Each unit's group, treated or not, from 0: the largest first."""
        study = self._solution
        return pd.Series(study.groups.astype(np.int64), study.panel.units.copy(), name="group")

    def summary(self, derived: Derived = None) -> Document:
        """The whole study on a page. `derived` adds rows, as in "percent=100 * (exp(att) - 1)"."""
        return summarise_did(self._solution, estimates(self._solution, derived))

    def plot_event_study(self, ax: "Axes | None" = None) -> "Axes":
        """The effects by event time with 95% intervals, after those of the held-out periods."""
        from tpwd_jax.models.did.event_study import plot_event_study

        return plot_event_study(self._solution, ax)

    def plot_counterfactual(
        self, ax: "Axes | None" = None, *, units: Iterable[Any] | Any = None
    ) -> "Axes":
        """The treated units' mean outcome against its counterfactual and their groups' controls.

        `units` names one treated unit or several, in place of all.
        """
        from tpwd_jax.models.did.plots import plot_counterfactual

        return plot_counterfactual(self._solution, units, ax)

    def __repr__(self) -> str:
        doubts = f"; {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return printable(
            f"<DidResult of {formula(self._solution)}: att = "
            f"{' '.join(with_error(self.att, self.std_error))}, "
            f"{counted(self.n_groups, 'group')}{doubts}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __table_column__(self) -> Column:
        study, test = self._solution, self.pretrend_test
        facts = {
            "Period weights": study.options.period_weights,
            "Earlier trends, p": "" if test is None or test.isna().any() else f"{test.pvalue:.3f}",
            "Groups": self.n_groups,
            "Treated units": int(study.treated.any(1).sum()),
            "Units": len(study.panel.units),
            "Periods": len(study.panel.periods),
            "Observations": self.nobs,
        }
        return Column(study.panel, partial(estimates, study), facts, errors_in_brief(study))
