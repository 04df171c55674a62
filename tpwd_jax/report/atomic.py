"""Writing files so that none is seen half-written, nor a new one beside old ones."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

from tpwd_jax.errors import TPWDError


def write_atomically(file: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, even if the run is killed midway."""
    write_together(file.parent, {file.name: content})


def write_together(
    folder: Path, contents: Mapping[str, str | bytes], replaced: Iterable[str] = ()
) -> None:
    """Files in place of those `replaced`. Whenever the run is killed, those left are of one run.

    All are written aside first, and the old ones are gone before a new one appears, but for
    the first, which is replaced.
    """
    # Made in the folder itself, to get its usual permissions. What tempfile makes is private, and
    # stays so after a move: a file everywhere, and on Windows also a file from a temporary folder.
    partials = {name: folder / f".partial-{secrets.token_hex(8)}" for name in contents}
    name = first = next(iter(contents))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for name, content in contents.items():
                with partials[name].open("xb") as stream:
                    stream.write(content.encode() if isinstance(content, str) else content)
                    stream.flush()
                    os.fsync(stream.fileno())
            for name in {*replaced, *contents} - {first}:
                (folder / name).unlink(missing_ok=True)
            for name, partial in partials.items():
                partial.replace(folder / name)
        finally:
            for partial in partials.values():
                partial.unlink(missing_ok=True)
    except OSError as error:
        raise TPWDError(
            f"Cannot write {folder / name}: {error.strerror}. Choose a directory that you can "
            "write to."
        ) from error
