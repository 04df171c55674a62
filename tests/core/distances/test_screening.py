import jax
import numpy as np
import pytest

from tests.core.distances.reference import PANELS, SCREENED, N, assert_close, naive_distances, upper
from tpwd_jax.core.distances import condensed_distances, screening
from tpwd_jax.core.distances.kernel import prepare

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-9])
def test_witnesses_that_the_levels_cannot_tell_apart_are_told_apart(gap):
    rng = np.random.default_rng(0)
    v = PANELS["noise"]
    witnesses = v[rng.integers(N // 2, size=N)] + gap * rng.normal(size=v.shape)
    found = condensed_distances(v, witnesses, "triad", _schedule=SCREENED)
    assert_close(found, upper(naive_distances(v, witnesses)), tolerance=1e-14)


@jax.jit
def _share_tied(v):
    place = prepare(v, v, N, "triad", SCREENED).screen, np.array([[1, 3], [2, 7]]), SCREENED
    lead = screening.advance(
        *place, screening.own_steps(*place), np.int32(0), -(-N // SCREENED.step)
    )
    return (lead.step < 0).mean()


def test_the_levels_settle_nearly_every_pair():
    assert _share_tied(PANELS["groups"]) < 0.03
