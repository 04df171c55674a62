"""The result of `did`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tpwd_jax.models.did.adoption import Adoption
from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.frames import breakdown, cell_table, inference
from tpwd_jax.models.did.leads import JointTest
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.std_errors import Breakdown
from tpwd_jax.models.did.summary import errors_in_brief, outline
from tpwd_jax.report.derived import Derived
from tpwd_jax.report.result import BaseResult, Description
from tpwd_jax.report.sections import Outline, size_facts
from tpwd_jax.report.storage import register
from tpwd_jax.report.text import labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


register(study=DidSolution, adoption=Adoption, did_options=DidOptions, breakdown=Breakdown)
register(joint_test=JointTest)


class DidResult(BaseResult, wraps=DidSolution):
    """What `did` returns. Immutable and picklable; each attribute is a copy.

    In `params`, `tidy` and the like, the first term is "att", and the covariates follow.
    """

    __slots__ = ()
    _solution: DidSolution

    @property
    def att(self) -> float:
        """The average effect on the treated: each treated cell counts alike, or by its weight."""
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
        """From 0, a unit's first treated period, or from the start of the anticipation.

        The columns are `tidy`'s, n_units, n_cells, inference, band_lower and band_upper. With 95%
        the band holds at all event times at once, those of `pretrends` included.
        """
        return breakdown(self._solution, "event_time")

    @property
    def by_cohort(self) -> pd.DataFrame:
        """The same by the period in which treatment began, without a band."""
        return breakdown(self._solution, "cohort")

    @property
    def by_group(self) -> pd.DataFrame:
        """The same for each group that has a treated unit, with its n_controls."""
        return breakdown(self._solution, "group")

    @property
    def pretrends(self) -> pd.DataFrame:
        """As `by_event_time` for the leads, each held out of its fit. `tested` marks the near."""
        return breakdown(self._solution, "lead")

    @property
    def pretrend_test(self) -> pd.Series | None:
        """The mean over the tested leads, with its pvalue. None if none could be held out."""
        frame = breakdown(self._solution, "pretrend").loc[:, :"upper"]
        return frame.iloc[0].rename("pretrend_test") if len(frame) else None

    @property
    def joint_pretrend_test(self) -> pd.Series | None:
        """The F test that each tested lead is zero: statistic, df and pvalue. None likewise."""
        test = self._solution.joint_test
        return test and pd.Series(test._asdict(), name="joint_pretrend_test")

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

    def plot_event_study(self, ax: "Axes | None" = None) -> "Axes":
        """Leads and effects, with 95% intervals, the band, and the number of units in each."""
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

    def _outline(self, derived: Derived) -> Outline:
        return outline(self._solution)

    def _description(self) -> Description:
        study, options = self._solution, self._solution.options
        mean, joint = (
            "" if test is None or np.isnan(test.pvalue) else f"{test.pvalue:.3f}"
            for test in (self.pretrend_test, self.joint_pretrend_test)
        )
        controls = "never treated" * (options.controls == "never")
        chosen = {
            "Weights": options.weights,
            "Controls": controls,
            "Anticipation": options.anticipation,
        }
        facts = {
            "Period weights": options.period_weights,
            **{title: fact for title, fact in chosen.items() if fact},
            "Earlier trends, p": mean,
            "Earlier trends, joint p": joint,
            "Groups": self.n_groups,
            "Treated units": int(study.treated.any(1).sum()),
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
        adoption = self._solution.adoption
        return {
            "treatment": adoption.column,
            "first_treated": adoption.column if adoption.holds_first_periods else None,
            **self._attributes("att", "std_error", "inference", "pretrend_test"),
            **self._attributes("joint_pretrend_test", "n_groups", "groups"),
            **frames,
        }
