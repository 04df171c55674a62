"""`tpwd path`: how the estimate moves with the threshold, with psi, or with both."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.errors import TPWDError

if TYPE_CHECKING:
    import pandas as pd

    from tpwd_jax.results.document import Document
    from tpwd_jax.results.result import Result

_GRID = flags.Parsed(flags.grid, f"{flags.NUMBERS}, or FROM:TO:COUNT with 0 < FROM < TO")
_TITLES = {
    "threshold_path": "The estimate at each cut of the last round's dendrogram",
    "psi_path": "The whole fit at each psi",
    "tuning_surface": "One round at each psi and threshold",
}


@click.command(short_help="Show how the estimate moves with the threshold or with psi.")
@flags.model
@click.option(
    "--psis",
    type=_GRID,
    metavar="GRID",
    help="Follow psi over these values: 0.01,0.05,0.1, or 0.01:1:9 for 9 values in equal ratios.",
)
@click.option(
    "--thresholds", type=_GRID, metavar="GRID", help="With --psis: each pair of psi and threshold."
)
@click.option(
    "--max-groups",
    type=click.IntRange(min=1),
    default=15,
    show_default=True,
    help="Threshold path: print, and give standard errors for, cuts with up to so many groups.",
)
@click.option("--term", help="The slope that the plot follows. By default, the first.")
@flags.together(flags.output, flags.estimator, flags.reading)
def path(
    file: Path,
    formula: str,
    unit: str,
    time: str,
    psis: tuple[float, ...] | None,
    thresholds: tuple[float, ...] | None,
    max_groups: int,
    term: str | None,
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    **settings: Any,
) -> None:
    """Show the groups and the slope at every threshold, over --psis, or over both.

    FILE, FORMULA and the other options are those of `tpwd fit`.
    """
    if thresholds and not psis:
        raise TPWDError("--thresholds needs --psis. Without both, the path has every threshold.")
    kind = "tuning_surface" if thresholds else "psi_path" if psis else "threshold_path"
    names = [f"{kind}.{suffix}" for suffix in ("csv", "json", "png")]
    destination = out and Destination(out, names, overwrite, file)
    data = flags.read(file, settings)
    from tpwd_jax import api
    from tpwd_jax.results import export
    from tpwd_jax.results.derived import choose_term

    result = api.fit(formula, data, unit, time, **settings)
    choose_term(result._solution.panel.terms, term)
    if psis:
        frame = result.tuning_surface(psis, thresholds) if thresholds else result.psi_path(psis)
    else:
        most = min(max_groups, len(result._solution.tree.order))
        frame = result.threshold_path(range(1, most + 1))
    fitted = {"psi": result.psi, "threshold": result.threshold, "n_groups": result.n_groups}
    record = export.to_json({"kind": kind, **fitted, "warnings": result.warnings, "path": frame})
    if destination:
        picture = png(partial(result.plot_path, frame, term=term))
        contents = export.to_csv(frame), f"{record}\n", picture
        destination.write(dict(zip(names, contents, strict=True)))
    console.say(record if as_json else _report(kind, result, frame, max_groups))


def _report(kind: str, result: "Result", frame: "pd.DataFrame", max_groups: int) -> "Document":
    from tpwd_jax.results.digits import figure, with_error
    from tpwd_jax.results.document import Document, Section
    from tpwd_jax.results.frames import slope_column
    from tpwd_jax.results.summary import left_out_notes, model_facts

    notes = []
    if kind == "threshold_path":
        n_cuts, own = len(frame), frame["threshold"] <= result.threshold
        own &= result.threshold < frame["threshold_upper"]
        frame = frame.assign(**{"": own.map({True: "*", False: ""})})
        frame = frame[(frame["n_groups"] <= max_groups) | own].iloc[::-1]
        notes.append(
            f"* The fit's cut, at {figure(result.threshold)}. A row holds from its threshold up."
        )
        if len(frame) < n_cuts:
            notes.append(f"{len(frame)} of {n_cuts:,} cuts; --json and --out have them all.")
        if result._solution.sample is not None:
            notes.append(f"These are the {len(result._solution.sample):,} units of the subsample.")

    columns = {name: frame[name].map(figure) for name in ("psi", "threshold") if name in frame}
    columns |= {name: frame[name].astype(str) for name in ("rank", "n_groups") if name in frame}
    for term in result.params.index:
        slopes = frame[slope_column(term)]
        errors = frame.get(f"se({term})", slopes * float("nan"))
        columns[slope_column(term)] = [
            " ".join(with_error(slope, error)) if error >= 0 else figure(slope)
            for slope, error in zip(slopes, errors, strict=True)
        ]
    if "bic" in frame:
        columns["bic"] = frame["bic"].map(lambda value: figure(value, 5))
    if "" in frame:
        columns[""] = frame[""]
    if any("-" in list(cells) for cells in columns.values()):
        notes.append("- The groups leave it unidentified.")
    rows = list(zip(*columns.values(), strict=True))
    sections = [
        Section(rows=list(model_facts(result._solution))),
        Section("", rows, "r" * len(columns), list(columns), notes),
    ]
    if left_out := list(left_out_notes(result._solution)):
        sections.append(Section("Left out", notes=left_out))
    return Document(_TITLES[kind], sections)
