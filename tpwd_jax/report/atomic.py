"""Writing a file so that it is never seen half-written."""

import os
import secrets
from pathlib import Path

from tpwd_jax.errors import TPWDError


def write_atomically(file: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, even if the run is killed midway."""
    # Made in the folder itself, to get its usual permissions. What tempfile makes is private, and
    # stays so after a move: a file everywhere, and on Windows also a file from a temporary folder.
    partial = file.parent / f".partial-{secrets.token_hex(8)}"
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise TPWDError(
            f"Cannot write {file}: {error.strerror}. Choose a directory that you can write to."
        ) from error
