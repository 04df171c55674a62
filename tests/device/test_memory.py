import pytest

from tpwd_jax import TPWDError
from tpwd_jax.device import memory
from tpwd_jax.reading.limits import require_memory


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
    (job / "memory.stat").write_text(f"anon 550\n{cache} 50\n{cache.replace('in', '')} 100\n")
    (tmp_path / "own").write_text(f"{membership}\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes() == 450
    (tmp_path / "own").unlink()
    assert memory.available_bytes() > 10**6


@pytest.mark.parametrize(
    ("text", "size"), [("16GiB", 2**34), ("1.5 g", 3 * 2**29), ("500MB", 5e8), ("9T", 9 * 2**40)]
)
def test_the_variable_replaces_what_the_system_says(monkeypatch, text, size):
    monkeypatch.setenv("TPWD_AVAILABLE_MEMORY", text)
    assert memory.available_bytes() == size
    require_memory(size, "Reading", "")
    with pytest.raises(TPWDError, match="TPWD_AVAILABLE_MEMORY"):
        require_memory(size + 1, "Reading", "")


@pytest.mark.parametrize("text", ["16", "-1G", "plenty"])
def test_a_variable_that_is_no_size_is_refused(monkeypatch, text):
    monkeypatch.setenv("TPWD_AVAILABLE_MEMORY", text)
    with pytest.raises(TPWDError, match="size with its unit"):
        memory.available_bytes()
