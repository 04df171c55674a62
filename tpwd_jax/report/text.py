"""Users' text, kept as text in each medium that would otherwise read it as markup or as code."""

import re
from typing import Any

# Control codes, line separators, the marks that reorder a line, and halves of surrogate pairs.
_INVISIBLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After the \\ that ends a row, these two would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
# An underscore between two letters or digits is not emphasis, and is common in column names.
_MARKDOWN = re.compile(r"[&<>\\`*\[\]|~$^]|(?<![^\W_])_|_(?![^\W_])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Latex(str):
    """A label or heading that `table` puts into LaTeX as it is, such as Latex(r"$\\beta$")."""


def labels(index: Any) -> list[str]:
    """Units or periods as text; dates without a time of day if none has one."""
    if index.dtype.kind == "M" and getattr(index, "is_normalized", False):
        index = index.strftime("%Y-%m-%d")
    return [str(label) for label in index]


def printable(text: object) -> str:
    """One line, with each character that a terminal would act on spelt out, as in \\x1b."""
    return _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def shortened(text: str, most: int) -> str:
    """Cut from the middle, since names that share a beginning differ at the end."""
    if len(text) <= most:
        return text
    tail = (most - 3) // 3
    return f"{text[: most - 3 - tail]}...{text[-tail:]}"


def for_html(text: object) -> str:
    return "".join(_ENTITIES.get(character, character) for character in printable(text))


def for_latex(text: object) -> str:
    if isinstance(text, Latex):
        return text
    return "".join(_LATEX.get(character, character) for character in printable(text))


def for_markdown(text: object) -> str:
    return _MARKDOWN.sub(lambda found: _ENTITIES.get(found[0], f"\\{found[0]}"), printable(text))


def for_plot(text: object, most: int = 40) -> str:
    """matplotlib reads what stands between two dollar signs as mathematics."""
    return shortened(printable(text), most).replace("$", r"\$")


def for_spreadsheet(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    runs = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if runs else cell
