"""The frame of every model's summary, and the parts that several have."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import counted, first_few
from tpwd_jax.panel.data import Panel
from tpwd_jax.panel.formula_parts import with_offset
from tpwd_jax.report.derived import Record
from tpwd_jax.report.digits import estimate_format, p_value, with_error
from tpwd_jax.report.document import Document, Section, figures
from tpwd_jax.report.text import labels, printable, shortened

OURS = "beyond the paper"
_SCREEN = 35  # lines
_MOST_GROUPS = 15
_MOST_NAMES = 12
_NAMES_WIDTH = 60
_LONGEST_NAME = 32
Fact = tuple[str, str]


class Groups(NamedTuple):
    """A partition, to be listed with its sizes and some members."""

    groups: np.ndarray
    units: pd.Index
    noun: str = "group"
    notes: Sequence[str] = ()


class Outline(NamedTuple):
    """What a model puts into the frame."""

    title: str
    facts: Iterable[Fact]  # under the formula
    notes: Iterable[str]  # under the coefficients
    sections: Iterable[Section] = ()  # after them
    groups: Sequence[Groups] = ()
    details: Iterable[Section] = ()  # read only if they are asked for, since they may take refits
    heading: str = "Coefficients"


def summarise(solution: Record, table: pd.DataFrame, outline: Outline, details: bool) -> Document:
    """Without `details`, the groups get as many rows as fit on a screen."""
    notes = list(outline.notes)
    if derived := ", ".join(table.index[len(solution.beta) :]):
        notes.append(f"By the delta method: {derived}.")
    sections = [
        Section(rows=[("Model", formula(solution)), *outline.facts]),
        Section("Warnings", notes=[f"- {message}" for message in solution.warnings]),
        coefficients(outline.heading, table, solution.covariance.df, notes),
        *outline.sections,
    ]
    further = list(outline.details) if details else []
    for most in range(_MOST_GROUPS, -1, -1):
        groups = [_group_section(each, most) for each in outline.groups]
        document = Document(outline.title, sections + groups + further)
        if details or repr(document).count("\n") < _SCREEN:
            break
    return document


def coefficients(title: str, table: pd.DataFrame, df: np.ndarray, notes: Sequence[str]) -> Section:
    """`table` is an `inference_table`."""
    if table.empty:
        return Section(title, notes=["None: the model has no regressors."])
    header = ["Term", "Estimate (s.e.)", "z" if np.isinf(df).all() else "t", "p", "95% interval"]
    return figures(title, header, [_cells(str(name), row) for name, row in table.iterrows()], notes)


def describe_errors(vcov: str, level: str) -> str:
    """It completes "Standard errors"."""
    return f"are clustered by {level}, and {regard_for_groups(vcov)}"


def regard_for_groups(vcov: str | None) -> str:
    return "allow for estimated groups" if vcov == "split" else "take the groups as known"


def in_one_cell(row: pd.Series) -> str:
    """The estimate and, in parentheses, the error of a row of an `inference_table`."""
    return " ".join(with_error(row.estimate, row.std_error))


def df_note(df: np.ndarray) -> str:
    """A sentence, with a space before it, on the tests' Student t; empty for the normal."""
    finite = df[np.isfinite(df)]
    if not finite.size:
        return ""
    low, high = f"{finite.min():,.0f}", f"{finite.max():,.0f}"
    return f" Student's t has {low if low == high else f'{low} to {high}'} degrees of freedom."


def _cells(name: str, row: pd.Series) -> list[str]:
    both = in_one_cell(row)
    if np.isnan(row.std_error):
        return [name, both, "-", "-", "-"]
    style = estimate_format(row.estimate, row.std_error)
    t = f"{row.tstat:z.2f}" if abs(row.tstat) < 1e4 else f"{row.tstat:.1e}"
    return [name, both, t, p_value(row.pvalue), f"[{row.lower:{style}}, {row.upper:{style}}]"]


def formula(solution: Record) -> str:
    panel = solution.panel
    if panel.source is not None:
        return " ".join(panel.source.formula.split())
    return f"{panel.outcome} ~ {' + '.join(panel.terms) or 1}"


def offset(solution: Record) -> str | None:
    """As the formula has it."""
    text = with_offset(formula(solution)).offset if solution.panel.source else None
    return text and text.removeprefix("I(").removesuffix(") ~ 1")


def panel_facts(panel: Panel) -> Iterator[Fact]:
    nobs, periods, source = int(panel.observed.sum()), labels(panel.periods), panel.source
    holes = panel.y.size - nobs
    unit, time = (f" ({source.unit})", f" ({source.time})") if source else ("", "")
    span = f"{counted(len(periods), 'period')}{time}, from {periods[0]} to {periods[-1]}"
    yield "Panel", f"{counted(len(panel.units), 'unit')}{unit} by {span}"
    balance = f"unbalanced: {counted(holes, 'cell')} missing" if holes else "balanced"
    yield "Observations", f"{nobs:,}, {balance}"
    yield from left_out_facts(panel)


def left_out_facts(panel: Panel) -> Iterator[Fact]:
    for number, note in enumerate(left_out_notes(panel)):
        yield "" if number else "Left out", note


def _names(units: pd.Index, width: int = _NAMES_WIDTH) -> str:
    """As many of the units as fit in `width` characters, and a count of the rest."""
    names = [shortened(printable(name), _LONGEST_NAME) for name in labels(units[:_MOST_NAMES])]
    separator = "; " if any("," in name for name in names) else ", "
    while True:
        rest = len(units) - len(names)
        text = separator.join(names) + (f" and {rest:,} more" if rest else "")
        if len(text) <= width or len(names) == 1:
            return text
        names.pop()


def _group_section(partition: Groups, most: int) -> Section:
    """With a row for up to the `most` largest."""
    groups, units, noun, notes = partition
    sizes = np.bincount(groups)
    rows = [
        (str(group), f"{size:,}", _names(units[groups == group]))
        for group, size in enumerate(sizes[:most])
    ]
    title = counted(len(sizes), noun)
    if len(sizes) > 1:
        title += f", of sizes {first_few(sizes.tolist(), _MOST_NAMES)}"
    if not rows:
        return Section(notes=[f"{title}.", *notes])
    return Section(title, rows, "rrw", ("Group", "Size", "Members"), notes)


def count_and_names(units: pd.Index) -> str:
    return f"{counted(len(units), 'unit')} ({_names(units, 45)})"


def left_out_notes(panel: Panel) -> Iterator[str]:
    for part in panel.left_out:
        lost = pd.Index(part.units, tupleize_cols=False)
        whole = f" This leaves no row for {count_and_names(lost)}." if len(lost) else ""
        yield f"{counted(part.rows, 'row')}: {part.reason}.{whole}"
    yield from absorbed_notes(panel)


def absorbed_notes(panel: Panel) -> Iterator[str]:
    if panel.absorbed:
        yield (
            f"{counted(len(panel.absorbed), 'regressor')} left out, as a reference level or "
            f"absorbed by the fixed effects: {first_few(panel.absorbed, _MOST_NAMES)}."
        )


def size_facts(panel: Panel) -> dict[str, int]:
    """For a table's foot."""
    nobs = int(np.count_nonzero(panel.observed))
    return {"Units": len(panel.units), "Periods": len(panel.periods), "Observations": nobs}
