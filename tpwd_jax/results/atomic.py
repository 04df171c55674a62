"""Writing a file so that it is never seen half-written."""

import os
import tempfile
from pathlib import Path

from tpwd_jax.errors import TPWDError


def write_atomically(file: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, even if the run is killed midway."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        # A folder, because a temporary file would keep its private mode after the move.
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=file.parent) as folder:
            partial = Path(folder, file.name)
            with partial.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(file)
    except OSError as error:
        raise TPWDError(
            f"Cannot write {file}: {error.strerror}. Choose a directory that you can write to."
        ) from error
