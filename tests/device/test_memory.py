import pytest

from tpwd_jax import TPWDError
from tpwd_jax.device import memory
from tpwd_jax.reading.limits import require_memory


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
