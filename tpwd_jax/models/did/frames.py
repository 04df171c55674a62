"""What `did` found, as labelled tables."""

import numpy as np
import pandas as pd

from tpwd_jax.inference.intervals import inference_table
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.did.fit import Breakdown, DidSolution

_NONE = Breakdown._make(np.zeros(0, int) for _ in Breakdown._fields)


def breakdown(study: DidSolution, name: str) -> pd.DataFrame:
    """A row for each average in `study.breakdowns[name]`; no row if there is no such entry."""
    found = study.breakdowns.get(name, _NONE)
    labels = all_periods(study)[found.labels] if name == "cohort" else found.labels.copy()
    index = pd.Index(labels, name="event_time" if name == "lead" else name)
    covariance = Covariance(np.diag(found.variances), found.df)
    frame = inference_table(pd.Series(found.estimates, index), covariance, 0.95)
    frame = frame.assign(n_units=found.n_units, n_cells=found.n_cells)
    if name == "group":
        controls = study.groups[~study.treated.any(1)]
        frame["n_controls"] = np.bincount(controls, minlength=len(study.paths))[found.labels]
    return frame.assign(inference=inference(study, name))


def inference(study: DidSolution, name: str) -> np.ndarray:
    by_placebo = study.breakdowns.get(name, _NONE).by_placebo
    return np.where(by_placebo, "placebo", study.options.covariance)


def pretrend_test(study: DidSolution) -> pd.Series | None:
    frame = breakdown(study, "pretrend").loc[:, :"upper"]
    return frame.iloc[0].rename("pretrend_test") if len(frame) else None


def all_periods(study: DidSolution) -> pd.Index:
    """The table's periods, among which `Adoption` counts."""
    assert study.panel.source is not None
    return study.panel.source.grid


def unit_table(study: DidSolution) -> pd.DataFrame:
    """A row a unit: unit, group and, if it counts among the treated, its cohort."""
    treated = study.treated.any(1)
    cohorts = np.full(len(study.groups), None)
    cohorts[treated] = all_periods(study)[study.adoption.onsets[treated]].astype(object)
    return pd.DataFrame({"unit": study.panel.units, "group": study.groups, "cohort": cohorts})


def cell_table(study: DidSolution) -> pd.DataFrame:
    """A row a treated cell."""
    units, periods = cells = np.nonzero(study.treated)
    outcomes, counterfactual = study.panel.y[cells], study.counterfactual[cells]
    columns = {
        "unit": study.panel.units[units],
        "period": study.panel.periods[periods],
        "event_time": study.adoption.event_times[cells],
        "outcome": outcomes,
        "counterfactual": counterfactual,
        "effect": outcomes - counterfactual,
    }
    return pd.DataFrame(columns)
