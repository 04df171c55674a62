"""What a file holds, by its first bytes more than by its name, inside any compression or zip."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

from tpwd_jax.errors import TPWDError, first_few, suggestion
from tpwd_jax.reading.limits import require_memory_to_read

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_BY_FIRST_BYTES = {
    "Parquet": (b"PAR1",),
    "Stata": (b"<stata_dta>",),
    "SPSS": (b"$FL2", b"$FL3"),
    "SAS": (bytes(12) + b"\xc2\xea\x81\x60",),
    "SAS transport": (b"HEADER RECORD*******LIB",),
    "R": (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
}
_BY_SUFFIX = {".dta": "Stata", ".por": "SPSS portable", ".rds": "R"}  # some have no signature
_NOT_SUPPORTED = {".xlsb", ".ods", ".json", ".pkl", ".feather", ".7z", ".rar", ".tar"}
_TABLES = {".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".parquet", ".sav", ".zsav", ".sas7bdat"}
_TABLES |= {".xpt", ".rda", ".rdata", *_BY_SUFFIX}


def content_of(file: Path) -> tuple[str, bytes, str]:
    """The kind of the one table in a file, its bytes once unpacked, and a name for messages."""
    if not file.exists():
        siblings = os.listdir(file.parent) if file.parent.is_dir() else []
        raise TPWDError(f"There is no file {file}.{suggestion(file.name, siblings)}")
    if not file.is_file():
        raise TPWDError(f"{file} is a folder or a pipe. Give the path of a data file.")
    require_memory_to_read(file.stat().st_size, file.name)
    return _identified(file.read_bytes(), file.name, PurePath(file.name.lower()))


def _identified(content: bytes, name: str, path: PurePath) -> tuple[str, bytes, str]:
    """`path` is without the endings of what has been unpacked."""
    for magic, unpack in _COMPRESSIONS.items():
        if content.startswith(magic):
            with unpack(io.BytesIO(content)) as stream:
                require_memory_to_read(stream.seek(0, io.SEEK_END), name)
                stream.seek(0)
                inner = path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path
                return _identified(stream.read(), name, inner)
    for kind, signatures in _BY_FIRST_BYTES.items():
        if content.startswith(signatures):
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
        require_memory_to_read(sum(part.file_size for part in archive.infolist()), name)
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
