"""A file to a frame: unpacked, known by its first bytes more than by its name, and read."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from inspect import signature
from numbers import Integral
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pandas as pd

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.reading.excel import read_excel
from tpwd_jax.reading.limits import require_memory
from tpwd_jax.reading.marks import NaValues, canonical, checked_marks, marks_by_column, unmarked
from tpwd_jax.reading.numerals import DECIMAL_MARKS, EXACT_INTEGERS
from tpwd_jax.reading.r_data import read_r
from tpwd_jax.reading.statistical import read_spss_or_sas, read_stata
from tpwd_jax.reading.text import ENCODING_REMEDY, codec_name, read_text


class _Format(NamedTuple):
    read: Callable[..., pd.DataFrame]  # takes the bytes, their name and the options that it names
    signatures: tuple[bytes, ...] = ()
    package: str = "pandas"
    extra: str = ""  # which installs the package


def _require_memory(size: int, name: str) -> None:
    """Reading takes up to four times the `size` of the unpacked file."""
    remedy = "Save only the columns and rows that the model uses, or use a larger machine."
    require_memory(4 * size, f"Reading {name}", remedy)


def _read_parquet(content: bytes, name: str) -> pd.DataFrame:
    """As pandas reads it, but for integers beside a null, which its floats may round together."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    _require_memory(8 * file.metadata.num_rows * file.metadata.num_columns, name)
    read = partial(pd.read_parquet, io.BytesIO(content), "pyarrow")
    frame = read()
    for own in (field.name for field in file.schema_arrow if str(field.type).endswith("int64")):
        if own in frame and frame[own].dtype == float and frame[own].abs().max() >= EXACT_INTEGERS:
            frame[own] = read([own], dtype_backend="numpy_nullable")[own].array
    return frame


def _by_pyreadstat(suffix: str, extra: str, *signatures: bytes) -> _Format:
    return _Format(partial(read_spss_or_sas, suffix), signatures, "pyreadstat", extra)


_FORMATS = {
    "text": _Format(read_text),
    "Stata": _Format(read_stata, (b"<stata_dta>",)),
    "Excel": _Format(read_excel, (), "openpyxl", "excel"),
    "Parquet": _Format(_read_parquet, (b"PAR1",), "pyarrow", "parquet"),
    "R": _Format(read_r, (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"), "rdata", "r"),
    "SPSS": _by_pyreadstat("sav", "spss", b"$FL2", b"$FL3"),
    "SPSS portable": _by_pyreadstat("por", "spss"),
    "SAS": _by_pyreadstat("sas7bdat", "sas", bytes(12) + b"\xc2\xea\x81\x60"),
    "SAS transport": _by_pyreadstat("xport", "sas", b"HEADER RECORD*******LIB"),
}
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_BY_SUFFIX = {".dta": "Stata", ".por": "SPSS portable", ".rds": "R"}  # some have no signature
_NOT_SUPPORTED = {".xlsb", ".ods", ".json", ".pkl", ".feather", ".7z", ".rar", ".tar"}
_TABLES = {".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".parquet", ".sav", ".zsav", ".sas7bdat"}
_TABLES |= {".xpt", ".rda", ".rdata", *_BY_SUFFIX}
_BYTES_PER_LINE = 45  # times four, while one column of text is made into numbers or distinct texts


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
    encoding = encoding and codec_name(encoding)
    given = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    try:
        frame = _read(file, given | {"header_row": header_row, "sheet": sheet})
    except TPWDError:
        raise
    except Exception as error:  # each reader fails on a damaged file in ways of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        problem = f"cannot be read: {cause.rstrip('.')}. Check the file, or save it again as CSV."
        if isinstance(error, UnicodeError) or "requested encoding" in cause:  # from pyreadstat
            problem = f"is not in {encoding or 'the likely encoding'} ({cause}). {ENCODING_REMEDY}"
        raise TPWDError(f"{file} {problem}") from error
    names, decimals = [*map(canonical, frame.columns)], frame.attrs.get(DECIMAL_MARKS, {})
    marks = marks_by_column(marks, names)
    for j, name in enumerate(names):
        if marks[name]:
            frame.isetitem(j, unmarked(frame.iloc[:, j], marks[name], decimals.get(name)))
    return frame


def _read(file: Path, given: dict[str, Any]) -> pd.DataFrame:
    if not file.exists():
        siblings = os.listdir(file.parent) if file.parent.is_dir() else []
        raise TPWDError(f"There is no file {file}.{suggestion(file.name, siblings)}")
    if not file.is_file():
        raise TPWDError(f"{file} is a folder or a pipe. Give the path of a data file.")
    _require_memory(file.stat().st_size, file.name)
    kind, content, name = _identified(file.read_bytes(), file.name, PurePath(file.name.lower()))
    read, _, package, extra = _FORMATS[kind]
    takes = signature(read).parameters
    if unused := [option for option in given if given[option] is not None and option not in takes]:
        raise TPWDError(
            f"--{unused[0].replace('_', '-')} ({unused[0]}= in read_table) does not apply to "
            f"{kind} files such as {name}. Leave it out."
        )
    if not find_spec(package):
        raise TPWDError(f"The {kind} file {name} needs {package}: pip install 'tpwd-jax[{extra}]'.")
    if kind == "text":
        _require_memory(_BYTES_PER_LINE * content.count(b"\n"), name)
    return read(content, name, **{option: given[option] for option in given if option in takes})


def _identified(content: bytes, name: str, path: PurePath) -> tuple[str, bytes, str]:
    """The format, bytes and name of the one table. `path` lacks the endings of what is unpacked."""
    for magic, unpack in _COMPRESSIONS.items():
        if content.startswith(magic):
            with unpack(io.BytesIO(content)) as stream:
                _require_memory(stream.seek(0, io.SEEK_END), name)
                stream.seek(0)
                inner = path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path
                return _identified(stream.read(), name, inner)
    for kind, known in _FORMATS.items():
        if content.startswith(known.signatures):
            return kind, content, name
    # By its bytes, since many programs export plain text under the name .xls.
    if (is_office := content.startswith(b"\xd0\xcf\x11\xe0")) or path.suffix in _NOT_SUPPORTED:
        what = "an old or encrypted Office" if is_office else f"a {path.suffix}"
        raise TPWDError(
            f"{name} is {what} file, which is not supported. Unpack it, or save it as CSV, "
            "Stata (.dta), Excel (.xlsx, with no password) or Parquet."
        )
    if not content.startswith(b"PK\x03\x04"):
        return _BY_SUFFIX.get(path.suffix, "text"), content, name
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _require_memory(sum(part.file_size for part in archive.infolist()), name)
        if "xl/workbook.xml" in archive.namelist():
            return "Excel", content, name
        member = _only_table(archive.namelist(), name)
        return _identified(archive.read(member), f"{member} in {name}", PurePath(member.lower()))


def _only_table(members: list[str], name: str) -> str:
    """The one table in a zip, beside any notes and the hidden files that macOS adds."""
    files = [m for m in members if not m.endswith("/") and not PurePath(m).name.startswith(".")]
    tables = [m for m in files if _TABLES.intersection(PurePath(m.lower()).suffixes)]
    tables = tables or [m for m in files if "readme" not in m.lower()]
    if len(tables) != 1:
        raise TPWDError(
            f"{name} is a zip that holds {first_few(tables) or 'no table'}. It can be read if it "
            "holds just one table: unpack it, and give the path of the one to use."
        )
    return tables[0]
