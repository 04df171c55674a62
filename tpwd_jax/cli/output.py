"""Where a command's result goes. `--out` is checked before the work, and filled only after it."""

import io
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from tpwd_jax.cli import console
from tpwd_jax.errors import TPWDError, first_few
from tpwd_jax.options import BaseOptions
from tpwd_jax.report.atomic import write_together

_FIGURE_DPI = 200
_NO_GLYPH = (
    "The plots' font lacks some characters of the names, which show as boxes. Set font.family in "
    "a matplotlibrc file to a font that has them."
)
_READING = ("encoding", "delimiter", "decimal", "header_row", "sheet")
Files = dict[str, str | bytes]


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
        nearest = next(filter(os.path.lexists, (folder, *folder.absolute().parents)))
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
                f"--out would replace {first_few(taken, 3)}. To do so, add --overwrite."
            )

    def write(self, contents: Mapping[str, str | bytes]) -> None:
        self._check()  # another run may have written there in the meantime
        write_together(self._folder, contents, self._names)
        console.note(f"Wrote to {self._folder}: {', '.join(contents)}")


class Request:
    """A command on a file. `arguments` has the table, and the `settings` that the library takes."""

    def __init__(self, settings: dict, options: type[BaseOptions], files: Iterable[str]) -> None:
        from tpwd_jax.reading import read_table

        file, out, self._as_json = map(settings.pop, ("file", "out", "as_json"))
        overwrite = settings.pop("overwrite")
        self._destination = out and Destination(out, files, overwrite, file)
        options.among(settings)  # a bad option should not wait for a large file
        self.data = read_table(file, **{name: settings.pop(name) for name in _READING})
        marks = [mark for text in settings["na_values"] for mark in (text, *text.split(","))]
        self.arguments: dict[str, Any] = settings | {"data": self.data, "na_values": marks or None}

    def answer(
        self,
        text: Callable[[], object],
        record: Callable[[], str],
        files: Callable[[], Files],
        warnings_in_text: Iterable[str] = (),
    ) -> None:
        """Make what the flags ask for: the `text` or the JSON `record`, and the `files`."""
        if self._destination:  # first: a reader that closes the pipe early must not cost them
            self._destination.write(files())
        console.say(record() if self._as_json else text())
        console.already_shown(() if self._as_json else warnings_in_text)


def png(plot: Callable[..., Any]) -> bytes:
    """What `plot(ax=...)` draws. Without pyplot, no window or display is ever involved."""
    from matplotlib.figure import Figure

    from tpwd_jax.report.canvas import FIGURE_INCHES

    figure, stream = Figure(figsize=FIGURE_INCHES, layout="constrained"), io.BytesIO()
    plot(ax=figure.add_subplot())
    with warnings.catch_warnings(record=True) as caught:
        figure.savefig(stream, format="png", dpi=_FIGURE_DPI)
    for warning in caught:  # matplotlib warns once for each character
        message = _NO_GLYPH if str(warning.message).startswith("Glyph ") else str(warning.message)
        warnings.warn(message, warning.category, stacklevel=2)
    return stream.getvalue()
