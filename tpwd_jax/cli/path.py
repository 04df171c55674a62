"""`tpwd path`: how the estimate moves with the threshold, with psi, or with both."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.destination import Destination, png
from tpwd_jax.cli.values import NUMBERS, Parsed, grid
from tpwd_jax.errors import TPWDError
from tpwd_jax.models.gfe.options import Options

if TYPE_CHECKING:
    import pandas as pd

    from tpwd_jax.models.gfe.record import Solution
    from tpwd_jax.report.document import Document

_GRID = Parsed(grid, f"{NUMBERS}, or FROM:TO:COUNT with 0 < FROM < TO")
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
@click.option("--term", help="Print and plot only this slope. By default all, and the first.")
@flags.together(flags.output, flags.options_of(Options), flags.reading)
def path(
    file: Path,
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
    Options.among(settings).require_the_papers_procedure("A path")
    data = flags.read(file, settings, Options)
    from tpwd_jax.api import fit
    from tpwd_jax.report import export
    from tpwd_jax.report.derived import choose_term

    # The fit itself is not shown, so it needs no splits.
    vcov = "split" if settings["vcov"] == "split" else None
    settings["vcov"] = "known_groups"
    result = fit(data=data, **settings)
    solution = result._solution
    choose_term(solution.panel.terms, term)
    if psis:
        frame = (
            result.tuning_surface(psis, thresholds)
            if thresholds
            else result.psi_path(psis, vcov=vcov)
        )
    else:
        frame = _threshold_path(solution, max_groups, vcov or "known_groups")
    fitted = {"psi": result.psi, "threshold": result.threshold, "n_groups": result.n_groups}
    record = export.to_json({"kind": kind, **fitted, "warnings": result.warnings, "path": frame})
    if destination:
        picture = png(partial(result.plot_path, frame, term=term))
        contents = export.to_csv(frame), f"{record}\n", picture
        destination.write(dict(zip(names, contents, strict=True)))
    console.say(record if as_json else _report(kind, solution, frame, max_groups, term))


def _threshold_path(solution: "Solution", max_groups: int, vcov: str) -> "pd.DataFrame":
    from tpwd_jax.models.gfe.frames import threshold_path
    from tpwd_jax.models.gfe.summary import groups_at_cut

    own, n_units = groups_at_cut(solution), len(solution.tree.order)
    frame = threshold_path(solution, [*range(1, min(max_groups, n_units) + 1), own], vcov)
    # Asking for a cut's standard errors keeps its row even if tied merges put it out of reach.
    return frame[(frame["threshold"] < frame["threshold_upper"]) | (frame["n_groups"] == own)]


def _report(
    kind: str, solution: "Solution", frame: "pd.DataFrame", max_groups: int, term: str | None
) -> "Document":
    from tpwd_jax.models.gfe.summary import groups_at_cut, model_facts
    from tpwd_jax.report.digits import figure
    from tpwd_jax.report.document import Document, Section
    from tpwd_jax.report.sections import left_out_notes

    notes, marks = [], {}
    if kind == "threshold_path":
        own = frame["n_groups"] == groups_at_cut(solution)
        frame = frame[(frame["n_groups"] <= max_groups) | own].iloc[::-1]
        marks[""] = ["*" if mark else "" for mark in own[frame.index]]
        notes.append(
            f"* The fit's cut, at {figure(solution.threshold)}. A row holds from its threshold up."
        )
        if len(frame) < len(own):
            notes.append(f"{len(frame)} of {len(own):,} cuts; --json and --out have them all.")
        if solution.panel.terms and frame.attrs["vcov"] != "split":
            notes.append(
                "Standard errors take each cut's groups as known: add --vcov split to count them."
            )
        if solution.options.refine:
            notes.append("These partitions are not refined.")
    if solution.sample is not None and kind != "psi_path":
        notes.append(f"These are the {len(solution.sample):,} units of the subsample.")

    columns = _columns(frame, [term] if term else list(solution.panel.terms)) | marks
    if any("-" in cells for cells in columns.values()):
        notes.append("- The groups leave it unidentified.")
    rows = list(zip(*columns.values(), strict=True))
    sections = [
        Section(rows=list(model_facts(solution))),
        Section("", rows, "r" * len(columns), list(columns), notes),
        Section("Left out", notes=list(left_out_notes(solution.panel))),
    ]
    return Document(_TITLES[kind], sections)


def _columns(frame: "pd.DataFrame", terms: list[str]) -> dict[str, list[str]]:
    from tpwd_jax.models.gfe.frames import slope_column
    from tpwd_jax.report.digits import estimate_format, figure

    def cells(name: str, write: Callable[[Any], str]) -> dict[str, list[str]]:
        return {name: list(map(write, frame[name]))} if name in frame else {}

    columns = cells("psi", figure) | cells("rank", str)
    columns |= cells(f"first_step({terms[0]})", figure) if terms else {}
    columns |= cells("threshold", figure) | cells("n_groups", str)
    for term in terms:
        name = slope_column(term)
        columns |= cells(name, figure)
        if (errors := frame.get(f"se({term})")) is not None:
            style = estimate_format(frame[name].abs().median(), errors.median())
            for row, (slope, error) in enumerate(zip(frame[name], errors, strict=True)):
                if error >= 0:
                    columns[name][row] = f"{slope:{style}} ({error:{style}})"
    return columns | cells("bic", partial(figure, digits=5))
