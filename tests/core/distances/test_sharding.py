import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.core.distances.reference import PANELS, TILED, N, T
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.core.distances.kernel import prepare
from tpwd_jax.core.distances.sharding import sharded_tiles
from tpwd_jax.device.sharding import row_of_devices

ROOT = Path(__file__).resolve().parents[3]


def run_workers(arguments, devices_each):
    """Start a worker for each list of arguments, and return what each saved."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices_each)}
    command = [sys.executable, "-m", "tests.core.distances.worker"]
    workers = [
        subprocess.Popen([*command, *map(str, each)], cwd=ROOT, env=environment)
        for each in arguments
    ]
    try:
        assert [worker.wait(timeout=120) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [dict(np.load(each[0])) for each in arguments]


@pytest.fixture
def on_one_device(x64):
    v = PANELS["groups"]
    return condensed_distances(v, v / 2, "triad", _schedule=TILED)


def test_four_devices_equal_one(tmp_path, on_one_device):
    [saved] = run_workers([[tmp_path / "0.npz"]], devices_each=4)
    assert saved["devices"] == 4
    np.testing.assert_array_equal(saved["distances"], on_one_device)


@pytest.mark.slow
def test_two_processes_share_a_fits_rounds_and_nothing_else(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    both = run_workers([[tmp_path / f"{i}.npz", port, i] for i in (0, 1)], devices_each=1)
    for saved in both:
        assert saved["devices"] == 2
        np.testing.assert_array_equal(saved["distances"], on_one_device)
    # One round is shared. The rehearsal, four halves and the first process's plot are not.
    assert [sorted(saved["sharers"]) for saved in both] == [[1] * 6 + [2], [1] * 5 + [2]]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("kind", ["triad", "triad_mean", "euclidean"])
def test_the_sharded_program_lowers_for_accelerators_in_float32(x64, kind, platform):
    mesh = jax.sharding.AbstractMesh((4,), ("devices",), row_of_devices().axis_types)
    batches = TILED.batches(TILED.tiles(N), count=12)

    @jax.jit
    def program(v):
        return sharded_tiles(prepare(v, v, N, kind, TILED), batches, kind, TILED, mesh, gather=True)

    v = jax.ShapeDtypeStruct((N, T), np.float32, sharding=jax.NamedSharding(mesh, jax.P()))
    exported = jax.export.export(program, platforms=[platform])(v)
    assert exported.nr_devices == 4
    assert "f64>" not in exported.mlir_module()
