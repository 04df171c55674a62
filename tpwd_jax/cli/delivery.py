"""A model's summary, JSON and files, each to where the flags send it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tpwd_jax.cli import console
from tpwd_jax.cli.destination import Destination

if TYPE_CHECKING:
    import pandas as pd

COMMON_FILES = ("coefficients.csv", "summary.txt", "result.json", "table.md", "table.tex")


def deliver(
    result: Any,
    solution: Any,
    derive: tuple[str, ...],
    summarise: Callable[[Any, "pd.DataFrame"], object],
    record: Callable[[Any, "pd.DataFrame"], dict[str, Any]],
    own_files: Callable[[Any], dict[str, str | bytes]],
    destination: Destination | None,
    as_json: bool,
) -> None:
    """`solution` is the record behind `result`, and what the three functions take."""
    from tpwd_jax.report import derived, export
    from tpwd_jax.report.tables import table

    estimates = derived.estimates(solution, derive)
    reworded = replace(solution, warnings=tuple(map(console.in_flags, solution.warnings)))
    summary = summarise(reworded, estimates)
    text = export.to_json(record(solution, estimates)) if destination or as_json else ""
    # Files first: a reader that closes the pipe early must not cost them.
    if destination:
        files: dict[str, str | bytes] = {
            "coefficients.csv": export.to_csv(estimates.reset_index()),
            "summary.txt": f"{summary}\n",
            "result.json": f"{text}\n",
            "table.md": table(result, "markdown", derived=derive) + "\n",
            "table.tex": table(result, "latex", derived=derive) + "\n",
        }
        destination.write(files | own_files(solution))
    console.say(text if as_json else summary)
    if not as_json:
        console.already_shown(solution.warnings)
