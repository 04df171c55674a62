"""Stata files."""

import warnings
from typing import IO

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading import encodings
from tpwd_jax.reading.labels import attach_labels

Labels = dict[str, dict[int, str]]
_FIRST_IN_UTF8 = 118  # the format of Stata 14


def read_stata(stream: IO[bytes], name: str, encoding: str | None) -> pd.DataFrame:
    """Labelled values stay numbers, as they are in Stata: two codes may share one label."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about columns that the formula may never use
        try:
            frame, labels, version = _read(stream, convert_dates=True)
        except (OverflowError, ValueError):  # a date out of range; Stata's numbers keep the order
            frame, labels, version = _read(stream, convert_dates=False)
    if version < _FIRST_IN_UTF8:
        labels = _decode_again(frame, labels, encoding and encodings.codec_name(encoding), name)
    elif encoding and encodings.codec_name(encoding) != "utf-8":
        raise TPWDError(
            f"--encoding (encoding= in read_table) does not apply to {name}, whose format is "
            "always in UTF-8. Leave it out."
        )
    attach_labels(frame, labels)
    return frame


def _read(stream: IO[bytes], convert_dates: bool) -> tuple[pd.DataFrame, Labels, int]:
    """The frame, its value labels and the version of the format.

    pandas has no public way to tell a column's format or its set of labels, or the version.
    """
    stream.seek(0)
    with pd.read_stata(stream, iterator=True) as reader:
        reader.variable_labels()  # reads the header
        # A year is its own number in Stata, where pandas would make it 1 January.
        reader._fmtlist = ["%g" if shown.startswith("%ty") else shown for shown in reader._fmtlist]
        frame = reader.read(convert_dates=convert_dates, convert_categoricals=False)
        label_sets = reader.value_labels()
        labels = {
            column: {int(code): label for code, label in label_sets[set_name].items()}
            for column, set_name in zip(frame.columns, reader._lbllist, strict=True)
            if set_name in label_sets
        }
        return frame, labels, reader._format_version


def _decode_again(frame: pd.DataFrame, labels: Labels, encoding: str | None, name: str) -> Labels:
    """Older formats record no encoding, and pandas takes Latin-1. R and others write UTF-8.

    Changes the frame in place, and returns the labels.
    """
    guessed: list[bytes] = []

    def decode(text: str) -> str:
        if text.isascii():
            return text
        raw = text.encode("latin-1")
        try:
            return raw.decode(encoding or "utf-8")
        except UnicodeError as error:
            if encoding:
                raise TPWDError(
                    f"{name} is not in {encoding} ({error}). {encodings.REMEDY}"
                ) from None
        guessed.append(raw)
        return raw.decode("cp1252", "replace")

    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "O":
            texts = [value for value in column.unique() if isinstance(value, str)]
            if not "".join(texts).isascii():
                frame.isetitem(position, column.map({text: decode(text) for text in texts}))
    frame.columns = [decode(column) for column in frame.columns]
    labels = {
        decode(column): {code: decode(label) for code, label in own.items()}
        for column, own in labels.items()
    }
    if not encodings.looks_western(b" ".join(guessed)):
        frame.attrs[encodings.GUESSED_ENCODING] = "cp1252"
    return labels
