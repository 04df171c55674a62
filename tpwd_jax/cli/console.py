"""What reaches the terminal: results on stdout; warnings and failures, plainly, on stderr."""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import click

from tpwd_jax.device.interrupts import keeping_interrupts
from tpwd_jax.errors import TPWDError, TPWDWarning
from tpwd_jax.options import CHECKS
from tpwd_jax.report.text import printable

BAD_INPUT = 2
DISAGREES = 3
INTERRUPTED = 130  # 128 + SIGINT, as shells report it
CLOSED_PIPE = 141  # 128 + SIGPIPE
_SHOWN = "tpwd.shown"
_KEYWORD = re.compile(
    rf"(?<![\w'`])({'|'.join(CHECKS)})"
    r"""=(?:"([\w+]+)"|'([\w+]+)'|(True|None|\d+)\b)"""
)


def say(text: object, err: bool = False) -> None:
    """Print, spelling out the characters that the stream's encoding lacks."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    click.echo(str(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def harmless(text: str) -> str:
    """Lines that may quote users' text, with its control characters spelt out."""
    return "\n".join(map(printable, text.split("\n")))


def note(message: str) -> None:
    say(harmless(message), err=True)


def in_flags(message: str) -> str:
    """The library's advice in the command's words: `--refine` for `refine=True`."""

    def flag(found: re.Match[str]) -> str:
        value = (found[2] or found[3] or found[4]).lower()
        return f"--{found[1].replace('_', '-')}" + ("" if value == "true" else f" {value}")

    return _KEYWORD.sub(flag, message).replace("threshold_path()", "the threshold path (tpwd path)")


def already_shown(messages: Iterable[str]) -> None:
    """Keep off stderr the warnings that the output on stdout holds."""
    click.get_current_context().meta[_SHOWN].update(map(in_flags, messages))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, after the output, without its file and line."""
    shown = click.get_current_context().meta.setdefault(_SHOWN, set())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TPWDWarning)
        try:
            yield
        finally:
            for message in dict.fromkeys(in_flags(str(warning.message)) for warning in caught):
                if message not in shown:
                    note(f"Warning: {message}")


@contextmanager
def plain_failures() -> Iterator[None]:
    """Turn what is no fault of the program into one message and an exit code."""
    try:
        with keeping_interrupts():
            yield
    except BaseException as error:
        if (code := _report(error)) is None:
            raise
        raise click.exceptions.Exit(code) from None


def _report(error: BaseException) -> int | None:
    """Say what went wrong and return the exit code, or None if this calls for a traceback."""
    if _is_interrupt(error):
        note("\nInterrupted.")
        return INTERRUPTED
    if isinstance(error, OSError):
        _abandon_stdout()
    if isinstance(error, BrokenPipeError):
        return CLOSED_PIPE
    if isinstance(error, TPWDError):
        note(f"Error: {in_flags(str(error))}")
    elif isinstance(error, OSError):
        place = f": {error.filename}" if error.filename else ""
        note(f"Error: {error.strerror or error}{place}")
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        note("Error: Out of memory. Use fewer units, or a smaller --subsample.")
    else:
        return None
    return BAD_INPUT


def _is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C during an import can surface as another exception, with the interrupt as its cause."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


def _abandon_stdout() -> None:
    """If stdout is what failed, Python would fail on it again, loudly, as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
