import os
import sys
from types import SimpleNamespace

import pytest

from tests.cli.running import spawn
from tpwd_jax.device import disk_cache

# The real entry point, with a subcommand that compiles one small function.
SCRIPT = """
import click
from tpwd_jax.cli import main

@click.command()
def square():
    import jax
    jax.monitoring.register_event_listener(lambda event, **_: print(event))
    jax.jit(lambda x: x * x)(2.0)

main.add_command(square, "demo")
main(["demo"])
"""


@pytest.fixture
def folder_under(monkeypatch):
    """The folder that the command gives JAX in an environment; None if it sets none."""
    monkeypatch.setattr(disk_cache, "sys", SimpleNamespace(modules={}, platform=sys.platform))

    def chosen(**environment):
        monkeypatch.setattr(os, "environ", {key: str(value) for key, value in environment.items()})
        disk_cache.use_compilation_cache()
        return os.environ.get("JAX_COMPILATION_CACHE_DIR")

    return chosen


@pytest.mark.slow
def test_a_second_run_compiles_nothing(tmp_path):
    first, second = (spawn("-c", SCRIPT, TPWD_CACHE_DIR=str(tmp_path)).communicate() for _ in "12")
    assert (first[1], second[1]) == ("", "")
    assert "cache_misses" in first[0]
    assert "cache_hits" in second[0]
    assert "cache_misses" not in second[0]


def test_the_folder_is_the_users_alone_or_is_not_used(tmp_path, folder_under):
    folder = tmp_path / "tpwd-jax" / "programs"
    assert folder_under(XDG_CACHE_HOME=tmp_path) == str(folder)
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert folder_under(XDG_CACHE_HOME=tmp_path) is None


def test_the_users_setting_wins(tmp_path, folder_under):
    assert folder_under(TPWD_CACHE_DIR="off") is None
    assert folder_under(TPWD_CACHE_DIR=tmp_path, JAX_COMPILATION_CACHE_DIR="mine") == "mine"
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path, folder_under):
    (tmp_path / "programs").write_text("a file")
    assert folder_under(TPWD_CACHE_DIR=tmp_path) is None
