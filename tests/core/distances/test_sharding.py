import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.core.distances.reference import PANELS, TILED, N, T
from tests.core.distances.worker import batch_and_blocks
from tests.core.test_accelerators import check_lowering
from tpwd_jax.core.distances import condensed_distances
from tpwd_jax.core.distances.kernel import prepare
from tpwd_jax.core.distances.sharding import sharded_tiles
from tpwd_jax.device.sharding import row_of_devices
from tpwd_jax.linear import streamed
from tpwd_jax.linear.effects import Effects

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
        assert [worker.wait(timeout=600) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [dict(np.load(each[0])) for each in arguments]


@pytest.fixture(scope="module")
def on_one_device():
    v = PANELS["groups"]
    with jax.enable_x64(True):
        return condensed_distances(v, v / 2, "triad", _schedule=TILED), batch_and_blocks()[0]


def assert_equal_on(n_devices, saved, on_one_device):
    assert [saved["devices"], *saved["stacked_on"]] == [n_devices] * 3
    np.testing.assert_array_equal(saved["distances"], on_one_device[0])
    np.testing.assert_allclose(saved["slopes"], on_one_device[1], rtol=1e-10)


@pytest.mark.slow
def test_four_devices_equal_one(tmp_path, on_one_device):
    assert_equal_on(4, *run_workers([[tmp_path / "0.npz"]], devices_each=4), on_one_device)


@pytest.mark.slow
def test_two_processes_share_rounds_batches_and_blocks(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    both = run_workers([[tmp_path / f"{i}.npz", port, i] for i in (0, 1)], devices_each=1)
    for saved in both:
        assert_equal_on(2, saved, on_one_device)
    # One round is shared, and the first process's plot is not.
    assert [sorted(saved["sharers"]) for saved in both] == [[1, 2], [2]]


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


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_steps_on_blocks_lower_for_accelerators(platform):
    y, x, seen = np.ones((3, 8, 5), "f4"), np.ones((3, 8, 5, 2), "f4"), np.ones((3, 8, 5), bool)
    labels, beta, effects = np.zeros((3, 8), np.int32), np.ones(2, "f4"), Effects.GROUP_TIME_UNIT

    def steps(*data):
        whole = streamed.block_totals(*data, 4, effects)
        return (
            streamed._reduced(*data, whole, effects),
            streamed._residuals(*data, whole, beta, np.outer(beta, beta), effects),
        )

    exported = jax.export.export(jax.jit(jax.vmap(steps)), platforms=[platform])(y, x, seen, labels)
    check_lowering(exported.mlir_module())
