"""The flags that several commands share, each declared once, and their values from text."""

import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from tpwd_jax.errors import suggestion
from tpwd_jax.options import CHOICES, COMMON, EVERY_SLOPE, SOFT, BaseOptions

Decorator = Callable[[Any], Any]
NUMBERS = "numbers with commas between them"
_MOST_GRID_POINTS = 10_000
_REFINE = {"": True, "no": False, "auto": "auto", SOFT: SOFT}


def option(names: str, help: str, **settings: Any) -> Decorator:
    """`names` has the flag, and then its keyword if that differs."""
    return click.option(*names.split(), help=help, show_default=True, **settings)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def parsed(parse: Callable[[str], Any], wanted: str, metavar: str, **words: Any) -> dict[str, Any]:
    """Settings for a value that is one of some `words`, or else the `wanted` input of `parse`."""

    def convert(text: Any) -> Any:
        try:
            return words[word] if (word := str(text).lower()) in words else parse(text)
        except (KeyError, ValueError):
            allowed = " or ".join([*words, wanted])
            raise click.BadParameter(
                f"{text!r} is not {allowed}.{suggestion(text, words)}"
            ) from None

    return {"type": convert, "metavar": f"[{'|'.join([*words, metavar])}]" if words else metavar}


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


def slopes(text: str) -> Any:
    """One number a regressor, or such a list for each group: 0,1/1,1."""
    return tuple(map(numbers, text.split("/"))) if "/" in text else numbers(text)


def sides(text: str) -> Any:
    counts = tuple(None if side.strip() == "auto" else int(side) for side in text.split(","))
    return counts[0] if len(counts) == 1 else counts


def terms(text: str) -> tuple[str, ...]:
    from tpwd_jax.panel.formula_parts import split_outside_brackets

    return tuple(split_outside_brackets(text, ","))


def with_refine_value(args: list[str]) -> list[str]:
    """An empty value for a bare --refine: click would take the next word, even a file's name."""
    return [
        "--refine=" if word == "--refine" and following not in (SOFT, "no", "auto") else word
        for word, following in zip(args, [*args[1:], None], strict=True)
    ]


_HELP = {
    "family": "poisson: for counts, with effects on the logarithm of the mean.",
    "tuning": "The rule for psi and the threshold: free of units, or as printed.",
    "constant": "The threshold rule's leading factor.",
    "threshold": "Cut the dendrogram at this height.",
    "n_groups": "The number of groups. By default it is found.",
    "psi": "The nuclear-norm penalty, in place of the rule's.",
    "first_step": "The preliminary slope: a method, or one number a regressor.",
    "distance": "The distance between two units.",
    "linkage": "The distance between two clusters.",
    "iterations": "Rounds to run. By default, until the partition repeats.",
    "refine": "Refine the partition by likelihood. soft: also take the mixture's own slope.",
    "projection": "robust: take factors out too. ols: remove the groups' effects alone.",
    "effects": "A path a group; that and a level a unit; a level a group; or none by group.",
    "slopes": "Which slopes differ by group: none, all, or these terms.",
    "period_weights": "Fitted to how the errors persist, or equal as in a plain estimator.",
    "holdout": "Leads to hold out and test. By default all are shown, and up to 3 tested.",
    "anticipation": "Periods before treatment in which units may react to it already.",
    "controls": "Units that are never or not yet treated, or only the former.",
    "bin_ends": "Pool the event times beyond these two into them, as in -5 5.",
    "time": "The column of the periods, if there are several.",
    "weights": "Weight the regression by this column.",
    "groups": "A column with known groups. None are then sought.",
    "vcov": "Errors that count the uncertainty of the groups, or take them as known.",
    "splits": "Pairs of halves to refit for --vcov split.",
    "cluster": "Cluster errors by this column, by A^B, or in fit both ways as A+B.",
    "subsample": "Cluster this many units and assign the rest. auto: only in large panels.",
    "min_periods": "Leave out units with fewer usable periods.",
    "dtype": "By default float64, where the device has it.",
    "seed": "The same seed gives the same result.",
}
# What is not here is one of the option's choices.
_VALUES: dict[str, dict[str, Any]] = {
    **{name: {"type": float} for name in ("constant", "threshold", "psi")},
    **{name: {"type": int} for name in ("n_groups", "iterations", "min_periods", "seed")},
    **{name: {"type": int} for name in ("holdout", "anticipation")},
    **{name: {"metavar": "COL"} for name in ("time", "weights", "groups", "cluster")},
    "first_step": parsed(numbers, NUMBERS, "B1,B2,...", nnr="nnr", nn="nn"),
    "refine": parsed(_REFINE.__getitem__, "soft or no, or --refine alone", "[soft|no]"),
    "slopes": parsed(terms, "a list of terms", "TERM,...", common=COMMON, group=EVERY_SLOPE),
    "bin_ends": {"type": (int, int), "metavar": "FIRST LAST"},
    "splits": parsed(int, "a whole number", "N", auto="auto"),
    "subsample": parsed(int, "a whole number", "N", auto="auto", none=None),
}


def of_model(model: type[BaseOptions], **own: dict[str, Any]) -> Decorator:
    """The flags for output, for each option of a model, and for reading. `own` overrides some."""

    def flag(name: str) -> Decorator:
        choices = getattr(model.checks[name], "keywords", {}).get("choices", CHOICES.get(name))
        default = getattr(model, name)  # of which click would show an Enum's name
        settings = {"default": getattr(default, "value", default), "help": _HELP[name]}
        settings |= {"metavar": f"[{'|'.join(choices)}]"} if choices else _VALUES[name]
        return option(f"--{name.replace('_', '-')}", **settings | own.get(name, {}))

    names = [name for name in _HELP if name in {field.name for field in fields(model)}]
    return together(as_json, _out, overwrite, *map(flag, names), progress, _reading)


def keyed_by(*keys: str) -> Decorator:
    """The file, the formula, and the columns that identify a row."""
    return together(
        click.argument("file", type=click.Path(path_type=Path, readable=False)),
        click.argument("formula"),
        *(option(f"--{key}", f"The {key} column.", required=True, metavar="COL") for key in keys),
    )


def estimators(help: str) -> Decorator:
    return option("--estimator estimators", f"{help} Repeatable.", multiple=True, metavar="NAME")


panel = keyed_by("unit", "time")
progress = click.option(
    "--progress/--no-progress",
    default=None,
    callback=lambda ctx, param, value: "auto" if value is None else value,
    help="A bar on stderr. By default, for long work at a terminal.",
)
derive = option(
    "--derive",
    'long_run, or "name=expression" in the terms, such as "ratio=x1/x2". Repeatable.',
    multiple=True,
    metavar="QUANTITY",
)
details = option("--details", "Print the whole summary, however long.", is_flag=True)
as_json = option("--json as_json", "Print one JSON object, not text.", is_flag=True)
overwrite = option("--overwrite", "Let --out replace existing files.", is_flag=True)
_out = option("--out", "Also write the results, as files, here.", type=Path, metavar="DIR")
_reading = together(
    option("--encoding", "Of a text or older Stata file, such as cp1250."),
    option("--delimiter", "Of a text file: one character, or tab."),
    option("--decimal", "The decimal mark.", metavar="[.|,]"),
    option("--header-row", "The row with the column names, counted from 1.", type=int),
    option("--sheet", "Of a workbook: its name, or its position counted from 1."),
    option("--na-values", "More marks for missing, as in -99,refused. Repeatable.", multiple=True),
)
