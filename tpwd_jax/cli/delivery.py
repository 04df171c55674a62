"""A model's summary, JSON and files, each to where the flags send it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination
from tpwd_jax.options import BaseOptions

if TYPE_CHECKING:
    from tpwd_jax.report.result import BaseResult

COMMON_FILES = ("coefficients.csv", "summary.txt", "result.json", "table.md", "table.tex")


def in_flags(result: "BaseResult") -> "BaseResult":
    """The result, with the advice in its warnings worded for the command."""
    solution: Any = result._solution
    return type(result)(replace(solution, warnings=(*map(console.in_flags, solution.warnings),)))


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
    overwrite, details = map(settings.pop, ("overwrite", "details"))
    destination = out and Destination(out, names, overwrite, file)
    data = flags.read(file, settings, options)
    from tpwd_jax import api
    from tpwd_jax.report.export import to_csv
    from tpwd_jax.report.tables import table

    result = getattr(api, function)(data=data, **settings)
    reworded = in_flags(result)
    text = result.to_json(derive) if destination or as_json else ""
    # Files first: a reader that closes the pipe early must not cost them.
    if destination:
        files: dict[str, str | bytes] = {
            "coefficients.csv": to_csv(result._estimates(derive).reset_index()),
            "summary.txt": f"{reworded.summary(derive, details=True)}\n",
            "result.json": f"{text}\n",
            "table.md": table(reworded, "markdown", derived=derive) + "\n",
            "table.tex": table(reworded, "latex", derived=derive) + "\n",
        }
        destination.write(files | own_files(data, result))
    console.say(text if as_json else reworded.summary(derive, details=details))
    if not as_json:
        console.already_shown(result.warnings)
