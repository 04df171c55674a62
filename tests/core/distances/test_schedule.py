import pytest

from tpwd_jax.core.distances.schedule import plan


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("n_units", [3, 255, 256, 257, 1025, 2048, 10_000])
def test_batches_cover_the_upper_triangle_with_little_waste(n_units, on_cpu):
    schedule = plan(n_units, 7, on_cpu)
    blocks, tiles = schedule.blocks(n_units), schedule.tiles(n_units)
    batches = schedule.batches(tiles).reshape(-1, 2)
    assert (blocks - 1) * schedule.side < n_units <= blocks * schedule.side
    assert set(map(tuple, batches)) == {(i, j) for j in range(blocks) for i in range(j + 1)}
    assert len(batches) <= 1.15 * len(tiles)


def test_an_accelerator_gets_few_large_steps():
    schedule = plan(8192, 20, on_cpu=False)
    assert len(schedule.batches(schedule.tiles(8192))) * 8192 / schedule.step < 500


@pytest.mark.parametrize("on_cpu", [True, False])
def test_every_device_gets_a_batch(on_cpu):
    schedule = plan(4096, 20, on_cpu, n_devices=4)
    assert len(schedule.batches(schedule.tiles(4096))) >= 4
