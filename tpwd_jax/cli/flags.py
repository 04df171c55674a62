"""The flags that several commands share, each declared once, and their values."""

import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from tpwd_jax.errors import suggestion
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.options import CHOICES, SOFT, SPLITS, BaseOptions

Decorator = Callable[[Any], Any]
READING = ("encoding", "delimiter", "decimal", "header_row", "sheet")
_KEYS = ("unit", "time", "sender", "receiver")  # the flags for the columns that identify a row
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
        if value not in (False, True, "", SOFT):
            self.fail(f"{value!r} is not {SOFT}. Give --refine, or --refine {SOFT}.", param, ctx)
        return True if value == "" else value


def with_refine_value(args: list[str]) -> list[str]:
    """An empty value for a bare --refine: click would take the next word, even a file's name."""
    return [
        "--refine=" if word == "--refine" and following != SOFT else word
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


NUMBERS = "numbers with commas between them"


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def option_flag(name: str, help: str, **settings: Any) -> Decorator:
    """The flag of a field of `Options`, which holds its default and its choices."""
    default = next(field.default for field in fields(Options) if field.name == name)
    if name in CHOICES:
        settings["type"] = OneOf(CHOICES[name])
    flag = f"--{name.replace('_', '-')}"
    return click.option(flag, default=default, show_default=True, help=help, **settings)


file_and_formula = together(
    click.argument("file", type=click.Path(path_type=Path, readable=False)),
    click.argument("formula"),
)
model = together(
    file_and_formula,
    click.option("--unit", required=True, metavar="COL", help="The column that names the unit."),
    click.option("--time", required=True, metavar="COL", help="The column that names the period."),
)

weights = option_flag("weights", "Weight the regression by this column.", metavar="COL")
splits = click.option(
    "--splits", default=SPLITS, show_default=True, help="Pairs of halves to refit for --vcov split."
)
running = together(
    option_flag("dtype", "By default float64, where the device has it."),
    option_flag("seed", "The same seed gives the same result.", type=int),
    click.option(
        "--progress/--no-progress",
        default=None,
        callback=lambda ctx, param, value: "auto" if value is None else value,
        help="A bar on stderr. By default, for long work at a terminal.",
    ),
)
errors_and_subsample = together(
    option_flag("vcov", "Errors that count the uncertainty of the groups, or take them as known."),
    option_flag(
        "splits",
        "Pairs of halves to refit for --vcov split. auto: 12, and in fit up to 200 if need be.",
        type=Parsed(int, "a whole number", auto="auto"),
        metavar="auto|N",
    ),
    option_flag("cluster", "Cluster errors by this column, which nests the units.", metavar="COL"),
    option_flag(
        "subsample",
        "Cluster this many units and assign the rest. auto: only in large panels.",
        type=Parsed(int, "a whole number", auto="auto", none=None),
        metavar="[auto|none|N]",
    ),
)


reading = together(
    click.option("--encoding", help="Of a text or older Stata file, such as cp1250."),
    click.option("--delimiter", help="Of a text file: one character, or tab."),
    click.option("--decimal", metavar="[.|,]", help="The decimal mark."),
    click.option("--header-row", type=int, help="The row with the column names, counted from 1."),
    click.option("--sheet", help="Of a workbook: its name, or its position counted from 1."),
    click.option(
        "--na-values",
        multiple=True,
        metavar="MARK,...",
        help="More marks for a missing value, such as -99,refused. Repeatable.",
    ),
)

derive = click.option(
    "--derive",
    multiple=True,
    metavar="QUANTITY",
    help='long_run, or "name=expression" in the terms, such as "ratio=x1/x2". Repeat for several.',
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not text.")
overwrite = click.option("--overwrite", is_flag=True, help="Let --out replace existing files.")
output = together(
    as_json,
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Also write the results, as files, into this folder.",
    ),
    overwrite,
)


def read(file: Path, settings: dict[str, Any], options: type[BaseOptions] = Options) -> Any:
    """The table in `file`. Takes the reading flags out of `settings`, leaving the fit's options."""
    how = {name: settings.pop(name) for name in READING}
    marks = [mark for text in settings.pop("na_values") for mark in (text, *text.split(","))]
    options.from_keywords(settings)  # a bad option should not wait for a large file
    from tpwd_jax.reading import read_table
    from tpwd_jax.reading.marks import checked_marks, without_marks

    keys = [click.get_current_context().params.get(key) for key in _KEYS]
    return without_marks(read_table(file, **how), checked_marks(marks), spared=keys)


def read_panel(file: Path, formula: str, unit: str, time: str, settings: dict[str, Any]) -> Any:
    """`read`'s table, and the panel that the formula makes of it."""
    data = read(file, settings)
    from tpwd_jax.panel import panel_from_table

    columns = {name: settings[name] for name in ("weights", "cluster", "groups")}
    return data, panel_from_table(formula, data, unit, time, **columns)
