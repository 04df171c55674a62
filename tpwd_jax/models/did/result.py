"""The result of `did`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.models.did.adoption import Adoption
from tpwd_jax.models.did.fit import Breakdown, DidSolution
from tpwd_jax.models.did.frames import breakdown, cell_table, inference, pretrend_test
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.summary import errors_in_brief, summarise_did
from tpwd_jax.report.derived import Derived, estimates
from tpwd_jax.report.digits import with_error
from tpwd_jax.report.document import Document
from tpwd_jax.report.result import BaseResult, Description
from tpwd_jax.report.sections import size_facts
from tpwd_jax.report.storage import register
from tpwd_jax.report.text import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


register(study=DidSolution, adoption=Adoption, did_options=DidOptions, breakdown=Breakdown)


class DidResult(BaseResult, wraps=DidSolution):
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
        return self._by_unit(self._solution.groups, "group")

    def summary(self, derived: Derived = None) -> Document:
        """The whole study on a page. `derived` adds rows, as in "percent=100 * (exp(att) - 1)"."""
        return summarise_did(self._solution, estimates(self._solution, derived))

    def plot_event_study(self, ax: "Axes | None" = None) -> "Axes":
        """The effects by event time with 95% intervals, after those of the held-out periods."""
        from tpwd_jax.models.did.plots import plot_event_study

        return plot_event_study(self._solution, ax)

    def plot_counterfactual(
        self, ax: "Axes | None" = None, *, units: Iterable[Any] | Any = None
    ) -> "Axes":
        """The treated units' mean outcome against its counterfactual and their groups' controls.

        `units` names one treated unit or several, in place of all.
        """
        from tpwd_jax.models.did.plots import plot_counterfactual

        return plot_counterfactual(self._solution, units, ax)

    def _headline(self) -> str:
        effect = " ".join(with_error(self.att, self.std_error))
        return f"att = {effect}, {counted(self.n_groups, 'group')}"

    def _description(self) -> Description:
        study, test = self._solution, self.pretrend_test
        pvalue = "" if test is None or test.isna().any() else f"{test.pvalue:.3f}"
        facts = {
            "period_weights": ("Period weights", study.options.period_weights),
            "pretrend_test": ("Earlier trends, p", pvalue),
            "n_groups": ("Groups", self.n_groups),
            "n_treated": ("Treated units", int(study.treated.any(1).sum())),
            **size_facts(study.panel),
        }
        unit, time = study.panel.key_names
        effects = study.options.grouping.effects.terms(unit, time)
        return Description(facts, errors_in_brief(study), effects, study.options.cluster or unit)

    def _frames(self) -> dict[str, pd.DataFrame]:
        frames = self._attributes("by_event_time", "by_cohort", "by_group", "pretrends")
        frames = {name: frame.reset_index() for name, frame in frames.items()}
        return frames | {"counterfactual": cell_table(self._solution)}

    def _json(self, derived: Derived) -> dict[str, Any]:
        frames = self._frames()
        for frame in frames.values():
            for name in {"cohort", "unit", "period"}.intersection(frame.columns):
                frame[name] = labels(pd.Index(frame[name]))
        return {
            "treatment": self._solution.adoption.column,
            **self._attributes("att", "std_error", "inference", "pretrend_test"),
            **self._attributes("n_groups", "groups"),
            **frames,
        }
