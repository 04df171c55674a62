"""A file to a frame, by the reader for its format."""

import io
import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from inspect import signature
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.reading.delimited import read_delimited
from tpwd_jax.reading.excel import read_excel
from tpwd_jax.reading.formats import content_of
from tpwd_jax.reading.marks import NaValues, checked_marks, without_marks
from tpwd_jax.reading.parquet import read_parquet
from tpwd_jax.reading.r_data import read_r
from tpwd_jax.reading.spss_sas import read_spss_or_sas
from tpwd_jax.reading.stata import read_stata

# For each kind: its reader, which takes the bytes, their name and options; a package that it needs;
# and the extra that installs that.
_READERS: dict[str, tuple[Callable[..., pd.DataFrame], str, str]] = {
    "text": (read_delimited, "", ""),
    "Stata": (read_stata, "", ""),
    "Excel": (read_excel, "openpyxl", "excel"),
    "Parquet": (read_parquet, "pyarrow", "parquet"),
    "R": (read_r, "rdata", "r"),
    "SPSS": (partial(read_spss_or_sas, "read_sav"), "pyreadstat", "spss"),
    "SPSS portable": (lambda *given: read_spss_or_sas("read_por", *given), "pyreadstat", "spss"),
    "SAS": (partial(read_spss_or_sas, "read_sas7bdat"), "pyreadstat", "sas"),
    "SAS transport": (partial(read_spss_or_sas, "read_xport"), "pyreadstat", "sas"),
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
    given = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    try:
        frame = _read(*content_of(file), given | {"header_row": header_row, "sheet": sheet})
    except TPWDError:
        raise
    except Exception as error:  # each reader fails on a damaged file in ways of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise TPWDError(
            f"{file} cannot be read: {cause.rstrip('.')}. Check the file, or save it again as CSV."
        ) from error
    return without_marks(frame, marks)


def _read(kind: str, content: bytes, name: str, given: dict[str, Any]) -> pd.DataFrame:
    read, package, extra = _READERS[kind]
    options = {option: given[option] for option in signature(read).parameters if option in given}
    if unused := [
        option for option in given if given[option] is not None and option not in options
    ]:
        raise TPWDError(
            f"--{unused[0].replace('_', '-')} ({unused[0]}= in read_table) does not apply to "
            f"{kind} files such as {name}. Leave it out."
        )
    if package and not find_spec(package):
        raise TPWDError(
            f"Reading the {kind} file {name} needs {package}, from the extra '{extra}': "
            f"pip install 'tpwd-jax[{extra}]'."
        )
    return read(io.BytesIO(content), name, **options)
