"""Who is treated from when, and which cells can be compared with a control."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.did.timing import CODING, NEVER, from_first_periods, from_status, named
from tpwd_jax.options import MIN_PERIODS
from tpwd_jax.panel import Panel
from tpwd_jax.panel.formula_parts import refuse_parts
from tpwd_jax.panel.from_table import panel_from_table, require_formula_first
from tpwd_jax.panel.grid import grid_of
from tpwd_jax.panel.layout import keep_cells, leave_out
from tpwd_jax.panel.long_table import Table
from tpwd_jax.reading import read_table
from tpwd_jax.reading.marks import NaValues, canonical


class Adoption(NamedTuple):
    """Times count steps of the calendar from the table's first period."""

    column: str
    onsets: np.ndarray  # (N,): each unit's first treated time; far past the last if it has none
    times: np.ndarray  # (T,)
    # The time of each period and start. Results stored without it count the table's periods.
    calendar: pd.Series | None = None
    holds_first_periods: bool = False  # and not a status

    @property
    def event_times(self) -> np.ndarray:
        """(N, T): 0 in a unit's first treated period."""
        return self.times - self.onsets[:, None]


def treated_panel(
    formula: str,
    data: Any,
    keys: tuple[str | None, str | None],
    columns: tuple[str | None, str | None],
    options: DidOptions,
    na_values: NaValues = None,
) -> tuple[Panel, Adoption, DidOptions]:
    """The cells that can be used, when their units are treated, and `options` with min_periods.

    `columns` are the caller's treatment and first_treated.
    """
    name, is_first = _column(*columns), columns[0] is None
    require_formula_first(formula, data, "did")
    data = read_table(data) if isinstance(data, str | os.PathLike) else data
    refuse_parts(formula, "did", "unit and group-by-period")
    panel = panel_from_table(
        formula, data, *keys, na_values, weights=options.weights, cluster=options.cluster
    )
    source = panel.source
    assert source is not None
    _check_formula(panel, name)
    table = Table(data, source.na_values, keys=(source.unit, source.time))
    grid = grid_of(table, source.unit, source.time)
    timeline = grid.timeline
    assert timeline is not None
    read = from_first_periods if is_first else from_status
    timing = read(grid, name, timeline)

    # A unit that starts after the panel is a control, but only until it anticipates.
    is_late = timing.onsets > timing.times[-1]
    early = is_late[:, None] & (timing.times >= timing.onsets[:, None] - options.anticipation)
    timing = timing._replace(onsets=np.where(is_late, NEVER, timing.onsets))

    def adoption_in(panel: Panel) -> tuple[Adoption, tuple, np.ndarray]:
        """Also the panel's cells on the grid, and whose start is unsure."""
        units, times = grid.units.get_indexer(panel.units), grid.periods.get_indexer(panel.periods)
        found = Adoption(name, timing.onsets[units], timing.times[times], timing.calendar, is_first)
        return found, np.ix_(units, times), timing.unsure[units]

    adoption, cells, _ = adoption_in(panel)
    if options.min_periods is None:
        options = replace(options, min_periods=_usual_min_periods(panel, adoption, options))
    panel = _comparable(panel, adoption, timing.unknown[cells], early[cells], options)
    adoption, _, unsure = adoption_in(panel)
    warnings = _adoption_warnings(panel, adoption, unsure, timeline.ticks is not None)
    return replace(panel, warnings=(*panel.warnings, *warnings)), adoption, options


def linked(seen: np.ndarray, informing: np.ndarray) -> np.ndarray:
    """(N, T): whether the `informing` (N,) units chain the period to the unit's `seen` ones."""
    cells = seen[informing].astype(np.float32)
    sets = connected_components(cells.T @ cells > 0, directed=False)[1]
    return seen.any(1, keepdims=True) & (sets == sets[seen.argmax(1), None])


def informing_units(adoption: Adoption, options: DidOptions) -> np.ndarray:
    """(N,): the units whose untreated cells serve as controls."""
    return (adoption.onsets == NEVER) | (options.controls != "never")


def _column(treatment: str | None, first_treated: str | None) -> str:
    if treatment is not None and first_treated is not None:
        raise TPWDError("Give either treatment or first_treated, not both: they say the same.")
    if not isinstance(name := treatment if first_treated is None else first_treated, str | int):
        raise TPWDError(
            f"treatment must be the name of one column, as in treatment='treated'. {CODING} Or "
            "name the column with each unit's first treated period, as in first_treated='first'."
        )
    return canonical(name)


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


def _usual_min_periods(panel: Panel, adoption: Adoption, options: DidOptions) -> int:
    """Enough to tell a unit's group. Where no treated unit has so many, plain DiD remains."""
    treated = (panel.observed & (adoption.event_times >= 0)).any(1)
    earlier = panel.observed & (adoption.event_times < -options.anticipation)
    return MIN_PERIODS if (earlier[treated].sum(1) >= MIN_PERIODS).any() else 1


def _comparable(
    panel: Panel, adoption: Adoption, unknown: np.ndarray, early: np.ndarray, options: DidOptions
) -> Panel:
    """The panel without the cells that no comparison can use, each counted under its reason."""
    name, event_times, min_periods = adoption.column, adoption.event_times, options.min_periods or 1
    untreated = panel.observed & ~unknown & ~early & (event_times < -options.anticipation)
    treated = panel.observed & ~unknown & (event_times >= 0)
    if not (informing := informing_units(adoption, options)).any():
        raise TPWDError(
            'controls="never" needs units that are never treated, and there are none. Use '
            'controls="not_yet".'
        )
    n_untreated, ever = untreated.sum(1, keepdims=True), treated.any(1, keepdims=True)
    short, least = n_untreated < min_periods, counted(min_periods, "usable period")
    untreated &= ~short & (has_control := (untreated & ~short)[informing].any(0))
    lower = " With min_periods=1 they are kept." * (min_periods > 1)
    always = "treated" + ", or anticipates it," * (options.anticipation > 0)
    joined = linked(untreated, informing)
    idle = ~(treated & joined).any(1, keepdims=True) & ~(untreated & informing[:, None])
    # Each reason, its cells, what they are listed by, and the remedy.
    reasons = [
        (f"missing value in {name}", unknown, None, ""),
        ("the unit anticipates a treatment that starts after the last period", early, None, ""),
        (f"the unit is {always} in all its usable periods", ever & (n_untreated == 0), "unit", ""),
        (f"the unit has fewer than {least} before treatment", ever & short, "unit", lower),
        (f"the unit has fewer than {least}", short, None, ""),
        ("the period has no control", ~has_control, "period", ""),
        ("no control links the period to the unit's earlier ones", ~joined, "unit", ""),
        ("the row is no control, and its unit has no usable treated row", idle, None, ""),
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
            f"No treated cell can be compared with a control. {why} By {name!r}, some units must "
            "be untreated at first and treated later, while others stay untreated."
        )
    panel = replace(panel, left_out=account, warnings=(*panel.warnings, *messages))
    return keep_cells(panel, usable)


def _adoption_warnings(
    panel: Panel, adoption: Adoption, unsure: np.ndarray, has_calendar: bool
) -> Iterator[str]:
    treated = (panel.observed & (adoption.event_times >= 0)).any(1)
    if (unsure := unsure & treated).any():
        yield (
            f"{adoption.column!r} is not known in the period before the first treated one for "
            f"{named(panel.units[unsure])}. Cohorts and event times count from the first period "
            "that is known to be treated. If treatment began earlier, add those rows, or give "
            "the start with first_treated."
        )
    if not has_calendar and len(np.unique(adoption.onsets[treated])) > 1:
        yield (
            f"The periods in {panel.periods.name!r} lie on no even calendar, so event time counts "
            "the table's periods, and one event time may mix horizons. To count otherwise, number "
            "the periods."
        )
    if adoption.holds_first_periods and 0 in panel.periods[1:].tolist():
        yield (
            f"0 is a period, but in {adoption.column!r} it stands for never treated. If units "
            "start in period 0, give a column of 0 and 1 as treatment."
        )
