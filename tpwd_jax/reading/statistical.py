"""The files of Stata, SPSS and SAS."""

import io
import re
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.labels import attach_labels
from tpwd_jax.reading.text import GUESSED_ENCODING, detect_encoding

_IN_UTF8 = (b"<release>118", b"<release>119")  # from Stata 14 on
# The formats of dates that pyreadstat leaves as numbers: in SPSS, and SAS's times and days.
_SPSS_TIMES = "QYR|MOYR|WKYR"
_SAS_TIMES = "DT[A-Z]+|NLDATM[A-Z]*|[BE]8601D[NTXZ]|MDYAMPM|DATEAMPM"
_SAS_DAYS = (
    "YEAR|QTRR?|MON(TH|NAME|YY)|(YY|MMYY|MMDD|DDMM|WEEK|WORDDAT|NLDATE|EURDF(?!DT)|JUL)[A-Z]*"
)
_SPSS_DATES = {_SPSS_TIMES: ("s", "1582-10-14")}
_SAS_DATES = {_SAS_TIMES: ("s", "1960-01-01"), _SAS_DAYS: ("D", "1960-01-01")}


def dates_from(counts: np.ndarray, unit: str, origin: str) -> np.ndarray:
    """From days ("D") or seconds ("s") since `origin`. NaT for what is no date, such as inf."""
    microseconds = counts * {"D": 86_400e6, "s": 1e6}[unit]
    microseconds = np.where(np.abs(microseconds) < 2.0**62, microseconds.round(), np.nan)
    return np.datetime64(origin) + microseconds.astype("timedelta64[us]")


def read_stata(content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    """Labelled values stay numbers, as they are in Stata: two codes may share one label."""
    import pyreadstat

    if (is_utf8 := content[:31].endswith(_IN_UTF8)) and encoding not in (None, "utf-8"):
        raise TPWDError(f"{name} is always in UTF-8. Leave out --encoding (encoding=).")
    # pandas is the faster, but does not tell a column's format or its set of labels.
    _, about = pyreadstat.read_dta(io.BytesIO(content), metadataonly=True, encoding="ISO-8859-1")
    with warnings.catch_warnings(action="ignore"):  # about columns that the formula may never use
        read = partial(pd.read_stata, convert_categoricals=False)
        try:
            frame = read(io.BytesIO(content))
        except (OverflowError, ValueError):  # a date out of range; Stata's numbers keep the order
            frame = read(io.BytesIO(content), convert_dates=False)
    legacy: list[bytes] = []

    def decode(text: str) -> str:
        """From Latin-1, as pandas reads older formats. They record none, and R writes UTF-8."""
        if encoding:
            return text.encode("latin-1").decode(encoding)
        with suppress(UnicodeError):
            return text.encode("latin-1").decode("utf-8")
        legacy.append(text.encode("latin-1"))
        return legacy[-1].decode("cp1252", "replace")

    for j, shown in enumerate(map(str, about.original_variable_types.values())):
        column = frame.iloc[:, j]
        if shown.startswith("%ty") and column.dtype.kind == "M":  # a year is its own number
            frame.isetitem(j, column.dt.year)
        elif column.dtype.kind == "O" and not is_utf8 and shown.endswith("s"):
            frame.isetitem(j, column.map({text: decode(text) for text in column.unique()}))
    frame.columns = [decode(own) for own in about.column_names]
    labels = about.variable_value_labels.items()
    attach_labels(frame, {decode(k): {c: decode(t) for c, t in own.items()} for k, own in labels})
    likely = detect_encoding(sample) if (sample := b"\n".join(legacy)) else None
    if likely and sample.decode(likely, "replace") != sample.decode("cp1252", "replace"):
        frame.attrs[GUESSED_ENCODING] = "cp1252"
    return frame


def read_spss_or_sas(suffix: str, content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    """`suffix` ends the name of pyreadstat's function. What is declared missing becomes NaN."""
    import pyreadstat

    # iconv knows UTF-8 and ISO-8859-1, where Python says iso8859-1.
    options = {"encoding": encoding.upper().replace("ISO8859", "ISO-8859")} if encoding else {}
    read = getattr(pyreadstat, f"read_{suffix}")
    frame, about = read(io.BytesIO(content), dates_as_pandas_datetime=True, **options)
    for column, shown in about.original_variable_types.items():
        for pattern, counted in (_SPSS_DATES if suffix in ("sav", "por") else _SAS_DATES).items():
            if re.fullmatch(rf"({pattern})[\d.]*", shown or "") and frame[column].dtype.kind == "f":
                frame[column] = dates_from(frame[column].to_numpy(), *counted)
    attach_labels(frame, about.variable_value_labels)
    return frame
