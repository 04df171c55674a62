import pytest

from tpwd_jax.device import memory


@pytest.mark.parametrize(
    ("membership", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_limit_on_an_enclosing_group_counts(tmp_path, monkeypatch, membership, folder, files):
    limit, use, cache = files
    job = tmp_path / folder
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("1000\n")
    (job / use).write_text("700\n")
    (job / "memory.stat").write_text(f"anon 650\n{cache} 50\n")
    (tmp_path / "own").write_text(f"{membership}\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes() == 350
    (tmp_path / "own").unlink()
    assert memory.available_bytes() > 10**6
