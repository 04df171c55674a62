"""Stata files."""

import warnings
from typing import IO, Any

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import encodings
from tpwd_jax.reading.labels import attach_labels

_IN_UTF8 = (b"<release>118", b"<release>119")  # from Stata 14 on


def read_stata(stream: Any, name: str, encoding: str | None) -> pd.DataFrame:
    """Labelled values stay numbers, as they are in Stata: two codes may share one label."""
    import pyreadstat

    is_utf8, encoding = (
        stream.read(31).endswith(_IN_UTF8),
        encoding and encodings.codec_name(encoding),
    )
    if is_utf8 and encoding not in (None, "utf-8"):
        raise TPWDError(
            f"--encoding (encoding= in read_table) does not apply to {name}, whose format is "
            "always in UTF-8. Leave it out."
        )
    # pandas is the faster, but does not tell a column's format or its set of labels.
    stream.seek(0)
    _, about = pyreadstat.read_dta(stream, metadataonly=True, encoding="ISO-8859-1")
    try:
        frame = _values(stream, convert_dates=True)
    except (OverflowError, ValueError):  # a date out of range; Stata's numbers keep the order
        frame = _values(stream, convert_dates=False)
    legacy: list[bytes] = []

    def decode(text: str) -> str:
        """From Latin-1, as pandas reads older formats. They record none, and R writes UTF-8."""
        try:
            return text.encode("latin-1").decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding:
                raise TPWDError(
                    f"{name} is not in {encoding} ({error}). {encodings.REMEDY}"
                ) from None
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
    sample = b"\n".join(legacy)
    likely = encodings.detect_encoding(sample) if legacy else None
    if likely and sample.decode(likely, "replace") != sample.decode("cp1252", "replace"):
        frame.attrs[encodings.GUESSED_ENCODING] = "cp1252"
    return frame


def _values(stream: IO[bytes], convert_dates: bool) -> pd.DataFrame:
    stream.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about columns that the formula may never use
        return pd.read_stata(stream, convert_dates=convert_dates, convert_categoricals=False)
