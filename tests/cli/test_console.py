import signal

import pytest

from tests.cli.running import run, spawn
from tpwd_jax import TPWDError
from tpwd_jax.cli.console import in_flags
from tpwd_jax.montecarlo import designs

LARGE = ("-m", "tpwd_jax", "simulate", "--units", "500")


def failing_with(monkeypatch, error):
    def fail(*arguments, **keywords):
        raise error

    monkeypatch.setattr(designs, "simulate", fail)


@pytest.mark.parametrize("command", [(), ("fit",)])
def test_help_loads_nothing_heavy(command):
    out, imports = spawn("-X", "importtime", "-m", "tpwd_jax", *command, "--help").communicate()
    assert out.startswith("Usage: tpwd")
    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "click" in loaded
    assert not loaded & {"jax", "numpy", "pandas", "scipy", "matplotlib"}


def test_a_misspelt_command_gets_the_nearest():
    assert "Did you mean 'replicate'" in run("replicat", code=2).stderr


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (TPWDError("Unit a\x1b[2J. Try refine=True."), 2, "Error: Unit a\\x1b[2J. Try --refine.\n"),
        (PermissionError(13, "Denied", "a.csv"), 2, "Error: Denied: a.csv\n"),
        (MemoryError(), 2, "Error: Out of memory"),
        (KeyboardInterrupt(), 130, "\nInterrupted.\n"),
    ],
)
def test_failures_are_one_plain_message(monkeypatch, error, code, message):
    failing_with(monkeypatch, error)
    assert run("simulate", code=code).stderr.startswith(message)


def test_a_fault_of_the_program_keeps_its_traceback(monkeypatch):
    failing_with(monkeypatch, ZeroDivisionError())
    with pytest.raises(ZeroDivisionError):
        run("simulate")


def test_advice_is_given_in_flags():
    advice = "Use tuning=\"auto\", n_groups=3 or subsample=None, not the column 'seed=1'."
    assert in_flags(advice) == (
        "Use --tuning auto, --n-groups 3 or --subsample none, not the column 'seed=1'."
    )


def test_a_closed_pipe_is_quiet():
    with spawn(*LARGE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 141)


def test_ctrl_c_ends_with_130():
    # A test run in the background inherits an ignored SIGINT.
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from tpwd_jax.cli import main; main()"
    )
    with spawn("-c", script, *LARGE[2:]) as process:
        process.stdout.readline()  # it now waits for room in the pipe
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1].strip(), process.returncode) == ("Interrupted.", 130)
