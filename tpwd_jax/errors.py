"""The package's one exception and one warning, and the wording that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from typing import Any


class TPWDError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class TPWDWarning(UserWarning):
    """A result that may be doubtful. The summary repeats it."""


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `word`, or "" if none is near."""
    by_folded = {str(name).casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def first_few(items: Sequence[object], limit: int = 5) -> str:
    """List the first items and count the rest: "a, b, c and 7 more"."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def listed(given: Any) -> list[Any]:
    """The items of an argument that takes one value or several."""
    try:
        return [given] if isinstance(given, str) else list(given)
    except TypeError:
        return [given]


def require_among(option: str, name: object, known: Sequence[str], what: str) -> None:
    """Refuse a `name` that is not `known`, which `what` describes."""
    if not (isinstance(name, str) and name in known):
        raise TPWDError(
            f"{option} has {name!r}, which is not among {what} {first_few(known, 10) or 'none'}."
            + suggestion(name, known)
        )


def first_of(number: int, noun: str) -> str:
    """What follows the one case that a message shows: " (the first of 3 such rows)"."""
    return f" (the first of {number:,} such {noun}s)" if number > 1 else ""


def counted(number: int, noun: str) -> str:
    """A number with its noun: "1 unit", "1,200 units"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def warn(*messages: str) -> None:
    """Raise each as a `TPWDWarning`, at the user's line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("tpwd_jax."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, TPWDWarning, stacklevel=level)
