"""R's .rds and .RData files, through rdata."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.reading.labels import attach_labels
from tpwd_jax.reading.statistical import dates_from
from tpwd_jax.reading.text import GUESSED_ENCODING


class _Labelled(NamedTuple):
    """A column from haven."""

    values: Any
    labels: dict[Any, str]


def read_r(content: bytes, name: str, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    """The data frame in the file, or the one named `sheet` among several."""
    import rdata

    columns: dict[Any, Callable[..., Any]] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "factor": _factor,
        "ordered": _factor,
        "Date": lambda days, _: dates_from(_floats(days), "D", "1970-01-01"),
        "POSIXct": _times,
        "POSIXlt": _clock_times,
        "integer64": _long_integers,
        "haven_labelled": _labelled,
    }
    classes: Any = {name: partial(_or_marked, make) for name, make in columns.items()}
    classes["data.frame"] = _frame
    with warnings.catch_warnings(action="ignore"):  # about subclasses, such as tibbles
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(content)
        # For text that R has not marked. Only version 3 of the format names its encoding.
        likely = [parsed.extra.encoding or "utf-8", "utf-8", "cp1252"]
        for codec in [encoding] if encoding else likely:
            with suppress(UserWarning):
                found = rdata.conversion.convert(parsed, classes, default_encoding=codec)
                break
        else:
            raise UnicodeError("some of its text cannot be decoded")
    objects = found if isinstance(found, Mapping) else {name: found}
    frames = {str(key): item for key, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise TPWDError(f"{name} holds no data frame. In R, save as.data.frame() of the table.")
    if sheet in frames or (sheet is None and len(frames) == 1):
        frame = frames[sheet or next(iter(frames))]
        if codec == "cp1252" and not encoding:
            frame.attrs[GUESSED_ENCODING] = codec
        return frame
    raise TPWDError(
        f"Choose one of the data frames in {name} with --sheet (sheet= in read_table): "
        f"{first_few([repr(key) for key in frames], 12)}."
    )


def _or_marked(make: Callable[..., Any], values: Any, attrs: Mapping[str, Any]) -> Any:
    """A column that cannot be made holds the reason, and so is an error only where it is used."""
    try:
        return make(values, attrs)
    except (LookupError, TypeError, ValueError) as error:
        return f"<an R {attrs['class'][0]} that cannot be read: {error}>"


def _factor(codes: Any, attrs: Mapping[str, Any]) -> pd.Categorical:
    """A level that is NA, as `addNA` makes, is a missing value."""
    places, levels = pd.factorize(np.asarray(attrs["levels"], object))
    codes = np.append(-1, places)[np.nan_to_num(_floats(codes)).astype(int)]
    return pd.Categorical.from_codes(codes, [*map(str, levels)], "ordered" in attrs["class"])


def _frame(columns: Mapping[str, Any], attrs: Mapping[str, Any]) -> pd.DataFrame:
    """rdata's own fails on a column that is a list or a matrix, such as `scale` returns."""
    if len(columns) < len(names := [str(name) for name in attrs["names"]]):
        twice = next(name for name in names if names.count(name) > 1)
        raise TPWDError(f"The data frame has several columns named {twice!r}. Rename them in R.")
    given = dict(zip(names, columns.values(), strict=True))
    frame = pd.DataFrame({name: _column(values) for name, values in given.items()})
    attach_labels(frame, {k: v.labels for k, v in given.items() if isinstance(v, _Labelled)})
    return frame


def _column(values: Any) -> Any:
    if isinstance(values, _Labelled):
        values = values.values
    if isinstance(values, str | pd.Index | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    array = _floats(values) if np.ma.is_masked(values) else np.asarray(values)
    if array.ndim > 1:
        return array.ravel() if array.size == len(array) else pd.Series(array.tolist())
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    return _floats(array) if array.dtype.kind == "f" else array


def _floats(values: Any) -> np.ndarray:
    floats = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _times(seconds: Any, attrs: Mapping[str, Any]) -> pd.DatetimeIndex:
    zone = str(attrs.get("tzone", [""])[0]) or "UTC"
    in_utc = pd.DatetimeIndex(dates_from(_floats(seconds), "s", "1970-01-01"), tz="UTC")
    return in_utc.tz_convert(zone)


def _clock_times(parts: Mapping[str, Any], _: Mapping[str, Any]) -> pd.DatetimeIndex:
    origins = {"year": 1900, "mon": 1, "mday": 0, "hour": 0, "min": 0, "sec": 0}
    fields = pd.DataFrame({part: _floats(parts[part]) + start for part, start in origins.items()})
    fields.columns = ["year", "month", "day", "hour", "minute", "second"]
    return pd.DatetimeIndex(pd.to_datetime(fields))


def _long_integers(doubles: Any, _: Mapping[str, Any]) -> Any:
    """bit64 keeps an integer in the bits of a double, and the least of them stands for NA."""
    integers = np.asarray(doubles, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _labelled(values: Any, attrs: Mapping[str, Any]) -> Any:
    if np.asarray(values).dtype.kind not in "iuf":
        return values
    values, (low, high) = _floats(values), attrs.get("na_range", (np.inf, np.inf))
    declared = np.isin(values, attrs.get("na_values", [])) | ((low <= values) & (values <= high))
    named = attrs["labels"].to_series().dropna() if "labels" in attrs else {}
    return _Labelled(np.where(declared, np.nan, values), {c: str(t) for t, c in named.items()})
