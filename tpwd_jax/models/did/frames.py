"""What `did` found, as labelled tables."""

import numpy as np
import pandas as pd

from tpwd_jax.inference.intervals import inference_table
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.leads import independent_level
from tpwd_jax.models.did.std_errors import Breakdown

_NONE = Breakdown._make(np.zeros(0, int) for _ in Breakdown._fields)
_EVENT_STUDY = ("lead", "event_time")


def breakdown(study: DidSolution, name: str) -> pd.DataFrame:
    """A row for each average in `study.breakdowns[name]`; no row if there is no such entry."""
    found = study.breakdowns.get(name, _NONE)
    labels = periods_at(study, found.labels) if name == "cohort" else found.labels.copy()
    index = pd.Index(labels, name="event_time" if name == "lead" else name)
    covariance = Covariance(np.diag(found.variances), found.df)
    frame = inference_table(estimates := pd.Series(found.estimates, index), covariance, 0.95)
    frame = frame.assign(n_units=found.n_units, n_cells=found.n_cells)
    if name == "group":
        controls = study.groups[~study.treated.any(1)]
        frame["n_controls"] = np.bincount(controls, minlength=len(study.paths))[found.labels]
    frame = frame.assign(inference=inference(study, name))
    if name in _EVENT_STUDY:
        n_rows = sum(len(study.breakdowns.get(part, _NONE).labels) for part in _EVENT_STUDY)
        band = inference_table(estimates, covariance, study.band_level or independent_level(n_rows))
        frame = frame.assign(band_lower=band["lower"], band_upper=band["upper"])
    return frame.assign(tested=np.arange(len(frame)) >= study.n_far) if name == "lead" else frame


def event_labels(study: DidSolution, event_times: pd.Index) -> list[str]:
    """As text, which marks an end that takes in the times beyond it."""
    first, last = study.options.bin_ends or (None, None)
    marks = {first: "<=", last: ">="}
    return [f"{marks.get(time, '')}{time}" for time in event_times]


def inference(study: DidSolution, name: str) -> np.ndarray:
    by_placebo = study.breakdowns.get(name, _NONE).by_placebo
    return np.where(by_placebo, "placebo", study.options.covariance)


def periods_at(study: DidSolution, times: np.ndarray) -> pd.Index:
    """The periods at these of `Adoption`'s times."""
    if (calendar := study.adoption.calendar) is not None:
        return calendar.index[pd.Index(calendar).get_indexer(times)]
    assert study.panel.source is not None
    return pd.Index(study.panel.source.grid)[times]


def unit_table(study: DidSolution) -> pd.DataFrame:
    """A row a unit: unit, group and, if it counts among the treated, its cohort."""
    treated = study.treated.any(1)
    cohorts = np.full(len(study.groups), None)
    cohorts[treated] = periods_at(study, study.adoption.onsets[treated]).astype(object)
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
    if (weights := study.panel.specification.weights) is not None:
        columns["weight"] = weights[cells]
    return pd.DataFrame(columns)
