"""`tpwd fit`: a file and a formula to a summary, JSON or a folder of results."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import flags
from tpwd_jax.cli.delivery import deliver
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.models.gfe.options import COMMON, Options

if TYPE_CHECKING:
    import pandas as pd

    from tpwd_jax.models.gfe.record import Fitted
    from tpwd_jax.report.document import Document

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
    "slopes.png",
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
    destination = Destination(out, FILES, overwrite, file) if out else None
    panel, nesting = flags.read_panel(file, formula, unit, time, settings)
    from tpwd_jax.api import solve_aloud
    from tpwd_jax.models.gfe.result import Result
    from tpwd_jax.models.slopes.fit import SlopeSolution
    from tpwd_jax.report import derived, export

    derived.resolve(panel, derive)  # a mistake in it should not wait for the fit
    solution = solve_aloud(panel, Options(**settings), nesting)

    def summarise(reworded: "Fitted", _: object) -> "Document":
        return Result(reworded).summary(derive)

    def record(found: "Fitted", estimates: "pd.DataFrame") -> dict[str, Any]:
        more = export.group_slope_record(found, derive) if isinstance(found, SlopeSolution) else {}
        return export.fit_record(found, estimates) | more

    files = partial(_files, derive=derive)
    deliver(Result(solution), solution, derive, summarise, record, files, destination, as_json)


def _files(solution: "Fitted", derive: tuple[str, ...]) -> dict[str, str | bytes]:
    from tpwd_jax.linear.fixed_effects import path_length
    from tpwd_jax.models.gfe.result import Result
    from tpwd_jax.models.slopes.result import all_estimates
    from tpwd_jax.report import export

    result, options = Result(solution), solution.options
    tables = {
        "coefficients": all_estimates(solution, derive).reset_index(),
        "memberships": export.memberships(solution),
        "group_probabilities": export.probabilities(solution),
        "group_effects": export.group_effects(solution),
    }
    applies = {
        "groups": path_length(options.effects, len(solution.panel.periods)),
        **dict.fromkeys(("dendrogram", "distances", "path"), not options.departure),
        "stability": solution.splits,
        "slopes": options.slopes != COMMON,
    }
    plots = (name for name, has_it in applies.items() if has_it)
    return {
        **{f"{name}.csv": export.to_csv(table) for name, table in tables.items()},
        **{f"{name}.png": png(getattr(result, f"plot_{name}")) for name in plots},
    }
