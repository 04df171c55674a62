"""Who is treated from when, and which cells can be compared with a control."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.panel import Panel
from tpwd_jax.panel.formula_parts import refuse_parts
from tpwd_jax.panel.from_table import grid_of, panel_from_table, require_formula_first
from tpwd_jax.panel.layout import keep_cells, leave_out
from tpwd_jax.panel.long_table import Table
from tpwd_jax.panel.rows import PanelRows
from tpwd_jax.panel.variables import number_column
from tpwd_jax.reading import read_table
from tpwd_jax.reading.column_names import canonical
from tpwd_jax.reading.marks import NaValues

_CODING = "Code it 1 where a unit is under treatment, and 0 elsewhere."


class Adoption(NamedTuple):
    """Times are positions among all periods of the table, also those that the panel left out."""

    column: str
    onsets: np.ndarray  # (N,): each unit's first treated time; past the last if it has none
    times: np.ndarray  # (T,)

    @property
    def event_times(self) -> np.ndarray:
        """(N, T): 0 in a unit's first treated period."""
        return self.times - self.onsets[:, None]


def treated_panel(
    formula: str,
    data: Any,
    keys: tuple[str | None, str | None],
    treatment: str | None,
    options: DidOptions,
    na_values: NaValues = None,
) -> tuple[Panel, Adoption]:
    """The cells that can be used, and when their units are treated."""
    if not isinstance(treatment, str | int):
        raise TPWDError(
            f"treatment must be the name of one column, as in treatment='treated'. {_CODING}"
        )
    require_formula_first(formula, data, "did")
    data = read_table(data) if isinstance(data, str | os.PathLike) else data
    refuse_parts(formula, "did", "unit and group-by-period")
    panel = panel_from_table(formula, data, *keys, na_values, cluster=options.cluster)
    source, name = panel.source, canonical(treatment)
    assert source is not None
    _check_formula(panel, name)
    table = Table(data, source.na_values, keys=(source.unit, source.time))
    grid = grid_of(table, source.unit, source.time)[0]
    status = _status(PanelRows(table, grid), name)
    onsets = np.where((status == 1).any(1), (status == 1).argmax(1), len(grid.periods))

    def places(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        return grid.units.get_indexer(panel.units), grid.periods.get_indexer(panel.periods)

    panel = _comparable(panel, status[np.ix_(*places(panel))], name, options.min_periods)
    units, times = places(panel)
    adoption = Adoption(name, onsets[units], times)
    unsure = np.isnan(status[units, adoption.onsets - 1])
    unsure &= (panel.observed & (adoption.event_times >= 0)).any(1)
    if unsure.any():
        doubt = (
            f"{name!r} is not known in the period before the first treated one for "
            f"{named(panel.units[unsure])}. Cohorts and event times count from the first period "
            "that is known to be treated. If treatment began earlier, add those rows."
        )
        panel = replace(panel, warnings=(*panel.warnings, doubt))
    return panel, adoption


def named(labels: pd.Index, noun: str = "unit") -> str:
    return f"{counted(len(labels), noun)} ({first_few(labels.tolist())})"


def linked(seen: np.ndarray) -> np.ndarray:
    """(N, T): whether a chain of units joins the period to those in which the unit is `seen`."""
    cells = seen.astype(np.float32)
    sets = connected_components(cells.T @ cells > 0, directed=False)[1]
    return seen.any(1, keepdims=True) & (sets == sets[seen.argmax(1), None])


def _check_formula(panel: Panel, name: str) -> None:
    assert panel.source is not None
    if name in panel.source.columns:
        raise TPWDError(
            f"The formula uses the treatment {name!r}. Name only the outcome and the covariates "
            'in it, as in "y ~ 1" or "y ~ x": the effect is estimated apart from them.'
        )
    if panel.lagged_outcome:
        raise TPWDError(
            "A covariate is a lag of the outcome, which holds the effect itself once treatment "
            "has begun. Remove it: the weights on periods already allow for persistence."
        )
    if "att" in panel.terms:
        raise TPWDError("The name 'att' is kept for the effect. Write that covariate as I(att).")


def _status(rows: PanelRows, name: str) -> np.ndarray:
    """(N, T) on the whole grid: 0, 1, or NaN where it is not known."""
    column = rows.table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "biuf":
        values = rows.arranged(column.astype(float).to_numpy())
    else:
        try:
            values = number_column(rows, name)
        except TPWDError as error:
            fault = str(error).split(", which is ")[0].split(". Values must")[0]
            raise TPWDError(f"{fault}, but a treatment is 0 or 1. {_CODING}") from None
    if len(odd := np.flatnonzero((values != 0) & (values != 1) & ~np.isnan(values))):
        raise TPWDError(
            f"The treatment {name!r} is {values[odd[0]]:g} at {rows.describe(odd[0])}, and is not "
            f"0 or 1 in {counted(len(odd), 'row')} in all. {_CODING} Doses are not covered."
        )
    status = rows.on_grid(values, np.nan)
    if (off := np.logical_or.accumulate(status == 1, axis=1) & (status == 0)).any():
        raise TPWDError(
            f"The treatment {name!r} switches off at {rows.grid.describe(int(off.argmax()))}, and "
            f"in {named(rows.grid.units[off.any(1)])} in all. Once treated, a unit must stay so: "
            "keep it at 1 for the effect of ever being treated, or remove the rows from there on."
        )
    if not (status == 1).any():
        raise TPWDError(f"The treatment {name!r} is never 1, so no unit is treated. {_CODING}")
    return status


def _comparable(panel: Panel, status: np.ndarray, name: str, min_periods: int) -> Panel:
    """The panel without the cells that no comparison can use, each counted under its reason."""
    untreated, treated = panel.observed & (status == 0), panel.observed & (status == 1)
    n_untreated, ever = untreated.sum(1, keepdims=True), treated.any(1, keepdims=True)
    short, least = n_untreated < min_periods, counted(min_periods, "usable period")
    untreated &= ~short
    lower = " With min_periods=1 they are kept." * (min_periods > 1)
    # Each reason, its cells, what they are listed by, and the remedy.
    reasons = [
        (f"missing value in {name}", np.isnan(status), None, ""),
        ("the unit is treated in all its usable periods", ever & (n_untreated == 0), "unit", ""),
        (f"the unit has fewer than {least} before treatment", ever & short, "unit", lower),
        (f"the unit has fewer than {least}", short, None, ""),
        ("the period has no control", ~untreated.any(0), "period", ""),
        ("no control links the period to the unit's earlier ones", ~linked(untreated), "unit", ""),
    ]
    usable, account, messages = panel.observed, panel.left_out, []
    for reason, applies, listed, remedy in reasons:
        lost = usable & applies & treated
        usable, part = leave_out(usable, [(reason, applies)], panel.units)
        account += part
        if listed and lost.any():
            labels = panel.units[lost.any(1)] if listed == "unit" else panel.periods[lost.any(0)]
            messages.append(
                f"Left out of the effect: {counted(lost.sum(), 'treated cell')} of "
                f"{named(labels, listed)}, since {reason}.{remedy}"
            )
    if not (usable & treated).any():
        why = " ".join(messages) or "Every treated row lacks the outcome or a covariate."
        why = " ".join([*panel.warnings, why])  # such as ids that split each unit in two
        raise TPWDError(
            f"No treated cell can be compared with a control. {why} {name!r} must be 0 before a "
            "unit's treatment starts, and some units must be untreated after that."
        )
    return keep_cells(
        replace(panel, left_out=account, warnings=(*panel.warnings, *messages)), usable
    )
