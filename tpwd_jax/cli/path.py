"""`tpwd path`: how the estimate moves with the threshold, with psi, or with both."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from tpwd_jax.api import fit
from tpwd_jax.cli.output import Files, Request, png
from tpwd_jax.errors import TPWDError
from tpwd_jax.models.gfe.frames import groups_at_cut, slope_column, threshold_path
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.gfe.record import Solution
from tpwd_jax.models.gfe.summary import model_facts
from tpwd_jax.report.derived import choose_term
from tpwd_jax.report.digits import estimate_format, figure
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.export import to_csv, to_json
from tpwd_jax.report.sections import formula

_TITLES = {
    "threshold_path": "The estimate at each cut of the last round's dendrogram",
    "psi_path": "The whole fit at each psi",
    "tuning_surface": "One round at each psi and threshold",
}


def show_path(
    psis: Any, thresholds: Any, max_groups: int, term: str | None, **settings: Any
) -> None:
    if thresholds and not psis:
        raise TPWDError("--thresholds needs --psis. Without both, the path has every threshold.")
    kind = "tuning_surface" if thresholds else "psi_path" if psis else "threshold_path"
    Options.among(settings).require_the_papers_procedure("A path")
    request = Request(settings, Options, names := [f"{kind}.{e}" for e in ("csv", "json", "png")])
    request.arguments["vcov"] = "known_groups"  # the fit is not shown, so it needs no splits
    result = fit(**request.arguments)
    solution, vcov = result._solution, "split" if settings["vcov"] == "split" else None
    choose_term(solution.panel.terms, term)
    if thresholds:
        frame = result.tuning_surface(psis, thresholds)
    elif psis:
        frame = result.psi_path(psis, vcov=vcov)
    else:
        own, most = groups_at_cut(solution), min(max_groups, len(solution.tree.order))
        frame = threshold_path(solution, [*range(1, most + 1), own], vcov or "known_groups")
        # Asking for a cut's standard errors keeps its row even if tied merges put it out of reach.
        frame = frame[(frame["threshold"] < frame["threshold_upper"]) | (frame["n_groups"] == own)]
    fitted = {"psi": result.psi, "threshold": result.threshold, "n_groups": result.n_groups}
    record = to_json({"kind": kind, **fitted, "warnings": result.warnings, "path": frame})

    def files() -> Files:
        picture = png(partial(result.plot_path, frame, term=term))
        return dict(zip(names, (to_csv(frame), f"{record}\n", picture), strict=True))

    request.answer(partial(_report, kind, solution, frame, max_groups, term), lambda: record, files)


def _report(
    kind: str, solution: Solution, frame: pd.DataFrame, max_groups: int, term: str | None
) -> Document:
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
        Section(rows=[("Model", formula(solution)), *model_facts(solution)]),
        Section("", rows, "r" * len(columns), list(columns), notes),
    ]
    return Document(_TITLES[kind], sections)


def _columns(frame: pd.DataFrame, terms: list[str]) -> dict[str, list[str]]:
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
