"""One or several results as a table for a paper, in Markdown or LaTeX."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.options import whole_number
from tpwd_jax.panel import Panel
from tpwd_jax.panel.formula_parts import split_outside_brackets
from tpwd_jax.report.derived import LONG_RUN, Derived, resolve_each
from tpwd_jax.report.digits import with_error
from tpwd_jax.report.document import WIDTH, text_width, wrap
from tpwd_jax.report.text import Latex, for_latex, for_markdown

IN_GROUP = re.compile(r" \[group \d+]$")
_LEVELS = re.compile(r"(?<=\))\[[^]]*]")  # as in C(year)[T.2001]:x
_STARS = (0.1, 0.05, 0.01)
_STAR_NOTE = "* p < 0.1, ** p < 0.05, *** p < 0.01."


class Column(NamedTuple):
    """What a result of any model gives to a table."""

    panel: Panel  # names the outcome and the terms
    estimates: Callable[[Derived], pd.DataFrame]  # as `derived.estimates`
    facts: dict[str, Any]  # by title
    errors: str  # from `describe_errors`
    warnings: tuple[str, ...] = ()


@runtime_checkable
class Tabular(Protocol):
    def __table_column__(self) -> Column: ...


def describe_errors(vcov: str, level: str) -> str:
    groups = "allow for estimated groups" if vcov == "split" else "take the groups as known"
    return f"are clustered by {level}, and {groups}"


class _Figure(NamedTuple):
    """A number that we wrote, as opposed to text that needs escaping."""

    text: str
    stars: int = 0


Row = list[str | _Figure]


def table(
    results: Tabular | Iterable[Tabular] | Mapping[str, Tabular],
    format: str = "markdown",
    *,
    derived: Derived = None,
    keep: Iterable[str] | None = None,
    drop: Iterable[str] | None = None,
    labels: Mapping[str, str] | None = None,
    decimals: int | None = None,
    stars: bool = False,
    warnings: bool = True,
) -> str:
    """The source of a table with a column a result.

    Args:
        results: A result, a list of them, or a dict from column headings to results.
        format: "markdown", or "latex" for a `tabular` that needs the package booktabs.
        derived: More rows, as for `Result.summary`; blank where a model lacks their terms.
        keep: The terms to show, in this order. `C(year)` stands for all its dummies.
        drop: The terms or derived quantities to leave out.
        labels: What to print in place of the names of terms, derived quantities and outcomes.
            Labels and headings are text, unless they are given as `Latex`.
        decimals: By default each figure has the digits that its standard error calls for.
        stars: Mark the estimates whose p-values lie below 0.1, 0.05 and 0.01.
        warnings: Print the fits' warnings under the table.
    """
    formats = {"markdown": _markdown, "latex": _latex}
    if format not in formats:
        hint = suggestion(format, formats)
        raise TPWDError(f'format must be "markdown" or "latex", not {format!r}.{hint}')
    decimals = None if decimals is None else whole_number("decimals", decimals, 0)
    headings, columns, frames, names, label = side_by_side(results, derived, keep, drop, labels)
    slopes: list[Row] = []
    for name in names:
        cells = [_cells(frame, name, decimals, stars) for frame in frames]
        slopes += [[label(name), *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
    facts: list[Row] = [["Outcome", *(label(column.panel.outcome) for column in columns)]]
    for title in _titles(columns):
        values = [column.facts.get(title, "") for column in columns]
        facts.append([title, *(f"{v:,}" if isinstance(v, int) else str(v) for v in values)])
    notes = _error_notes(headings, columns) + [_STAR_NOTE] * stars if slopes else []
    raised = _where(headings, [column.warnings for column in columns]) if warnings else {}
    for text, some in raised.items():
        note = f"Warning{f' for {some}' * (len(columns) > 1)}: {text}"
        notes += wrap(note, WIDTH) if format == "latex" else [note]  # a tabular breaks no lines
    return formats[format](["", *headings], slopes, facts, notes)


def side_by_side(
    results: Any, derived: Derived, keep: Any, drop: Any, labels: Any
) -> tuple[list[str], list[Column], list[pd.DataFrame], list[str], Callable[[str], str]]:
    """Each result's heading, column and estimates; the rows to show; and what labels a name."""
    headings, columns = _columns(results)
    functions = resolve_each([column.panel for column in columns], derived)
    frames = [column.estimates(some) for column, some in zip(columns, functions, strict=True)]
    spelt = _first_spelling()
    frames = [frame.rename(spelt) for frame in frames]
    columns = [c._replace(facts={spelt(k): v for k, v in c.facts.items()}) for c in columns]
    terms = [spelt(term) for column in columns for term in column.panel.terms]
    names = list(dict.fromkeys([*terms, *(name for frame in frames for name in frame.index)]))
    outcomes = [column.panel.outcome for column in columns]
    label = _labeller(labels, [*names, *outcomes], spelt)
    return headings, columns, frames, _chosen(names, terms, keep, drop, spelt), label


def _first_spelling() -> Callable[[str], str]:
    """A function that writes w:x as x:w, and b^a as a^b, if it has seen that first."""
    first: dict[tuple[str, ...], str] = {}

    def spelt(name: str) -> str:
        found = re.fullmatch(rf"({LONG_RUN}\()?(.+?)(?(1)\))( effects|{IN_GROUP.pattern})?", name)
        if not found:
            return name
        factors = split_outside_brackets(found[2], "^" if found[3] == " effects" else ":")
        own = first.setdefault(tuple(sorted(factors)), found[2])
        return name[: found.start(2)] + own + name[found.end(2) :]

    return spelt


def _titles(columns: list[Column]) -> list[str]:
    """Of the rows at the foot. One that is new in a column stands where that column has it."""
    titles: list[str] = []
    for column in columns:
        place = len(titles)
        for title in reversed(column.facts):
            if title not in titles:
                titles.insert(place, title)
            place = titles.index(title)
    return titles


def _where(headings: list[str], texts: list[tuple[str, ...]]) -> dict[str, str]:
    """For each text, the columns that have it."""
    where: dict[str, list[str]] = {}
    for number, (heading, own) in enumerate(zip(headings, texts, strict=True), 1):
        name = f"column {number}" if isinstance(heading, Latex) else heading  # a note is text
        for text in own:
            where.setdefault(text, []).append(name)
    return {text: ", ".join(names) for text, names in where.items()}


def _error_notes(headings: list[str], columns: list[Column]) -> list[str]:
    where = _where(headings, [(column.errors,) for column in columns])
    if len(where) == 1:
        return [f"Standard errors in parentheses {columns[0].errors}."]
    return [f"Standard errors in {some} {errors}." for errors, some in where.items()]


def _columns(results: Any) -> tuple[list[str], list[Column]]:
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Iterable) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Tabular) for result in results.values()):
        raise TPWDError("Give a result of fit, a list of them, or a dict of them by heading.")
    headings = [heading if isinstance(heading, str) else str(heading) for heading in results]
    return headings, [r.__table_column__() for r in results.values()]


def _chosen(
    names: list[str],
    terms: list[str],
    keep: Iterable[str] | None,
    drop: Iterable[str] | None,
    spelt: Callable[[str], str],
) -> list[str]:
    """The rows to show. A term takes its levels, its groups and its long-run effect with it."""

    def stems(name: str) -> set[str]:
        whole = IN_GROUP.sub("", name)
        term = found[1] if (found := re.fullmatch(rf"{LONG_RUN}\((.*)\)", whole)) else whole
        return {name, whole, term, _LEVELS.sub("", term)}

    def rows(option: str, given: Any) -> list[str]:
        listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
        listed = [spelt(term) if isinstance(term, str) else term for term in listed]
        for term in listed:
            if not (isinstance(term, str) and any(term in stems(name) for name in names)):
                raise _not_in_table(option, term, names)
        return [name for term in listed for name in names if term in stems(name)]

    dropped = [] if drop is None else rows("drop", drop)
    kept = names
    if keep is not None:
        asked = rows("keep", keep)
        # Derived quantities stay below the terms, and those that the user defined need no naming.
        kept = sorted(asked, key=lambda name: name not in terms)
        kept += [name for name in names if stems(name).isdisjoint(terms)]
    return [name for name in dict.fromkeys(kept) if name not in dropped]


def _not_in_table(option: str, name: object, names: list[str]) -> TPWDError:
    return TPWDError(
        f"{option} has {name!r}, which is not in the table.{suggestion(name, names)} Its names "
        f"are {first_few(list(dict.fromkeys(names)), 10)}."
    )


def _labeller(
    labels: Mapping[str, str] | None, names: list[str], spelt: Callable[[str], str]
) -> Callable[[str], str]:
    given = {} if labels is None else labels
    if not isinstance(given, Mapping):
        raise TPWDError("labels must be a dict from the names in the table to their labels.")
    given = {spelt(str(name)): text for name, text in given.items()}
    for name in given:
        if name not in names:
            raise _not_in_table("labels", name, names)

    def label(name: str) -> str:
        stem = name if name in given else IN_GROUP.sub("", name)
        own, group = given.get(stem, stem), name[len(stem) :]
        return Latex(own + for_latex(group)) if isinstance(own, Latex) else f"{own}{group}"

    return label


def _cells(frame: pd.DataFrame, name: str, decimals: int | None, stars: bool) -> Row:
    if name not in frame.index:
        return ["", ""]
    row = frame.loc[name]
    estimate, error = with_error(row.estimate, row.std_error, decimals)
    return [_Figure(estimate, int(np.sum(row.pvalue < np.array(_STARS))) * stars), _Figure(error)]


def _aligned(rows: list[Row], write: Callable[[str | _Figure], str]) -> list[list[str]]:
    """The rows' source, padded so that it reads as a table too."""
    cells = [list(map(write, row)) for row in rows]
    widths = [max(3, *map(text_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        for j, cell in enumerate(row):
            padding = " " * (widths[j] - text_width(cell))
            row[j] = padding + cell if j else cell + padding
    return cells


def _markdown(head: Row, slopes: list[Row], facts: list[Row], notes: list[str]) -> str:
    def write(cell: str | _Figure) -> str:
        return for_markdown(cell) if isinstance(cell, str) else cell.text + r"\*" * cell.stars

    first, *rest = _aligned([head, *slopes, *facts], write)
    dashes = ["-" * (text_width(cell) - 1) for cell in first]
    rule = [f":{dashes[0]}", *(f"{line}:" for line in dashes[1:])]
    lines = [f"| {' | '.join(row)} |" for row in (first, rule, *rest)]
    return "\n".join([*lines, "", for_markdown(" ".join(notes))]).rstrip()


def _latex(head: Row, slopes: list[Row], facts: list[Row], notes: list[str]) -> str:
    def write(cell: str | _Figure) -> str:
        if isinstance(cell, str):
            return for_latex(cell)
        number = re.sub(r"e([+-]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", cell.text)
        return f"${number}$" + (f"$^{{{'*' * cell.stars}}}$" if cell.stars else "")

    first, *rest = (rf"{' & '.join(row)} \\" for row in _aligned([head, *slopes, *facts], write))
    lines = [rf"\begin{{tabular}}{{l{'c' * (len(head) - 1)}}}", r"\toprule", first, r"\midrule"]
    lines += [*rest[: len(slopes)], r"\midrule"] if slopes else []
    lines += [*rest[len(slopes) :], r"\bottomrule"]
    span = rf"\multicolumn{{{len(head)}}}{{l}}"
    lines += [rf"{span}{{\footnotesize {for_latex(note)}}} \\" for note in notes]
    return "\n".join([*lines, r"\end{tabular}"])
