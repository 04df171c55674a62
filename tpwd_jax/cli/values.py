"""From a flag's text to its value."""

import math
from collections.abc import Callable
from typing import Any

import click

from tpwd_jax.errors import suggestion
from tpwd_jax.options import SOFT

NUMBERS = "numbers with commas between them"
_MOST_GRID_POINTS = 10_000


class OneOf(click.Choice):
    """A choice that names the nearest match."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value not in self.choices:
            hint = suggestion(value, self.choices)
            self.fail(f"{value!r} is not one of {', '.join(self.choices)}.{hint}", param, ctx)
        return value


class Parsed(click.ParamType):
    """One of some words, or what `parse` makes of the text; `wanted` describes the latter."""

    name = "value"

    def __init__(self, parse: Callable[[str], Any], wanted: str, **words: Any) -> None:
        self._parse, self._wanted, self._words = parse, wanted, words

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        if value.lower() in self._words:
            return self._words[value.lower()]
        try:
            return self._parse(value)
        except ValueError:
            allowed = " or ".join([*self._words, self._wanted])
            self.fail(f"{value!r} is not {allowed}.{suggestion(value, self._words)}", param, ctx)


class Refine(click.ParamType):
    """The value of --refine, which `with_refine_value` makes optional."""

    name = "value"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value not in (False, True, "auto", "no", "", SOFT):
            self.fail(
                f"{value!r} is not {SOFT} or no. Give one of those, or --refine alone.", param, ctx
            )
        return {"": True, "no": False}.get(value, value)


def with_refine_value(args: list[str]) -> list[str]:
    """An empty value for a bare --refine: click would take the next word, even a file's name."""
    return [
        "--refine=" if word == "--refine" and following not in (SOFT, "no", "auto") else word
        for word, following in zip(args, [*args[1:], None], strict=True)
    ]


def numbers(text: str) -> tuple[float, ...]:
    values = tuple(map(float, text.split(",")))
    if not all(map(math.isfinite, values)):
        raise ValueError(text)
    return values


def grid(text: str) -> tuple[float, ...]:
    """A list, "0.1,0.2,0.5", or "FROM:TO:COUNT" in equal ratios."""
    if ":" not in text:
        return numbers(text)
    low, high, count = numbers(text.replace(":", ","))
    if not (0 < low < high and count.is_integer() and 2 <= count <= _MOST_GRID_POINTS):
        raise ValueError(text)
    return (*(low * (high / low) ** (step / (count - 1)) for step in range(int(count) - 1)), high)


def terms(text: str) -> tuple[str, ...]:
    """Split at the commas that lie outside brackets and backticks."""
    names, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == "," and not (depth or quoted):
            names.append("")
        else:
            names[-1] += character
    return tuple(name.strip() for name in names)
