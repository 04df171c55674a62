import numpy as np
import pytest

from tests.cli.running import run, strict_json
from tpwd_jax.cli import device


@pytest.mark.slow
def test_the_cpu_agrees_and_a_device_that_rounds_its_products_does_not(monkeypatch):
    record = strict_json(run("device", "--units", 90, "--json").stdout)
    assert record["agrees"]
    assert [(check["quantity"], check["dtype"]) for check in record["checks"]] == [
        ("distances", "float64"),
        ("distances", "float32"),
        ("slope", "float32"),
        ("groups", "float32"),
    ]
    assert all(speed["seconds"] > 0 for speed in record["speeds"])

    exact = device.condensed_distances
    monkeypatch.setattr(
        device, "condensed_distances", lambda *given: exact(*given).astype(np.float16)
    )
    assert run("device", "--units", 90, code=3).stdout.count("FAILS") == 2


def test_without_a_cpu_the_remedy_is_named(monkeypatch):
    monkeypatch.setattr(device, "local_cpu", lambda: None)
    assert "JAX_PLATFORMS" in run("device", code=2).stderr
