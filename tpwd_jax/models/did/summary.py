"""What the summary of `did` says."""

from collections.abc import Iterator

import numpy as np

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


def outline(study: DidSolution) -> Outline:
    return Outline(
        _TITLE,
        _facts(study),
        notes=_error_notes(study),
        sections=[_test(study)],
        groups=[Groups(study.groups, study.panel.units)],
        details=(_by(study, name) for name in ("lead", "event_time", "cohort", "group")),
        heading="Average effect on the treated (att)",
    )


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


def _test(study: DidSolution) -> Section:
    title, leads = "Test of earlier trends", breakdown(study, "lead")
    if leads.empty:
        why = "holdout is 0" if study.options.holdout == 0 else "there are too few earlier periods"
        return Section(title, notes=[f"None: {why}."])
    tested = event_labels(study, leads.index[leads["tested"]])
    which = f"leads {tested[0]} to {tested[-1]}" if len(tested) > 1 else f"lead {tested[0]}"
    mean = sections.in_one_cell(breakdown(study, "pretrend").iloc[0])
    notes = [f"Mean of held-out {which}: {mean}, near 0 if the method works."]
    if (joint := study.joint_test) is not None:
        found = f"F = {joint.statistic:.2f} on {counted(joint.df, 'lead')}, p = {joint.pvalue:.3f}"
        notes.append(f"Joint test: {'too few units' if np.isnan(joint.pvalue) else found}.")
    return Section(title, notes=notes)


def _by(study: DidSolution, name: str) -> Section:
    frame, noun, notes = breakdown(study, name), name.replace("_", " "), []
    if len(frame) <= 1:  # it would repeat the average
        return Section()
    if (rest := len(frame) - _MOST_ROWS) > 0:
        notes.append(f"And {rest:,} more, in {'pretrends' if name == 'lead' else f'by_{name}'}.")
    if name == "lead":
        notes.append("Each lead is held out of the fit that predicts it, groups included.")
    frame = frame.tail(_MOST_ROWS) if name == "lead" else frame.head(_MOST_ROWS)
    names = event_labels(study, frame.index) if "band_lower" in frame else labels(frame.index)
    plain = sections.coefficients(f"By {noun}", frame.set_axis(names), np.ones(1), notes)
    extras = zip(plain.rows, frame["n_units"], frame["inference"] == "placebo", strict=True)
    rows = [[*row, f"{n_units:,}", "placebo" * marked] for row, n_units, marked in extras]
    header = [noun.capitalize(), *plain.header[1:], "Units", ""]
    return Section(plain.title, rows, plain.align + "rl", header, notes)
