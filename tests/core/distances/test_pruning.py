import jax
import numpy as np
import pytest

from tests.core.distances.reference import PANELS, PRUNED, N
from tpwd_jax.core.distances.kernel import prepare, tile_distances

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", [name for name in PANELS if name not in ("tiny", "huge")])
def test_the_bound_holds_for_every_computed_gap(name, dtype):
    v = PANELS[name].astype(dtype)
    tables = jax.tree.map(np.asarray, prepare(v, v, "triad", PRUNED))
    points, slack, radii = tables.bound
    reach = np.linalg.norm(points[:, :, None] - points[:, None], axis=0) + slack[:, None] + slack
    assert np.all(np.diff(radii) <= 0)
    assert np.isfinite(reach).all()
    for row, radius in zip(tables.table, np.repeat(radii, PRUNED.step), strict=True):
        assert not np.any(np.abs(row[:, None] - row) > radius * reach)


_steps = jax.jit(lambda tables, tiles: tile_distances(tables, tiles, "triad", PRUNED)[1])


def _steps_taken(v):
    tables = prepare(v, v, "triad", PRUNED)
    return [int(_steps(tables, tiles)) for tiles in PRUNED.batches(PRUNED.tiles(N))]


@pytest.mark.parametrize("name", ["noise", "groups", "twins", "outliers", "rank one"])
def test_the_search_skips_witnesses(name):
    assert np.mean(_steps_taken(PANELS[name])) * PRUNED.step < 0.75 * N


def test_no_witness_on_a_sphere_is_skipped():
    assert np.min(_steps_taken(PANELS["sphere"])) * PRUNED.step >= N
