"""What a file holds, by its first bytes more than by its name, inside any compression or zip."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from tpwd_jax.errors import TPWDError, first_few, suggestion

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_ASSUMED_COMPRESSION = 4
_BY_FIRST_BYTES = {
    "Parquet": (b"PAR1",),
    "Stata": (b"<stata_dta>",),
    "SPSS": (b"$FL2", b"$FL3"),
    "SAS": (bytes(12) + b"\xc2\xea\x81\x60",),
    "SAS transport": (b"HEADER RECORD*******LIB",),
    "R": (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"),
}
_BY_SUFFIX = {".dta": "Stata", ".por": "SPSS portable", ".rds": "R"}  # some have no signature
_NOT_SUPPORTED = {
    ".xls": "an Excel 97-2003 workbook",
    ".xlsb": "a binary Excel workbook",
    ".ods": "an OpenDocument spreadsheet",
    ".json": "JSON",
    ".pkl": "a pickle",
    ".feather": "a Feather file",
    ".7z": "a 7-Zip archive",
    ".rar": "a RAR archive",
    ".tar": "a tar archive",
}
_TABLES = {".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".parquet", ".sav", ".zsav", ".sas7bdat"}
_TABLES |= {".xpt", ".rda", ".rdata", *_BY_SUFFIX}


class Content(NamedTuple):
    """The bytes of one table."""

    name: str
    opener: Opener
    size: int  # once unpacked
    kind: str = "text"
    is_packed: bool = False

    def seekable(self) -> AbstractContextManager[IO[bytes]]:
        """For a reader that jumps about, which in packed bytes would unpack them each time."""
        if not self.is_packed:
            return self.opener()
        with self.opener() as stream:
            return io.BytesIO(stream.read())


def content_of(file: Path) -> Content:
    if not file.exists():
        siblings = os.listdir(file.parent) if file.parent.is_dir() else []
        raise TPWDError(f"There is no file {file}.{suggestion(file.name, siblings)}")
    if not file.is_file():
        raise TPWDError(f"{file} is a folder or a pipe. Give the path of a data file.")
    return _identified(Content(file.name, lambda: file.open("rb"), file.stat().st_size), file.name)


def _identified(content: Content, inner_name: str) -> Content:
    """`inner_name` is the name without the endings of what has been unpacked."""
    with content.opener() as stream:
        head = stream.read(32)
    path = PurePath(inner_name.lower())
    for magic, unpack in _COMPRESSIONS.items():
        if head.startswith(magic):
            opener = partial(_unpacked, content.opener, unpack)
            inner = Content(content.name, opener, content.size * _ASSUMED_COMPRESSION, "text", True)
            is_added = path.suffix in (".gz", ".bz2", ".xz")
            return _identified(inner, path.stem if is_added else inner_name)
    for kind, signatures in _BY_FIRST_BYTES.items():
        if head.startswith(signatures):
            return content._replace(kind=kind)
    is_zip, is_office = head.startswith(b"PK\x03\x04"), head.startswith(b"\xd0\xcf\x11\xe0")
    if is_zip:
        with content.opener() as stream, zipfile.ZipFile(stream) as archive:
            sizes = {part.filename: part.file_size for part in archive.infolist()}
        if "xl/workbook.xml" in sizes:
            return content._replace(kind="Excel", size=sum(sizes.values()))
    # Many programs export plain text under the name .xls.
    if is_office or (path.suffix in _NOT_SUPPORTED and path.suffix != ".xls"):
        what = _NOT_SUPPORTED.get(path.suffix, "an old or encrypted Office file")
        raise TPWDError(
            f"{content.name} is {what}, which is not supported. Unpack it, or save it as CSV, "
            "Stata (.dta), Excel (.xlsx, with no password) or Parquet."
        )
    if is_zip:
        member = _only_table(list(sizes), content.name)
        opener = partial(_member, content.opener, member)
        inner = Content(f"{member} in {content.name}", opener, sizes[member], "text", True)
        return _identified(inner, member)
    return content._replace(kind=_BY_SUFFIX.get(path.suffix, "text"))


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


@contextmanager
def _unpacked(opener: Opener, unpack: Callable[..., Any]) -> Iterator[IO[bytes]]:
    with opener() as packed, unpack(packed, "rb") as stream:
        yield stream


@contextmanager
def _member(opener: Opener, member: str) -> Iterator[IO[bytes]]:
    with opener() as packed, zipfile.ZipFile(packed) as archive, archive.open(member) as stream:
        yield stream
