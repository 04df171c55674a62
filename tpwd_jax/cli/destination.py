"""Where `--out` writes: checked before the work starts, and filled only once all is ready."""

import io
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from tpwd_jax.cli.console import note
from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.report.atomic import write_together

_FIGURE_DPI = 200
_NO_GLYPH = (
    "The plots' font lacks some characters of the names, which show as boxes. Set font.family in "
    "a matplotlibrc file to a font that has them."
)


class Destination:
    """The files `names` in `folder`. Creating it raises if they could not be written."""

    def __init__(
        self, folder: Path, names: Iterable[str], overwrite: bool, source: Path | None = None
    ) -> None:
        self._folder, self._names = Path(os.path.expanduser(folder)), tuple(names)
        self._overwrite, self._source = overwrite, source and Path(os.path.expanduser(source))
        self._check()

    def _check(self) -> None:
        folder = self._folder
        nearest = next(
            path for path in (folder, *folder.absolute().parents) if os.path.lexists(path)
        )
        if not nearest.is_dir():
            raise TPWDError(f"{nearest} is not a folder. Choose another place for --out.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise TPWDError(f"You may not write to {nearest}. Choose another place for --out.")
        taken = [folder / name for name in self._names if os.path.lexists(folder / name)]
        for file in taken:
            if not file.is_file():
                raise TPWDError(f"{file} is not an ordinary file. Choose another name for --out.")
            if self._source and self._source.exists() and file.samefile(self._source):
                raise TPWDError(f"--out would replace the input, {file}. Choose another folder.")
        if taken and not self._overwrite:
            raise TPWDError(
                f"--out would replace {first_few(taken, 3)}. Add --overwrite, or choose another "
                "place."
            )

    def write(self, contents: Mapping[str, str | bytes]) -> None:
        self._check()  # another run may have written there in the meantime
        write_together(self._folder, contents, self._names)
        names = ", ".join(contents)
        several = len(self._names) > 1
        note(f"Wrote to {self._folder}: {names}" if several else f"Wrote {self._folder / names}")


def png(plot: Callable[..., Any]) -> bytes:
    """What `plot(ax=...)` draws. Without pyplot, no window or display is ever involved."""
    from matplotlib.figure import Figure

    from tpwd_jax.report.canvas import FIGURE_INCHES

    figure, stream = Figure(figsize=FIGURE_INCHES, layout="constrained"), io.BytesIO()
    plot(ax=figure.add_subplot())
    with warnings.catch_warnings(record=True) as caught:
        figure.savefig(stream, format="png", dpi=_FIGURE_DPI)
    for warning in caught:  # matplotlib warns once for each character
        lacking = str(warning.message).startswith("Glyph ")
        warnings.warn(
            _NO_GLYPH if lacking else str(warning.message), warning.category, stacklevel=2
        )
    return stream.getvalue()
