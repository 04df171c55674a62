"""pandas objects as NumPy and built-in values, and back.

pandas' own pickles name its private classes, which change between major versions, and keep text
in Arrow, which the reader may not have.
"""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

# A kind, and the arguments of its function in `BUILDERS`, which may need taking apart in turn.
Parts = tuple[str, dict[str, Any]]


def take_apart(value: Any) -> Parts | None:
    """The parts of a frame, series, index, array or scalar; None if it is not of pandas."""
    if isinstance(value, pd.DataFrame):
        data = [_values(column) for _, column in value.items()]
        return "frame", {"data": data, "index": value.index, "columns": value.columns}
    if isinstance(value, pd.Series):
        return "series", {"data": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _array_parts(value)
    return _scalar_parts(value)


def _values(labelled: pd.Index | pd.Series) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _index_parts(index: pd.Index) -> Parts:
    if isinstance(index, pd.RangeIndex):
        ends = {"start": index.start, "stop": index.stop, "step": index.step}
        return "range_index", ends | {"name": index.name}
    if isinstance(index, pd.MultiIndex):
        parts = {"levels": index.levels, "codes": index.codes, "names": index.names}
        return "multi_index", {name: list(part) for name, part in parts.items()}
    step = index.freqstr if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    return "index", {"data": _values(index), "name": index.name, "step": step}


def _array_parts(array: Any) -> Parts:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = {"codes": array.codes, "categories": dtype.categories, "ordered": dtype.ordered}
        return "categorical", parts
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned_dates", {"utc": np.asarray(array.tz_convert(None)), "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.astype("int64"), "step": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, pd.StringDtype):
        texts = array.to_numpy(dtype=object, na_value=None).tolist()
        return "texts", {"data": texts, "nullable": dtype.na_value is pd.NA}
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        data = array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "nullable", {"data": data, "missing": np.asarray(array.isna()), "dtype": str(dtype)}
    return "other_array", {"data": list(array), "dtype": str(dtype)}


def _scalar_parts(value: Any) -> Parts | None:
    if value is pd.NA or value is pd.NaT:
        return "missing", {"time": value is pd.NaT}
    if isinstance(value, pd.Timestamp):
        return "timestamp", {"utc": value.to_datetime64(), "zone": _zone(value.tz)}
    if isinstance(value, datetime.datetime) and value.tzinfo:  # the zone may be pytz's
        return "zoned_datetime", {"moment": pd.Timestamp(value)}
    if isinstance(value, pd.Timedelta):
        return "timedelta", {"value": value.to_timedelta64()}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    return None


def _zone(zone: datetime.tzinfo | None) -> Any:
    """A time zone's name, or else its seconds east of UTC. One with neither stays as it is."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo; pytz
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return int(offset.total_seconds())
    return found[1] if (found := re.search(r"zoneinfo/(.+)'", repr(zone))) else zone  # dateutil


def _in_zone(utc: Any, zone: Any) -> Any:
    if isinstance(zone, int):
        zone = datetime.timezone(datetime.timedelta(seconds=zone))
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)


def _frame(data: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    by_position = {j: pd.Series(column, dtype=column.dtype) for j, column in enumerate(data)}
    frame = pd.DataFrame(by_position, index=pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _index(data: Any, name: Any, step: str | None) -> pd.Index:
    index = pd.Index(data, dtype=data.dtype, name=name, tupleize_cols=False)
    if step:
        with suppress(ValueError):  # a calendar with holidays has no name that restores it
            return type(index)(index, freq=step)
    return index


def _texts(data: list[str | None], nullable: bool) -> Any:
    return _values(pd.Series(data, dtype="string" if nullable else pd.Series([""]).dtype))


def _nullable(data: np.ndarray, missing: np.ndarray, dtype: str) -> Any:
    array = pd.array(data)
    array[missing] = pd.NA
    return _cast_if_possible(array, dtype)


def _cast_if_possible(array: Any, dtype: str) -> Any:
    """Without the package behind the type, such as pyarrow, the values stay as pandas has them."""
    with suppress(ImportError, NameError, NotImplementedError, TypeError):
        return array.astype(dtype)
    return array


BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": lambda data, index, name: pd.Series(data, index, dtype=data.dtype, name=name),
    "index": _index,
    "range_index": pd.RangeIndex,
    "multi_index": pd.MultiIndex,
    "categorical": pd.Categorical.from_codes,
    "zoned_dates": lambda utc, zone: _in_zone(pd.DatetimeIndex(utc), zone).array,
    "periods": lambda ordinals, step: pd.PeriodIndex.from_ordinals(ordinals, freq=step).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "texts": _texts,
    "nullable": _nullable,
    "other_array": lambda data, dtype: _cast_if_possible(pd.Series(data).array, dtype),
    "missing": lambda time: pd.NaT if time else pd.NA,
    "timestamp": lambda utc, zone: _in_zone(pd.Timestamp(utc), zone),
    "zoned_datetime": lambda moment: moment.to_pydatetime(),
    "timedelta": pd.Timedelta,
    "period": pd.Period,
    "interval": pd.Interval,
}
