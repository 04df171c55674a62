"""When each unit's treatment starts, from a column of its status or of its first period."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted, first_few
from tpwd_jax.panel.grid import Grid, describe
from tpwd_jax.panel.periods import Timeline, elapsed, order_periods
from tpwd_jax.panel.variables import number_column
from tpwd_jax.reading import numerals

CODING = "Code it 1 where a unit is under treatment, and 0 elsewhere."
NEVER = np.iinfo(np.int64).max // 2  # an onset; there is room to take a time from it
_WORDS = dict.fromkeys(("no", "n", "false", "off", "untreated", "not treated", "control"), 0.0)
_WORDS |= dict.fromkeys(("yes", "y", "true", "on", "treated"), 1.0)


class Timing(NamedTuple):
    """On the table's whole grid. Times count steps of the calendar from the first period."""

    onsets: np.ndarray  # (N,): each unit's first treated time, or NEVER
    times: np.ndarray  # (T,)
    calendar: pd.Series  # the time of each period, and of each start that is no period of the table
    unknown: np.ndarray  # (N, T): the cells without a status
    unsure: np.ndarray  # (N,): whether treatment may have begun earlier


def named(labels: pd.Index, noun: str = "unit") -> str:
    return f"{counted(len(labels), noun)} ({first_few(labels.tolist())})"


def from_status(rows: Grid, name: str, timeline: Timeline) -> Timing:
    """The column is 0 until a unit is treated, and 1 from then on."""
    status, times = rows.on_grid(_status(rows, name), np.nan), _times(timeline)
    if (off := np.logical_or.accumulate(status == 1, axis=1) & (status == 0)).any():
        raise TPWDError(
            f"The treatment {name!r} switches off at {describe(rows, int(off.argmax()))}, and "
            f"in {named(rows.units[off.any(1)])} in all. Once treated, a unit must stay so: "
            "keep it at 1 for the effect of ever being treated, or remove the rows from there on."
        )
    if not (ever := (status == 1).any(1)).any():
        raise TPWDError(f"The treatment {name!r} is never 1, so no unit is treated. {CODING}")
    first, unknown = (status == 1).argmax(1), np.isnan(status)
    unsure = unknown[np.arange(len(first)), first - 1] | (times[first] - times[first - 1] > 1)
    calendar = pd.Series(times, timeline.periods)
    return Timing(np.where(ever, times[first], NEVER), times, calendar, unknown, ever & unsure)


def _status(rows: Grid, name: str) -> np.ndarray:
    """(rows,): 0, 1, or NaN where it is not known."""
    codes, distinct = rows.table.distinct(name)
    codes, texts = rows.arranged(codes), [str(value).strip() for value in distinct]
    words = [np.nan if text in numerals.MISSING else _WORDS.get(text.lower()) for text in texts]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    meanings = [
        (number if number in (0, 1) else np.inf) if word is None else word
        for word, number in zip(words, numbers, strict=True)
    ]
    values = np.append(meanings, np.nan)[codes]
    if not len(odd := np.flatnonzero(np.isinf(values))):
        return values
    with suppress(TPWDError):  # such as "1,0", with the file's decimal mark
        if np.isin(np.nan_to_num(values := number_column(rows, name)), (0, 1)).all():
            return values
    code, remedy = codes[odd[0]], f"{CODING} Doses are not covered."
    if not _changes(rows.on_grid(codes, -1)).any():
        remedy = (
            f"If it holds each unit's first treated period, give it as first_treated={name!r} in "
            f"place of treatment. Otherwise: {remedy}"
        )
    found = f"is {repr(texts[code]) if np.isnan(numbers[code]) else format(numbers[code], '.15g')}"
    raise TPWDError(
        f"The treatment {name!r} {found} at {rows.describe_row(odd[0])}, but a treatment is 0 or "
        f"1, or No or Yes. It is neither in {counted(len(odd), 'row')} in all. {remedy}"
    )


def _changes(codes: np.ndarray) -> np.ndarray:
    """(N, T): where `codes`, which are -1 for no value, differ from their unit's largest."""
    return (codes >= 0) & (codes != codes.max(1, keepdims=True))


def from_first_periods(rows: Grid, name: str, timeline: Timeline) -> Timing:
    """The column holds each unit's first treated period. Never is 0, missing or inf."""
    codes, values = rows.table.distinct(name)
    texts = pd.Series([str(value).strip() for value in values], dtype=object)
    numbers, is_blank = pd.to_numeric(texts, errors="coerce"), texts.isin(numerals.MISSING)
    codes = np.append(np.where(is_blank, -1, np.arange(len(values))), -1)[rows.arranged(codes)]
    codes = rows.on_grid(codes, -1)
    if (changes := _changes(codes)).any():
        unit, period = np.argwhere(changes)[0]
        raise TPWDError(
            f"first_treated must be fixed for each unit, but {name!r} is "
            f"{texts[codes[unit, period]]} at {describe(rows, int(changes.argmax()))} and "
            f"{texts[codes[unit].max()]} in other rows of that unit. If it is 1 under treatment "
            f"and 0 elsewhere, give it as treatment={name!r}."
        )
    is_never = is_blank | numbers.isin([0, np.inf]) | texts.str.lower().eq("never")
    dated, starts = ~is_never.to_numpy(), np.full(len(values) + 1, NEVER)
    if timeline.periods.dtype.kind in "iuf" and numbers[dated].notna().all():
        values = pd.Index(numbers)
    starts[:-1][dated], calendar = _on_the_calendar(values[dated], name, timeline)
    times = _times(timeline)
    if ((onsets := starts[codes.max(1)]) > times[-1]).all():
        raise TPWDError(
            f"No unit is treated: {name!r} is always 0, missing, inf or later than the last "
            f"period, {timeline.periods[-1]}. It must hold each unit's first treated period."
        )
    return Timing(onsets, times, calendar, np.zeros(codes.shape, bool), np.zeros(len(codes), bool))


def _on_the_calendar(
    starts: pd.Index, name: str, timeline: Timeline
) -> tuple[np.ndarray, pd.Series]:
    """The time of each of the `starts`, and `Timing.calendar`.

    A start in a period that the table lacks keeps its time. One between two steps of the calendar,
    such as a day among months, counts from the next period.
    """
    periods, times = timeline.periods, _times(timeline)
    places, calendar = _places(starts, name, periods), pd.Series(times, periods)
    following = np.ceil(places).astype(int)
    onsets = np.append(times, NEVER)[following]
    for at in np.flatnonzero((places != following) & (following > 0)):
        start = starts[[at]]
        if periods.dtype.kind in "iu" and start.dtype.kind == "f" and start[0] % 1 == 0:
            start = start.astype(periods.dtype)
        wider = order_periods(periods.append(start))
        is_late = following[at] == len(periods)
        if wider.ticks is not None and np.array_equal(wider.ticks[wider.positions[:-1]], times):
            onsets[at] = wider.ticks[wider.positions[-1]]
            calendar = calendar if is_late else pd.concat([calendar, pd.Series(onsets[at], start)])
        elif is_late:  # by the periods' mean length, less a margin for leap days and long months
            last, then = elapsed(wider.periods)[-2:]
            onsets[at] = max(np.ceil(times[-1] * then / (last or 1) - 0.1), times[-1] + 1)
    return onsets, calendar[~calendar.duplicated()].rename_axis(periods.name)


def _places(starts: pd.Index, name: str, periods: pd.Index) -> np.ndarray:
    """Each start's position among the `periods`, and a half less than the next's if it has none."""
    by_text = {str(period): place for place, period in enumerate(periods)}
    places = np.array([by_text.get(str(start), np.nan) for start in starts], float)
    for at in np.flatnonzero(np.isnan(places)):
        start = starts[at]
        if periods.dtype.kind in "iuf" and starts.dtype.kind in "iuf":
            order = np.append(periods, start)
            if not periods.is_monotonic_increasing:  # codes, such as years of two digits
                start = int(start) if start % 1 == 0 else start
                order = order_periods(pd.Index([*periods, start])).positions
        else:
            try:
                order = order_periods(pd.Index([*periods, start], tupleize_cols=False)).positions
            except TPWDError:
                raise TPWDError(
                    f"{name!r} holds {str(start)!r}, which cannot be placed among the periods "
                    f"({first_few(periods.tolist())}). Write it as they are written, or leave it "
                    "empty for a unit that is never treated."
                ) from None
        places[at] = np.sum(order[:-1] < order[-1]) - 0.5 * (order[-1] not in order[:-1])
    return places


def _times(timeline: Timeline) -> np.ndarray:
    return np.arange(len(timeline.periods)) if timeline.ticks is None else timeline.ticks
