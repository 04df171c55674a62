"""A file to a frame: the choice of format and its reader."""

import bz2
import csv
import gzip
import importlib
import lzma
import os
import zipfile
from collections.abc import Callable
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import IO, Any

import pandas as pd

from tpwd_jax.errors import TPWDError, suggestion
from tpwd_jax.reading.delimited import read_delimited
from tpwd_jax.reading.excel import read_excel
from tpwd_jax.reading.limits import SMALLER_FILE, require_memory
from tpwd_jax.reading.marks import NaValues, checked_marks, without_marks
from tpwd_jax.reading.stata import read_stata

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_OPTIONS = {
    "text": ("encoding", "delimiter", "decimal", "header_row"),
    "Excel": ("decimal", "header_row", "sheet"),
    "Stata": ("encoding",),
    "Parquet": (),
}
# Peak memory while reading, as a multiple of the file's size once unpacked.
_MEMORY_FACTOR = 4
_ASSUMED_COMPRESSION = 4
_OTHER_FORMATS = (
    ".ods",
    ".sav",
    ".sas7bdat",
    ".rds",
    ".rdata",
    ".json",
    ".pkl",
    ".feather",
)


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
    """Read a CSV, TSV, Stata, Excel or Parquet file. What is not given is detected.

    A column of text becomes numbers only if nothing is lost, so ids such as 01 and NA survive.

    Args:
        path: A local file. Text may be compressed with gzip, bzip2 or xz.
        encoding: Of a text file or one from Stata 13 or older, such as "cp1250".
        delimiter: Of a text file: one character, or "tab".
        decimal: The decimal mark, "." or ",".
        header_row: The row that holds the column names, counted from 1.
        sheet: Of a workbook: its name, or its position counted from 1.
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
        kind, opener, size = _identify(file)
        for option, value in given.items():
            if value is not None and option not in _OPTIONS[kind]:
                raise TPWDError(
                    f"--{option.replace('_', '-')} ({option}= in read_table) does not apply to "
                    f"{kind} files such as {file.name}. Leave it out."
                )
        require_memory(size * _MEMORY_FACTOR, f"Reading {file.name}", SMALLER_FILE)
        if kind == "text":
            frame = read_delimited(opener, file.name, encoding, delimiter, decimal, header_row)
        elif kind == "Excel":
            _require_package("openpyxl", "excel", file)
            frame = read_excel(file, decimal, header_row, sheet)
        else:
            frame = read_stata(file, encoding) if kind == "Stata" else _read_parquet(file)
    except TPWDError:
        raise
    except Exception as error:  # each reader fails on a damaged file in ways of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        if isinstance(error, csv.Error) and "field limit" in cause:
            cause = "a cell has no end, as when a quotation mark is not closed"
        raise TPWDError(
            f"{file} cannot be read: {cause.rstrip('.')}. Check the file, or save it again as CSV."
        ) from error
    return without_marks(frame, marks)


def _identify(file: Path) -> tuple[str, Callable[[], IO[bytes]], int]:
    """The format, a way to open the content and its size, by the first bytes more than the name."""
    if not file.exists():
        siblings = os.listdir(file.parent) if file.parent.is_dir() else []
        raise TPWDError(f"There is no file {file}.{suggestion(file.name, siblings)}")
    if not file.is_file():
        raise TPWDError(f"{file} is a folder or a pipe. Give the path of a data file.")

    def opener() -> IO[bytes]:
        return file.open("rb")

    with opener() as stream:
        head = stream.read(16)
    size, suffix = file.stat().st_size, file.suffix.lower()
    if head.startswith(b"PAR1"):
        _require_package("pyarrow", "parquet", file)
        metadata = importlib.import_module("pyarrow.parquet").read_metadata(file)
        return "Parquet", opener, max(size, 8 * metadata.num_rows * metadata.num_columns)
    if head.startswith(b"<stata_dta>") or suffix == ".dta":
        return "Stata", opener, size
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "Excel", opener, sum(part.file_size for part in archive.infolist())
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or suffix in _OTHER_FORMATS:
        raise TPWDError(
            f"{file.name} is an archive or in a format that is not supported. Unpack it, or save "
            "it as CSV, Stata (.dta), Excel (.xlsx, with no password) or Parquet."
        )
    for magic, unpack in _COMPRESSIONS.items():
        if head.startswith(magic):
            return "text", partial(unpack, file, "rb"), size * _ASSUMED_COMPRESSION
    return "text", opener, size


def _require_package(package: str, extra: str, file: Path) -> None:
    try:
        importlib.import_module(package)
    except ImportError:
        raise TPWDError(
            f"Reading {file.name} needs {package}, from the extra '{extra}': "
            f"pip install 'tpwd-jax[{extra}]'."
        ) from None


def _read_parquet(file: Path) -> pd.DataFrame:
    with file.open("rb") as stream:
        return pd.read_parquet(stream, engine="pyarrow")
