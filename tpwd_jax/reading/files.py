"""A file to a frame, by the reader for its format."""

import importlib
import os
from collections.abc import Callable
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.delimited import read_delimited
from tpwd_jax.reading.excel import read_excel
from tpwd_jax.reading.formats import Content, content_of
from tpwd_jax.reading.limits import require_memory_to_read
from tpwd_jax.reading.marks import NaValues, checked_marks, without_marks
from tpwd_jax.reading.parquet import read_parquet
from tpwd_jax.reading.r_data import read_r
from tpwd_jax.reading.spss_sas import read_spss_or_sas
from tpwd_jax.reading.stata import read_stata


class _Reader(NamedTuple):
    read: Callable[..., pd.DataFrame]  # of the bytes, their name and the options
    options: tuple[str, ...]
    package: str = ""
    extra: str = ""  # which installs the package


def _pyreadstat(function: str, extra: str, options: tuple[str, ...] = ("encoding",)) -> _Reader:
    return _Reader(partial(read_spss_or_sas, function), options, "pyreadstat", extra)


_READERS = {
    "text": _Reader(read_delimited, ("encoding", "delimiter", "decimal", "header_row")),
    "Stata": _Reader(read_stata, ("encoding",)),
    "Excel": _Reader(read_excel, ("decimal", "header_row", "sheet"), "openpyxl", "excel"),
    "Parquet": _Reader(read_parquet, (), "pyarrow", "parquet"),
    "R": _Reader(read_r, ("encoding", "sheet"), "rdata", "r"),
    "SPSS": _pyreadstat("read_sav", "spss"),
    "SPSS portable": _pyreadstat("read_por", "spss", options=()),
    "SAS": _pyreadstat("read_sas7bdat", "sas"),
    "SAS transport": _pyreadstat("read_xport", "sas"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    na_values: NaValues = None,
) -> pd.DataFrame:
    """Read a CSV, Stata, Excel, SPSS, SAS, R or Parquet file. What is not given is detected.

    A column of text becomes numbers only if nothing is lost, so ids such as 01 and NA survive.

    Args:
        path: A local file. It may be compressed with gzip, bzip2 or xz, or the one table in a zip.
        encoding: Of a file that does not record its own, such as "cp1250".
        delimiter: Of a text file: one character, or "tab".
        decimal: The decimal mark, "." or ",".
        header_row: The row that holds the column names, counted from 1.
        sheet: Of a workbook: its name, or its position counted from 1. Of an R file: the name of
            a data frame.
        na_values: More marks for a missing value: a text, a number or a list of them, for all
            columns; or a dict from column names to those.
    """
    marks = checked_marks(na_values)
    if not isinstance(path, str | os.PathLike):
        raise TPWDError(f"read_table takes the path of a file, not {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise TPWDError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if header_row is not None and not (isinstance(header_row, Integral) and header_row >= 1):
        raise TPWDError(f"header_row is a row's number, counted from 1, not {header_row!r}.")
    file = Path(os.path.expanduser(path))
    given = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "header_row": header_row,
        "sheet": sheet,
    }
    try:
        frame = _read(content_of(file), given)
    except TPWDError:
        raise
    except Exception as error:  # each reader fails on a damaged file in ways of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise TPWDError(
            f"{file} cannot be read: {cause.rstrip('.')}. Check the file, or save it again as CSV."
        ) from error
    return without_marks(frame, marks)


def _read(content: Content, given: dict[str, Any]) -> pd.DataFrame:
    reader = _READERS[content.kind]
    for option, value in given.items():
        if value is not None and option not in reader.options:
            raise TPWDError(
                f"--{option.replace('_', '-')} ({option}= in read_table) does not apply to "
                f"{content.kind} files such as {content.name}. Leave it out."
            )
    if reader.package:
        try:
            importlib.import_module(reader.package)
        except ImportError:
            raise TPWDError(
                f"Reading the {content.kind} file {content.name} needs {reader.package}, from the "
                f"extra '{reader.extra}': pip install 'tpwd-jax[{reader.extra}]'."
            ) from None
    require_memory_to_read(content.size, content.name)
    options = {option: given[option] for option in reader.options}
    if content.kind == "text":  # read several times, and never held whole
        return reader.read(content.opener, content.name, **options)
    with content.seekable() as stream:
        return reader.read(stream, content.name, **options)
