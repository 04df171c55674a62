"""A model's summary, JSON and files, each to where the flags send it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination
from tpwd_jax.options import BaseOptions

if TYPE_CHECKING:
    from tpwd_jax.report.document import Document
    from tpwd_jax.report.result import BaseResult

COMMON_FILES = ("coefficients.csv", "summary.txt", "result.json", "table.md", "table.tex")


def summary_in_flags(result: "BaseResult", derive: tuple[str, ...] = ()) -> "Document":
    """The summary, with the advice in its warnings and verdict worded for the command."""
    from tpwd_jax.models.gfe.robust.verdict import TITLE as VERDICT

    solution: Any = result._solution
    reworded = replace(solution, warnings=tuple(map(console.in_flags, solution.warnings)))
    summary = type(result)(reworded).summary(derive)
    sections = [
        replace(section, notes=list(map(console.in_flags, section.notes)))
        if section.title == VERDICT
        else section
        for section in summary.sections
    ]
    return replace(summary, sections=sections)


def deliver(
    function: str,
    options: type[BaseOptions],
    names: tuple[str, ...],
    own_files: Callable[[Any, Any], dict[str, str | bytes]],
    settings: dict[str, Any],
) -> None:
    """Run the API's `function` with a command's `settings`, and send the result where they say.

    `own_files` makes the model's further files from the table that was read and the result.
    """
    file, out, derive, as_json = map(settings.pop, ("file", "out", "derive", "as_json"))
    overwrite = settings.pop("overwrite")
    destination = out and Destination(out, names, overwrite, file)
    data = flags.read(file, settings, options)
    from tpwd_jax import api
    from tpwd_jax.report.export import to_csv
    from tpwd_jax.report.tables import table

    result = getattr(api, function)(data=data, **settings)
    summary = summary_in_flags(result, derive)
    text = result.to_json(derive) if destination or as_json else ""
    # Files first: a reader that closes the pipe early must not cost them.
    if destination:
        robust = getattr(result, "factor_robust", None)
        columns: Any = {"Grouped": result, "Factor-robust": robust} if robust else result
        files: dict[str, str | bytes] = {
            "coefficients.csv": to_csv(result._estimates(derive).reset_index()),
            "summary.txt": f"{summary}\n",
            "result.json": f"{text}\n",
            "table.md": table(columns, "markdown", derived=derive) + "\n",
            "table.tex": table(columns, "latex", derived=derive) + "\n",
        }
        destination.write(files | own_files(data, result))
    console.say(text if as_json else summary)
    if not as_json:
        console.already_shown(result.warnings)
