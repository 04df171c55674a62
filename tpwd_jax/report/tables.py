"""One or several results as a table for a paper, in Markdown or LaTeX."""

import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from wcwidth import ljust, rjust, wcswidth

from tpwd_jax.errors import TPWDError, listed, require_among, suggestion
from tpwd_jax.options import whole_number
from tpwd_jax.panel.formula_parts import split_outside_brackets
from tpwd_jax.report.derived import LONG_RUN, Derived, resolve_each
from tpwd_jax.report.digits import with_error
from tpwd_jax.report.document import wrap
from tpwd_jax.report.result import BaseResult
from tpwd_jax.report.text import Latex, for_latex, for_markdown

_IN_GROUP = re.compile(r" \[group \d+]$")
_LEVELS = re.compile(r"(?<=\))\[[^]]*]")  # as in C(year)[T.2001]:x
_NAMES = "the table's names:"
_STARS = (0.1, 0.05, 0.01)
_STAR_NOTE = "* p < 0.1, ** p < 0.05, *** p < 0.01."


class _Figure(NamedTuple):
    """A number that we wrote, as opposed to text that needs escaping."""

    text: str
    stars: int = 0


Row = list[str | _Figure]
Results = BaseResult | Iterable[BaseResult] | Mapping[str, BaseResult]


def table(
    results: Results,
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
    columns = SideBySide(results, derived, keep, drop, labels)
    slopes: list[Row] = []
    for name in columns.rows:
        cells = [_cells(frame, name, decimals, stars) for frame in columns.frames]
        estimates, errors = zip(*cells, strict=True)
        slopes += [[columns.label(name), *estimates], ["", *errors]]
    notes = columns.error_notes() + [_STAR_NOTE] * stars if slopes else []
    for note in columns.warnings() if warnings else ():
        notes += wrap(note) if format == "latex" else [note]  # a tabular breaks no lines
    return formats[format](["", *columns.headings], slopes, columns.foot(), notes)


class SideBySide:
    """Results as columns: their `headings`, their estimates as `frames`, and the `rows` to show."""

    def __init__(self, results: Any, derived: Derived, keep: Any, drop: Any, labels: Any) -> None:
        if not isinstance(results, Mapping):
            results = {f"({number})": each for number, each in enumerate(listed(results), 1)}
        if not results or not all(isinstance(each, BaseResult) for each in results.values()):
            raise TPWDError("Give a result of fit, a list of them, or a dict of them by heading.")
        if not isinstance(labels, Mapping | None):
            raise TPWDError("labels must be a dict from the names in the table to their labels.")
        self.headings = [text if isinstance(text, str) else str(text) for text in results]
        self._results: list[BaseResult] = list(results.values())
        self._spellings: dict[tuple[str, ...], str] = {}
        panels = [result._solution.panel for result in self._results]
        asked = zip(self._results, resolve_each(panels, derived), strict=True)
        self.frames = [result._table_rows(some).rename(self._spelt) for result, some in asked]
        terms = [self._spelt(term) for panel in panels for term in panel.terms]
        names = list(dict.fromkeys(chain(terms, *(frame.index for frame in self.frames))))

        self._outcomes = [panel.outcome for panel in panels]
        self._labels = {self._spelt(str(name)): text for name, text in (labels or {}).items()}
        for name in self._labels:
            require_among("labels", name, [*names, *dict.fromkeys(self._outcomes)], _NAMES)
        kept = names
        if keep is not None:
            # Derived quantities stay below the terms, and the user's own need no naming.
            kept = sorted(self._named("keep", keep, names), key=lambda name: name not in terms)
            kept += [name for name in names if _stems(name).isdisjoint(terms)]
        dropped = [] if drop is None else self._named("drop", drop, names)
        self.rows = [name for name in dict.fromkeys(kept) if name not in dropped]

    def _spelt(self, name: str) -> str:
        """w:x as x:w, and b^a as a^b, if that was seen first."""
        found = re.fullmatch(rf"({LONG_RUN}\()?(.+?)(?(1)\))( effects|{_IN_GROUP.pattern})?", name)
        if not found:
            return name
        factors = split_outside_brackets(found[2], "^" if found[3] == " effects" else ":")
        first = self._spellings.setdefault(tuple(sorted(factors)), found[2])
        return name[: found.start(2)] + first + name[found.end(2) :]

    def _named(self, option: str, given: Any, names: list[str]) -> list[str]:
        rows = []
        for term in listed(given):
            term = self._spelt(term) if isinstance(term, str) else term
            if not (own := [name for name in names if str(term) in _stems(name)]):
                require_among(option, term, names, _NAMES)
            rows += own
        return rows

    def label(self, name: str) -> str:
        stem = name if name in self._labels else _IN_GROUP.sub("", name)
        own, group = self._labels.get(stem, stem), name[len(stem) :]
        return Latex(own + for_latex(group)) if isinstance(own, Latex) else f"{own}{group}"

    def foot(self) -> list[Row]:
        """A fact that is new in a column stands where that column has it."""
        titles: list[str] = []
        columns = []
        for result in self._results:
            facts = {self._spelt(title): v for title, v in result._description().facts.items()}
            columns.append({k: f"{v:,}" if isinstance(v, int) else v for k, v in facts.items()})
            place = len(titles)
            for title in reversed(facts):
                if title not in titles:
                    titles.insert(place, title)
                place = titles.index(title)
        rows: list[Row] = [[title, *(each.get(title, "") for each in columns)] for title in titles]
        return [["Outcome", *map(self.label, self._outcomes)], *rows]

    def error_notes(self) -> list[str]:
        where = self._where([result._description().errors] for result in self._results)
        return [
            f"Standard errors in {some if len(where) > 1 else 'parentheses'} {errors}."
            for errors, some in where.items()
        ]

    def warnings(self) -> list[str]:
        where, several = self._where(each.warnings for each in self._results), len(self.frames) > 1
        return [f"Warning{f' for {some}' * several}: {text}" for text, some in where.items()]

    def _where(self, texts: Iterable[Iterable[str]]) -> dict[str, str]:
        """For each text, the columns that have it."""
        where: dict[str, list[str]] = {}
        for number, (heading, own) in enumerate(zip(self.headings, texts, strict=True), 1):
            name = f"column {number}" if isinstance(heading, Latex) else heading  # a note is text
            for text in own:
                where.setdefault(text, []).append(name)
        return {text: ", ".join(names) for text, names in where.items()}


def _stems(name: str) -> set[str]:
    """What stands for a row: a term takes its levels, groups and long-run effect with it."""
    whole = _IN_GROUP.sub("", name)
    term = found[1] if (found := re.fullmatch(rf"{LONG_RUN}\((.*)\)", whole)) else whole
    return {name, whole, term, _LEVELS.sub("", term)}


def _cells(frame: pd.DataFrame, name: str, decimals: int | None, stars: bool) -> Row:
    if name not in frame.index:
        return ["", ""]
    row = frame.loc[name]
    estimate, error = with_error(row.estimate, row.std_error, decimals)
    return [_Figure(estimate, int(np.sum(row.pvalue < np.array(_STARS))) * stars), _Figure(error)]


def _aligned(rows: list[Row], write: Callable[[str | _Figure], str]) -> list[list[str]]:
    """The rows' source, padded so that it reads as a table too."""
    cells = [list(map(write, row)) for row in rows]
    widths = [max(3, *map(wcswidth, column)) for column in zip(*cells, strict=True)]
    return [[ljust(name, widths[0]), *map(rjust, rest, widths[1:])] for name, *rest in cells]


def _markdown(head: Row, slopes: list[Row], facts: list[Row], notes: list[str]) -> str:
    def write(cell: str | _Figure) -> str:
        return for_markdown(cell) if isinstance(cell, str) else cell.text + r"\*" * cell.stars

    first, *rest = _aligned([head, *slopes, *facts], write)
    dashes = ["-" * (wcswidth(cell) - 1) for cell in first]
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
