"""`tpwd fit`: a file and a formula to a summary, JSON or a folder of results."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.estimator.options import Options

if TYPE_CHECKING:
    import pandas as pd

    from tpwd_jax.inference.solution import Solution
    from tpwd_jax.results.document import Document

FILES = (
    "coefficients.csv",
    "memberships.csv",
    "group_probabilities.csv",
    "group_effects.csv",
    "summary.txt",
    "result.json",
    "table.md",
    "table.tex",
    "groups.png",
    "dendrogram.png",
    "distances.png",
    "path.png",
    "stability.png",
)


@click.command(short_help="Estimate the groups and the slope from a file.")
@flags.together(flags.model, flags.derive, flags.output, flags.estimator, flags.reading)
def fit(
    file: Path,
    formula: str,
    unit: str,
    time: str,
    derive: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Estimate the groups, their number and the slope.

    FILE is a CSV, TSV, Stata, Excel or Parquet file with a row for each unit and period. FORMULA
    names the outcome and the regressors; "y ~ 1" has none.

    \b
    tpwd fit panel.csv "y ~ lag(y) + log(income)" --unit country --time year
    """
    destination = out and Destination(out, FILES, overwrite, file)
    panel, nesting = flags.read_panel(file, formula, unit, time, settings)
    from tpwd_jax.api import solve_aloud
    from tpwd_jax.results import derived, export

    derived.resolve(panel, derive)  # a mistake in it should not wait for the fit
    solution = solve_aloud(panel, Options(**settings), nesting)
    functions = derived.resolve(solution.panel, derive)
    estimates = derived.estimates(solution, functions)
    # Files first: a reader that closes the pipe early must not cost them.
    if destination:
        destination.write(_files(solution, estimates, functions))
    if as_json:
        console.say(export.to_json(export.fit_record(solution, estimates)))
    else:
        console.say(summary(solution, estimates))
        console.already_shown(solution.warnings)


def summary(solution: "Solution", estimates: "pd.DataFrame") -> "Document":
    """The summary, with its advice in terms of flags."""
    from tpwd_jax.results.summary import summarise

    reworded = tuple(map(console.in_flags, solution.warnings))
    return summarise(replace(solution, warnings=reworded), estimates)


def _files(
    solution: "Solution", estimates: "pd.DataFrame", functions: Any
) -> dict[str, str | bytes]:
    from tpwd_jax.results import export
    from tpwd_jax.results.result import Result
    from tpwd_jax.results.tables import table

    result = Result(solution)
    return {
        "coefficients.csv": export.to_csv(estimates.reset_index()),
        "memberships.csv": export.to_csv(export.memberships(solution)),
        "group_probabilities.csv": export.to_csv(export.probabilities(solution)),
        "group_effects.csv": export.to_csv(export.group_effects(solution)),
        "summary.txt": f"{summary(solution, estimates)}\n",
        "result.json": export.to_json(export.fit_record(solution, estimates)) + "\n",
        "table.md": table(result, "markdown", derived=functions) + "\n",
        "table.tex": table(result, "latex", derived=functions) + "\n",
        "groups.png": png(result.plot_groups),
        "dendrogram.png": png(result.plot_dendrogram),
        "distances.png": png(result.plot_distances),
        "path.png": png(result.plot_path),
        **({"stability.png": png(result.plot_stability)} if solution.splits else {}),
    }
