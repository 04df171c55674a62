from functools import partial

import jax
import numpy as np
import pytest

from tests.core.distances.reference import (
    PANELS,
    PRUNED,
    ROUTES,
    TILED,
    N,
    assert_close,
    naive_distances,
    upper,
)
from tpwd_jax.core.distances import condensed, condensed_distances, peak_bytes
from tpwd_jax.core.distances.kernel import prepare
from tpwd_jax.core.distances.schedule import plan
from tpwd_jax.core.distances.sharding import sharded_tiles
from tpwd_jax.device.buckets import bucket
from tpwd_jax.device.sharding import row_of_devices

pytestmark = pytest.mark.usefixtures("x64")
every_route = pytest.mark.parametrize("schedule", ROUTES.values(), ids=ROUTES)


@every_route
@pytest.mark.parametrize("name", PANELS)
def test_triad_distances_match_the_definition(name, schedule):
    v = PANELS[name]
    found = condensed_distances(v, v, "triad", _schedule=schedule)
    assert_close(found, upper(naive_distances(v)))
    identical = upper((v[:, None] == v[None]).all(axis=2))
    np.testing.assert_array_equal(found == 0, identical)


@every_route
@pytest.mark.parametrize("name", ["groups", "outliers", "rank one"])
def test_witnesses_may_differ_from_the_units(name, schedule):
    v = PANELS[name]
    witnesses = v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 2)
    found = condensed_distances(v, witnesses, "triad", _schedule=schedule)
    # Pair by pair: an outlier's large distances must not excuse errors in the small ones.
    np.testing.assert_allclose(found, upper(naive_distances(v, witnesses)), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("schedule", [None, PRUNED], ids=["planned", "small tiles"])
@pytest.mark.parametrize("kind", ["triad_mean", "euclidean"])
def test_the_other_distances_match_their_definitions(kind, schedule):
    v, witnesses = PANELS["twins"] + 5, PANELS["groups"]
    found = condensed_distances(v, witnesses, kind, _schedule=schedule)
    expected = upper(naive_distances(v, witnesses, kind))
    assert_close(found, expected)
    np.testing.assert_array_equal(found == 0, expected == 0)


@pytest.mark.parametrize("kind", ["triad", "triad_mean"])
@pytest.mark.parametrize("sizes", [(128, 97), (N, 193)], ids=["one tile", "tiled"])
def test_a_nearby_size_is_right_and_compiles_nothing(sizes, kind, caplog):
    first, second = (PANELS["groups"][:size] + 3 for size in sizes)
    condensed_distances(first, first, kind)
    with jax.log_compiles():
        found = condensed_distances(second, second, kind)
    assert not caplog.records
    assert_close(found, upper(naive_distances(second, kind=kind)))


@every_route
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_value_that_is_or_becomes_non_finite_gives_nan(bad, schedule):
    clean = PANELS["noise"]
    spoilt = clean.copy()
    spoilt[150, 2] = bad
    for v, witnesses in [(spoilt, clean), (clean, spoilt)]:
        assert np.isnan(condensed_distances(v, witnesses, "triad", _schedule=schedule)).all()


@pytest.mark.parametrize("name", ["large mean", "outliers", "nearly rank one", "twins"])
@pytest.mark.parametrize("scale", [1e-15, 1, 1e10])
def test_float32_keeps_its_digits(name, scale):
    v = (scale * PANELS[name]).astype(np.float32)
    found = condensed_distances(v, v, "triad", _schedule=PRUNED)
    assert found.dtype == np.float64
    assert_close(found, upper(naive_distances(v)), tolerance=2e-6)


def test_progress_comes_in_parts_that_sum_to_one_and_can_stop_the_work(monkeypatch):
    v, shares = PANELS["noise"], []
    condensed_distances(v, v, "triad", shares.append)
    assert shares == [1.0]

    monkeypatch.setattr(condensed, "_CALL_WORK", 5 * TILED.batch * TILED.side**2 * N)
    shares.clear()
    found = condensed_distances(v, v, "triad", shares.append, _schedule=TILED)
    assert len(shares) > 2
    assert sum(shares) == pytest.approx(1)
    assert_close(found, upper(naive_distances(v)))

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        condensed_distances(v, v, "triad", interrupt, _schedule=TILED)


def test_peak_bytes_covers_the_compiled_programs_within_three_n_squared():
    n_units = 10_000
    v = np.zeros((bucket(n_units), 7))
    schedule = plan(*v.shape, on_cpu=True, screen=True)
    preparing = jax.jit(lambda v: prepare(v, v, n_units, "triad", schedule)).lower(v)
    batches = np.zeros((condensed._batches_per_call(len(v), schedule), schedule.batch, 2), np.int32)
    deal = partial(
        sharded_tiles, kind="triad", schedule=schedule, mesh=row_of_devices(), gather=True
    )
    dealing = jax.jit(deal).lower(preparing.out_info, batches)
    used = 8 * n_units * (n_units - 1) // 2
    for program in (preparing, dealing):
        memory = program.compile().memory_analysis()
        used += memory.temp_size_in_bytes + memory.output_size_in_bytes
    assert used < peak_bytes(n_units, "float64") < 2.25 * 8 * n_units**2
    assert peak_bytes(n_units, "float32") < 3 * 4 * n_units**2
