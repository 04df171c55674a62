import os

import pytest

from tests.cli.running import spawn
from tpwd_jax import TPWDWarning
from tpwd_jax.device import disk_cache

# The real entry point, with a subcommand that compiles one small function.
SCRIPT = """
import click
from tpwd_jax.cli import demo, main

@click.command()
def square():
    import jax
    jax.monitoring.register_event_listener(lambda event, **_: print(event))
    jax.jit(lambda x: x * x)(2.0)

demo.demo = square
main(["demo"])
"""


@pytest.fixture
def base(tmp_path, monkeypatch):
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(disk_cache.VARIABLE, str(tmp_path))
    return tmp_path


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_damaged_entry_is_dropped(base):
    def events():
        out, errors = spawn("-c", SCRIPT, TPWD_CACHE_DIR=str(base)).communicate()
        assert errors == ""
        return out

    assert "cache_misses" in events()
    second = events()
    assert "cache_hits" in second
    assert "cache_misses" not in second
    (entry,) = (base / "compiled").iterdir()
    entry.write_bytes(entry.read_bytes()[:20])
    events()
    assert not entry.exists() or entry.stat().st_size > 20


def test_the_folder_is_private(base):
    assert disk_cache.cache_folder().stat().st_mode & 0o777 == 0o700


def test_the_default_is_in_the_users_cache_folder(base, monkeypatch):
    monkeypatch.delenv(disk_cache.VARIABLE)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(base))
    assert disk_cache.cache_folder().relative_to(base.resolve()).parts[-2:] == (
        "tpwd-jax",
        "compiled",
    )


@pytest.mark.parametrize("fault", ["mode", "parent", "owner"])
def test_a_folder_that_others_could_change_is_not_used(base, monkeypatch, fault):
    folder = disk_cache.cache_folder()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if fault == "mode" else base).chmod(0o777)
    with pytest.warns(TPWDWarning, match="other users"):
        assert disk_cache.cache_folder() is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (disk_cache.VARIABLE, "off"),
        ("JAX_COMPILATION_CACHE_DIR", "mine"),
        ("JAX_ENABLE_COMPILATION_CACHE", "false"),
    ],
)
def test_the_users_setting_wins(base, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert disk_cache.cache_folder() is None
    assert not list(base.iterdir())


def test_a_folder_that_cannot_be_made_is_no_error(base):
    (base / "compiled").write_text("a file")
    assert disk_cache.cache_folder() is None


def test_pruning_keeps_the_recent_entries_and_other_files(base):
    for age, name in enumerate(["new-cache", "mid-cache", "old-cache", "notes"]):
        (base / name).write_bytes(bytes(100))
        os.utime(base / name, (1000 - age, 1000 - age))
    disk_cache.prune(base, 250)
    assert sorted(file.name for file in base.iterdir()) == ["mid-cache", "new-cache", "notes"]
