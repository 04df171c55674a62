import os

import pytest

from tpwd_jax.errors import TPWDError
from tpwd_jax.report.atomic import write_atomically, write_together


def test_a_file_is_made_in_its_own_folder_with_the_usual_permissions(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda _: seen.extend(p.is_file() for p in tmp_path.iterdir()))
    write_atomically(tmp_path / "a", "text")
    assert seen == [True]  # on Windows, a file inherits from the folder in which it is made
    (tmp_path / "b").write_text("text")
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "b").stat().st_mode


def test_a_failed_write_leaves_nothing_behind(tmp_path):
    (tmp_path / "folder").mkdir()
    with pytest.raises(TPWDError, match="Cannot write"):
        write_atomically(tmp_path / "folder", "text")
    assert [path.name for path in tmp_path.iterdir()] == ["folder"]


def test_files_of_two_runs_are_never_side_by_side(tmp_path, monkeypatch):
    write_together(tmp_path, dict.fromkeys("abc", "old"))
    states = []

    def watched(step):
        def run(*arguments, **options):
            step(*arguments, **options)
            states.append({path.read_text() for path in tmp_path.glob("[abc]")})

        return run

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    write_together(tmp_path, dict.fromkeys("ab", "new"), "abc")
    assert {*map(frozenset, states)} == {frozenset(["old"]), frozenset(["new"])}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
