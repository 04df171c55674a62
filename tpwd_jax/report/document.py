"""A short report of facts, tables and notes, laid out for a terminal or as HTML."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import wcwidth
from wcwidth import ljust, rjust, wcswidth

from tpwd_jax.report.text import for_html, printable

WIDTH = 80
_INDENT = "  "
_GAP = "  "
_LEAST_NAME_WIDTH = 12


@dataclass(frozen=True)
class Section:
    """Rows of plain text under a title, then notes.

    `align` has a letter a column: l for left, r for right, and w for a last column of prose that
    wraps. Without a `header` the first column names each row.
    """

    title: str = ""
    rows: Sequence[Sequence[str]] = ()
    align: str = "lw"
    header: Sequence[str] = ()
    notes: Sequence[str] = ()


def figures(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str] = ()
) -> Section:
    """A table whose first column has names, and the others numbers."""
    return Section(title, rows, "l".ljust(len(header), "r"), header, notes)


@dataclass(frozen=True, repr=False)
class Document:
    """Prints as text, and shows as HTML in a notebook."""

    title: str
    sections: Sequence[Section]

    def _filled(self) -> list[Section]:
        return [section for section in self.sections if section.rows or section.notes]

    def __repr__(self) -> str:
        lines = [*wrap(self.title), "=" * WIDTH]
        for position, section in enumerate(self._filled()):
            lines += [""] * (position > 0) + _section_lines(section)
        return "\n".join(line.rstrip() for line in lines)

    def _repr_html_(self) -> str:
        body = "\n".join(map(_section_html, self._filled()))
        # These classes keep MathJax, in its versions 2 and 3, from reading $...$ in a name.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:56em">\n'
            f"<p><strong>{_html(self.title)}</strong></p>\n{body}\n</div>"
        )


def wrap(text: str, width: int = WIDTH, indent: str = "", hanging: str = "") -> list[str]:
    """Printable lines, by the columns that a terminal gives each character."""
    indents: Any = {"initial_indent": indent, "subsequent_indent": indent + hanging}
    return wcwidth.wrap(printable(text), width, break_on_hyphens=False, **indents)


def _section_lines(section: Section) -> list[str]:
    indent = _INDENT if section.title else ""
    table = [indent + line for line in _table_lines(section, WIDTH - len(indent))]
    notes = [line for note in section.notes for line in wrap(note, WIDTH, indent, _INDENT)]
    return wrap(section.title) + table + notes


def _table_lines(section: Section, room: int) -> Iterator[str]:
    rows = [list(map(printable, row)) for row in (section.header, *section.rows) if row]
    if not section.rows:
        return
    wraps = section.align.endswith("w")
    widths = [max(map(wcswidth, column)) for column in zip(*rows, strict=True)]
    if wraps:
        widths[-1] = room - sum(widths[:-1]) - len(_GAP) * (len(widths) - 1)
    left_for_names = room - sum(widths[1:]) - len(_GAP) * (len(widths) - 1)
    if section.align[0] == "l" and left_for_names < widths[0]:
        fitting = [wcswidth(row[0]) for row in rows if wcswidth(row[0]) <= left_for_names]
        widths[0] = max(*fitting, _LEAST_NAME_WIDTH, 0)
    for row in rows:
        if wcswidth(row[0]) > widths[0]:  # a long name gets lines of its own
            yield from wrap(row[0], room)
            row[0] = ""
        row[-1], *more = wrap(row[-1], widths[-1]) if wraps and row[-1] else row[-1:]
        cells = zip(row, widths, section.align, strict=True)
        yield _GAP.join((rjust if side == "r" else ljust)(cell, n) for cell, n, side in cells)
        yield from (" " * (room - widths[-1]) + line for line in more)


def _html(text: str) -> str:
    # MathJax finds no formula across elements, should a front end drop the classes above.
    return for_html(text).replace("$", "<span>$</span>")


def _section_html(section: Section) -> str:
    def row_html(row: Sequence[str], tag: str) -> str:
        styles = {"l": "left", "w": "left", "r": "right;white-space:nowrap"}
        cells = (
            f'<{tag} style="text-align:{styles[side]}">{_html(cell)}</{tag}>'
            for cell, side in zip(row, section.align, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    parts = [f"<p><strong>{_html(section.title)}</strong></p>"] if section.title else []
    if section.rows:
        head = f"<thead>{row_html(section.header, 'th')}</thead>" if section.header else ""
        body = "\n".join(row_html(row, "td") for row in section.rows)
        parts.append(f'<table style="margin-left:0">{head}<tbody>\n{body}\n</tbody></table>')
    return "\n".join(parts + [f"<p>{_html(note)}</p>" for note in section.notes])
