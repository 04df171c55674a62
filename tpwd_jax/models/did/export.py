"""What `did` found, as plain values for JSON."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.frames import cell_table
from tpwd_jax.models.did.result import DidResult
from tpwd_jax.report.export import slope_record
from tpwd_jax.report.text import labels

FRAMES = ("by_event_time", "by_cohort", "by_group", "pretrends")
_AS_ON_THE_RESULT = ("att", "std_error", "inference", "pretrend_test", "n_groups", "groups")


def did_record(study: DidSolution, estimates: pd.DataFrame) -> dict[str, Any]:
    """What `tpwd did --json` prints. `estimates` is the table of `derived.estimates`."""
    result, options = DidResult(study), asdict(study.options)
    del options["progress"]
    frames = {name: getattr(result, name).reset_index() for name in FRAMES}
    frames["counterfactual"] = cell_table(study)
    for frame in frames.values():
        for name in {"cohort", "unit", "period"}.intersection(frame.columns):
            frame[name] = labels(pd.Index(frame[name]))
    return {
        **slope_record(study, estimates),
        "treatment": study.adoption.column,
        **{name: getattr(result, name) for name in _AS_ON_THE_RESULT},
        **frames,
        "options": options,
    }
