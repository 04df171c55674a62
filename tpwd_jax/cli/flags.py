"""The flags that several commands share, each declared once."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from tpwd_jax.cli.values import NUMBERS, OneOf, Parsed, Refine, numbers, terms
from tpwd_jax.options import CHOICES, COMMON, EVERY_SLOPE, FIRST_STEPS, BaseOptions

Decorator = Callable[[Any], Any]
READING = ("encoding", "delimiter", "decimal", "header_row", "sheet")
_KEYS = ("unit", "time", "sender", "receiver")  # the flags for the columns that identify a row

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
    "first_step": {
        "type": Parsed(numbers, NUMBERS, **{name: name for name in FIRST_STEPS}),
        "metavar": "[nnr|nn|B1,B2,...]",
    },
    "refine": {"type": Refine(), "metavar": "[soft|no]"},
    "slopes": {
        "type": Parsed(terms, "a list of terms", **{word: word for word in (COMMON, EVERY_SLOPE)}),
        "metavar": "[common|group|TERM,...]",
    },
    "bin_ends": {"type": (int, int), "metavar": "FIRST LAST"},
    "splits": {"type": Parsed(int, "a whole number", auto="auto"), "metavar": "[auto|N]"},
    "subsample": {
        "type": Parsed(int, "a whole number", auto="auto", none=None),
        "metavar": "[auto|none|N]",
    },
}


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def options_of(model: type[BaseOptions], **own: dict[str, Any]) -> Decorator:
    """A flag for each option of a model, with its default. `own` has click's settings for some."""

    def flag(name: str) -> Decorator:
        choices = getattr(model.checks[name], "keywords", {}).get("choices", CHOICES.get(name))
        settings = {"default": getattr(model, name), "show_default": True, "help": _HELP[name]}
        settings |= {"type": OneOf(choices)} if choices else _VALUES[name]
        return click.option(f"--{name.replace('_', '-')}", **settings | own.get(name, {}))

    names = sorted({field.name for field in fields(model)} - {"progress"}, key=list(_HELP).index)
    return together(*map(flag, names), progress)


progress = click.option(
    "--progress/--no-progress",
    default=None,
    callback=lambda ctx, param, value: "auto" if value is None else value,
    help="A bar on stderr. By default, for long work at a terminal.",
)
file_and_formula = together(
    click.argument("file", type=click.Path(path_type=Path, readable=False)),
    click.argument("formula"),
)
model = together(
    file_and_formula,
    click.option("--unit", required=True, metavar="COL", help="The column that names the unit."),
    click.option("--time", required=True, metavar="COL", help="The column that names the period."),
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
details = click.option("--details", is_flag=True, help="Print the whole summary, however long.")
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


def read(file: Path, settings: dict[str, Any], options: type[BaseOptions]) -> Any:
    """The table in `file`. Takes the reading flags out of `settings`."""
    how = {name: settings.pop(name) for name in READING}
    marks = [mark for text in settings.pop("na_values") for mark in (text, *text.split(","))]
    options.among(settings)  # a bad option should not wait for a large file
    from tpwd_jax.reading import read_table

    settings["na_values"] = marks or None
    return read_table(file, **how)
