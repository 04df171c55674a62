import jax
import numpy as np
import pytest

from tests.core.distances.reference import PANELS, PRUNED, N
from tpwd_jax.core.distances.kernel import prepare, tile_distances

pytestmark = pytest.mark.usefixtures("x64")
_prepared = jax.jit(lambda v: prepare(v, v, N, "triad", PRUNED))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", [name for name in PANELS if name not in ("tiny", "huge")])
def test_every_gap_is_within_its_bound_or_beaten_by_an_earlier_one(name, dtype):
    v = PANELS[name].astype(dtype)
    tables = jax.tree.map(np.asarray, _prepared(v))
    points, slack, radii = tables.bound
    reach = np.linalg.norm(points[:, :, None] - points[:, None], axis=0) + slack[:, None] + slack
    assert np.all(np.diff(radii) <= 0)
    assert np.isfinite(reach).all()
    best = np.zeros_like(reach)
    for row, radius in zip(tables.table, np.repeat(radii, PRUNED.step), strict=True):
        gaps = np.abs(row[:, None] - row)
        rounding = 16 * np.finfo(dtype).eps * np.nanmax(np.abs(row))
        assert not np.any(gaps > np.maximum(radius * reach, best + rounding))
        best = np.fmax(best, gaps)


_steps = jax.jit(lambda tables, tiles: tile_distances(tables, tiles, "triad", PRUNED)[1])


def _steps_taken(v):
    tables = _prepared(v)
    return [int(_steps(tables, tiles)) for tiles in PRUNED.batches(PRUNED.tiles(N))]


@pytest.mark.parametrize("name", ["noise", "groups", "twins", "outliers", "rank one"])
def test_the_search_skips_witnesses(name):
    assert np.mean(_steps_taken(PANELS[name])) * PRUNED.step < 0.75 * N


def test_no_witness_on_a_sphere_is_skipped():
    assert np.min(_steps_taken(PANELS["sphere"])) * PRUNED.step >= N
