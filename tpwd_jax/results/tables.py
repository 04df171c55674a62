"""One or several results as a table for a paper, in Markdown or LaTeX."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.estimator.options import whole_number
from tpwd_jax.results import table_plugin
from tpwd_jax.results.derived import Derived, estimates, resolve_each
from tpwd_jax.results.digits import with_error
from tpwd_jax.results.document import text_width
from tpwd_jax.results.result import Result
from tpwd_jax.results.text import for_latex, for_markdown

_STARS = (0.1, 0.05, 0.01)
_NOTE = "Unit-clustered standard errors in parentheses."
_STAR_NOTE = "* p < 0.1, ** p < 0.05, *** p < 0.01."


class _Figure(NamedTuple):
    """A number that we wrote, as opposed to text that needs escaping."""

    text: str
    stars: int = 0


Row = list[str | _Figure]


def table(
    results: Result | Iterable[Result] | Mapping[str, Result],
    format: str = "markdown",
    *,
    derived: Derived = None,
    labels: Mapping[str, str] | None = None,
    decimals: int | None = None,
    stars: bool = False,
) -> str:
    """The source of a table with a column a result.

    Args:
        results: A result, a list of them, or a dict from column headings to results.
        format: "markdown", or "latex" for a `tabular` that needs the package booktabs.
        derived: More rows, as for `Result.summary`; blank where a model lacks their terms.
        labels: What to print in place of the names of terms, derived quantities and outcomes.
        decimals: By default each figure has the digits that its standard error calls for.
        stars: Mark the estimates whose p-values lie below 0.1, 0.05 and 0.01.
    """
    formats = {"markdown": _markdown, "latex": _latex}
    if format not in formats:
        hint = suggestion(format, formats)
        raise TPWDError(f'format must be "markdown" or "latex", not {format!r}.{hint}')
    decimals = None if decimals is None else whole_number("decimals", decimals, 0)
    headings, fits = _columns(results)
    solutions = [result._solution for result in fits]
    functions = resolve_each([solution.panel for solution in solutions], derived)
    frames = [estimates(*pair) for pair in zip(solutions, functions, strict=True)]
    terms = [term for solution in solutions for term in solution.panel.terms]
    names = list(dict.fromkeys([*terms, *(name for frame in frames for name in frame.index)]))
    outcomes = [solution.panel.outcome for solution in solutions]
    label = _labeller(labels, [*names, *outcomes])

    slopes: list[Row] = []
    for name in names:
        cells = [_cells(frame, name, decimals, stars) for frame in frames]
        slopes += [[label(name), *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
    facts: list[Row] = [["Outcome", *map(label, outcomes)]]
    for key, title in table_plugin.LABELS.items():
        values = [table_plugin.statistic(solution, key) for solution in solutions]
        facts.append([title, *(f"{v:,}" if isinstance(v, int) else str(v) for v in values)])
    notes = [_NOTE, _STAR_NOTE] if stars else [_NOTE]
    return formats[format](["", *headings], slopes, facts, notes if slopes else [])


def _columns(results: Any) -> tuple[list[str], list[Result]]:
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, Iterable) else [results]
        results = {f"({number})": result for number, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Result) for result in results.values()):
        raise TPWDError(
            "table takes a result of fit, a list of them, or a dict of them by heading."
        )
    return [str(heading) for heading in results], list(results.values())


def _labeller(labels: Mapping[str, str] | None, names: list[str]) -> Callable[[str], str]:
    given = {} if labels is None else labels
    if not isinstance(given, Mapping):
        raise TPWDError("labels must be a dict from the names in the table to their labels.")
    for name in given:
        if name not in names:
            raise TPWDError(
                f"labels has {name!r}, which is not in the table.{suggestion(name, names)} Its "
                f"names are {first_few(list(dict.fromkeys(names)), 10)}."
            )
    return lambda name: str(given.get(name, name))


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
