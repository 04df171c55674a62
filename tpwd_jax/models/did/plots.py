"""The event study, and the treated units' outcomes against their counterfactual."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tpwd_jax.errors import TPWDError, counted, first_few, listed, suggestion
from tpwd_jax.models.did.fit import DidSolution
from tpwd_jax.models.did.frames import breakdown, event_labels
from tpwd_jax.report import canvas
from tpwd_jax.report.canvas import line_with_gaps, time_axis
from tpwd_jax.report.digits import evenly
from tpwd_jax.report.text import labels

_EFFECT = canvas.colour(0)
_MOST_CONTROLS = 60
_WELL_FOUNDED = 0.25  # of the most units that an event time has
_WORTH_DRAWING = 0.05  # a group's share in the counterfactual


def plot_counterfactual(study: DidSolution, units: Any, ax: Axes | None) -> Axes:
    panel, chosen = study.panel, _chosen(study, units)
    ax = canvas.axes(ax)
    time, y, treated = time_axis(ax, panel.periods), panel.y[chosen], study.treated[chosen]
    trends = study.compared[chosen] @ study.paths + panel.x[chosen, :, 1:] @ study.beta[1:]
    affected = study.adoption.event_times[chosen] >= -study.options.anticipation
    trends += _mean(np.where(affected, np.nan, y - trends), 1)[:, None]
    weights = None if (given := panel.specification.weights) is None else given[chosen]
    trend, first = _mean(trends, 0, weights), treated.any(0).argmax()
    predicted = _mean(np.where(treated, study.counterfactual[chosen], y), 0, weights)
    predicted[: max(first - 1, 0)] = np.nan

    shares = study.compared[chosen].mean(0)
    groups = np.flatnonzero(shares >= min(_WORTH_DRAWING, shares.max()))
    controls = np.flatnonzero(np.isin(study.groups, groups) & ~study.treated.any(1))
    rows = panel.y[evenly(controls, _MOST_CONTROLS)]
    rows = rows + _mean((trend - rows)[:, :first], 1)[:, None]
    canvas.faint_lines(ax, time, rows, canvas.GREY, 0.3)

    who = counted(len(chosen), "treated unit")
    who = canvas.literal(labels(panel.units[chosen])[0], 22) if len(chosen) == 1 else who
    handles = [
        line_with_gaps(ax, time, _mean(y, 0, weights), color=canvas.INK, lw=2, label=who, zorder=4),
        line_with_gaps(ax, time, predicted, color=_EFFECT, ls="--", label="Counterfactual"),
        line_with_gaps(ax, time, trend, color=canvas.colour(3), ls=":", label="Controls' trend"),
    ]
    ax.axvline(time[max(first - 1, 0) : first + 1].mean(), color=canvas.GREY, lw=0.8, ls=":")
    ax.set_ylabel(canvas.literal(panel.outcome, 28))
    some = f"{len(rows):,} of the" if len(rows) < len(controls) else "the"
    notes = [
        f"Faint lines: {some} {counted(len(controls), 'control')} in group",
        f"{first_few(groups.tolist())}. They and their trend are moved to the earlier level of the",
        "treated.",
    ]
    if len(set(study.adoption.onsets[chosen])) > 1:
        notes.append("Until its treatment, a unit's counterfactual is its own outcome.")
    if weights is not None and len(chosen) > 1:
        notes.append("The means are weighted.")
    return canvas.finished(ax, notes, handles)


def _chosen(study: DidSolution, units: Any) -> np.ndarray:
    treated = np.flatnonzero(study.treated.any(1))
    if units is None:
        return treated
    names, known = listed(units), study.panel.units[treated]
    for name in names or [None]:
        if name not in known:
            raise TPWDError(
                f"{name!r} is not a treated unit.{suggestion(name, known)} The treated units are "
                f"{first_few(known.tolist())}."
            )
    return treated[known.isin(names)]


def _mean(values: np.ndarray, axis: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Of what is not NaN, without NumPy's warning where all is."""
    mass = np.where(np.isnan(values), 0, 1 if weights is None else weights)
    totals = np.nansum(mass, axis=axis)
    return np.nansum(mass * values, axis=axis) / np.where(totals > 0, totals, np.nan)


def plot_event_study(study: DidSolution, ax: Axes | None) -> Axes:
    ax, leads, effects = canvas.axes(ax), breakdown(study, "lead"), breakdown(study, "event_time")
    handles: list[Any] = []
    width = canvas.size_in_points(ax)[0]
    ax.axhline(0, color=canvas.INK, lw=0.8)
    ax.axvline(-0.5, color=canvas.GREY, lw=0.8, ls=":")
    for frame, label, shade in [(leads, "Held out", "white"), (effects, "Effect", _EFFECT)]:
        if len(frame):
            reach, size = frame["upper"] - frame["estimate"], 4 if len(leads) < 30 else 2
            style = {
                "fmt": "o",
                "ms": size,
                "lw": 1,
                "color": _EFFECT,
                "mfc": shade,
                "label": label,
            }
            handles.append(ax.errorbar(frame.index, frame["estimate"], reach, **style))  # type: ignore[arg-type]
    both = pd.concat([leads, effects]) if len(leads) else effects
    band = {"color": canvas.GREY, "alpha": 0.25, "zorder": 0.8, "label": "95% band"}
    thick = min(7, width / 2 / (np.ptp(both.index) + 1))
    handles.append(ax.vlines(both.index, both["band_lower"], both["band_upper"], lw=thick, **band))  # type: ignore[arg-type]
    handles.append(ax.axhline(study.beta[0], color=_EFFECT, lw=1, ls="--", label="Mean"))
    _limit_to_the_well_founded(ax, both)
    # A tick for every so many event times, with 0 among them, and for the ends of bins.
    step, ends = -(-len(both) // max(int(width // 30), 1)), study.options.bin_ends or ()
    ticks = both[(both.index % step == 0) | both.index.isin(ends)]
    times = [
        text.replace("<=", "≤").replace(">=", "≥").replace("-", "\N{MINUS SIGN}")
        for text in event_labels(study, ticks.index)
    ]
    ax.set_xticks(ticks.index, [*map("{}\n({:,})".format, times, ticks["n_units"])])
    ax.set_xlabel("periods since treatment (units)")
    ax.set_ylabel(f"effect on {canvas.literal(study.panel.outcome, 28)}")
    notes = ["Bars: pointwise 95% intervals. The band holds for all event times at once."]
    notes.append("A triangle marks an estimate that is off the scale.")
    if len(leads):
        notes.append("Held out: earlier periods, predicted by a fit that did not see them.")
    return canvas.finished(ax, notes, handles)


def _limit_to_the_well_founded(ax: Axes, rows: pd.DataFrame) -> None:
    """An event time that rests on a few units would flatten the rest, and may run off the scale."""
    most = rows["n_units"].max()
    founded = rows[(rows["n_units"] >= _WELL_FOUNDED * most) & (rows["n_units"] > 1) | (most == 1)]
    ends = founded[["estimate", "band_lower", "band_upper"]].to_numpy().ravel()
    ends = np.concatenate([[0], ends, rows["estimate"][rows.index >= 0]])
    margin = 0.08 * (np.nanmax(ends) - np.nanmin(ends)) or 1
    low, high = ax.set_ylim(np.nanmin(ends) - margin, np.nanmax(ends) + margin)
    estimates = rows["estimate"]
    for edge, off, mark in [(low, estimates < low, "v"), (high, estimates > high, "^")]:
        ax.plot(rows.index[off], [edge] * off.sum(), mark, color=canvas.INK, ms=4, clip_on=False)
