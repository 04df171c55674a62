"""What the summary of `did` says."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted
from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.frames import breakdown, event_labels
from tpwd_jax.options import MIN_PERIODS
from tpwd_jax.report import sections
from tpwd_jax.report.document import Section
from tpwd_jax.report.sections import Fact, Groups, Outline
from tpwd_jax.report.text import labels

_TITLE = "Difference in differences within hidden groups (beyond the paper)"
_MOST_ROWS = 15
_WEIGHTS = {"fitted": "fitted to how the errors persist", "equal": "equal"}
_CONTROLS = {"not_yet": "units never treated, or not yet", "never": "units never treated"}


def outline(study: DidSolution, details: bool) -> Outline:
    parts = [_test(study, details)]
    if details:
        parts += [_section(study, name) for name in ("event_time", "cohort", "group")]
    groups, heading = Groups(study.groups, study.panel.units), "Average effect on the treated (att)"
    return Outline(_TITLE, _facts(study), _error_notes(study), parts, [groups], heading)


def errors_in_brief(study: DidSolution) -> str:
    """It completes "Standard errors"."""
    usual = sections.describe_errors(study.options.covariance, study.options.cluster or "unit")
    return f"come from placebos, {usual}" if study.breakdowns["att"].by_placebo[0] else usual


def _facts(study: DidSolution) -> Iterator[Fact]:
    att, cohorts = study.breakdowns["att"], labels(breakdown(study, "cohort").index)
    start = f"from {cohorts[0]}"
    if len(cohorts) > 1:
        start = f"in {len(cohorts):,} cohorts from {cohorts[0]} to {cohorts[-1]}"
    yield from sections.panel_facts(study.panel)
    treated = f"{counted(att.n_cells[0], 'cell')} of {counted(att.n_units[0], 'unit')}"
    yield "Treated", f"{treated} ({study.adoption.column}), {start}"
    options = study.options
    yield "Controls", _CONTROLS[options.controls]
    if options.anticipation:
        yield "Anticipation", f"{counted(options.anticipation, 'period')}, outside the average"
    if options.weights:
        yield "Weights", f"{options.weights}, in trends and averages, not in the search for groups"
    how = "given" if options.n_groups else "found in the untreated cells"
    if len(study.panel.periods) < MIN_PERIODS:
        how = "since two periods cannot show more"
    yield "Groups", f"{len(study.paths):,}, {how}"
    yield "Period weights", _WEIGHTS[study.options.period_weights]


def _error_notes(study: DidSolution) -> Iterator[str]:
    level = "unit" if study.options.cluster is None else "cluster"
    if study.breakdowns["att"].by_placebo[0]:
        yield (
            f"Placebo inference: the treated {level}s are too few to measure their own noise. It "
            f"comes from treating {counted(study.n_placebos, f'untreated {level}')} alike, and "
            "holds if the treated are as predictable as those, given their earlier noise."
        )
    yield f"Standard errors {errors_in_brief(study)}.{sections.df_note(study.df)}"


def _test(study: DidSolution, details: bool) -> Section:
    title, leads = "Test of earlier trends", breakdown(study, "lead")
    if leads.empty:
        why = "holdout is 0" if study.options.holdout == 0 else "there are too few earlier periods"
        return Section(title, notes=[f"None: {why}."])
    leads = leads.set_axis(event_labels(study, leads.index))
    tested, frame = leads.index[leads["tested"]], leads.tail(_MOST_ROWS)
    which = f"lead {tested[0]}"
    if len(tested) > 1:
        frame = pd.concat([frame, breakdown(study, "pretrend").set_axis(["mean"])])
        which = f"leads {tested[0]} to {tested[-1]}"
    notes = []
    if (joint := study.joint_test) is not None:
        found = f"F = {joint.statistic:.2f} on {counted(joint.df, 'lead')}, p = {joint.pvalue:.3f}"
        notes.append(f"Joint test: {'too few units' if np.isnan(joint.pvalue) else found}.")
    if not details:
        mean = sections.in_one_cell(breakdown(study, "pretrend").iloc[0])
        notes.insert(0, f"Mean of held-out {which}: {mean}, near 0 if the method works.")
        return Section(title, notes=notes)
    notes.append(
        "Each lead is held out of the fit that predicts it, groups included, and is near 0 if the "
        f"method works here. The tests use {which}, forecast from earlier periods."
        + " The other leads are predicted from later ones."
        * (study.n_far > 0)
    )
    if (rest := len(leads) - _MOST_ROWS) > 0:
        notes.append(f"And {rest:,} earlier, in pretrends.")
    return _table(title, "Event time", frame, notes)


def _section(study: DidSolution, name: str) -> Section:
    frame, noun = breakdown(study, name), name.replace("_", " ")
    if len(frame) == 1:  # it would repeat the average
        return Section()
    rest = len(frame) - _MOST_ROWS
    notes = [f"And {rest:,} more, in by_{name}."] if rest > 0 else []
    if name == "event_time":
        frame = frame.set_axis(event_labels(study, frame.index))
        reach = (frame["band_upper"] - frame["estimate"]) / (frame["upper"] - frame["estimate"])
        if reach.notna().any():
            notes.append(
                "A band that holds for all event times and leads at once is about "
                f"{reach.median():.1f} times as wide: see band_lower and band_upper."
            )
    return _table(f"By {noun}", noun.capitalize(), frame.head(_MOST_ROWS), notes)


def _table(title: str, heading: str, frame: pd.DataFrame, notes: list[str]) -> Section:
    plain = sections.coefficients(title, frame.set_axis(labels(frame.index)), np.ones(1), notes)
    marks = np.where(frame["inference"] == "placebo", "placebo", "")
    extras = zip(plain.rows, frame["n_units"], marks, strict=True)
    rows = [[*row, f"{n_units:,}", str(mark)] for row, n_units, mark in extras]
    header = [heading, *plain.header[1:], "Units", ""]
    return Section(title, rows, plain.align + "rl", header, notes)
