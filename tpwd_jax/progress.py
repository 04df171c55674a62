"""One progress bar for all long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextmanager
def progress_bar(label: str, show: bool | str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar on stderr by a fraction of the work.

    With `show="auto"` the bar appears only at a terminal or in a notebook, and only once the work
    has lasted a while.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show == "auto" else show):
        yield lambda fraction: None
        return
    from tqdm import tqdm

    delay = _DELAY_SECONDS if show == "auto" else 0
    with tqdm(total=1.0, desc=label, bar_format=_FORMAT, delay=delay, leave=False) as bar:
        yield lambda fraction: bar.update(min(fraction, 1.0 - bar.n))
