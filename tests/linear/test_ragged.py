"""Unit effects on a panel with holes, against regressions on dummies."""

import math
import re
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from tpwd_jax.core.clustering import agglomerate, cut
from tpwd_jax.core.paths import sweep
from tpwd_jax.linear.effects import Effects
from tpwd_jax.linear.ragged import solve_information
from tpwd_jax.linear.regression import regress_given_groups

pytestmark = pytest.mark.usefixtures("x64")
UNIT = Effects.GROUP_TIME_UNIT
N, T = 70, 6  # more units than a chunk holds


def by_dummies(y, x, seen, groups):
    unit, period = np.nonzero(seen)
    dummies = np.eye(N * T)[groups[unit] * T + period]
    design = np.hstack([x[seen], dummies[:, dummies.any(0)], np.eye(N)[unit]])
    fitted = np.linalg.lstsq(design, y[seen])[0]
    return fitted[0], np.sum((y[seen] - design @ fitted) ** 2)


def masks():
    rng, periods = np.random.default_rng(0), np.arange(T)
    first = rng.integers(T - 1, size=(N, 1))
    return {
        "one hole": np.arange(N * T).reshape(N, T) != 100,
        "rotating": (periods >= first) & (periods < first + 2),
        "two eras": (periods < 3) == (first < 2),
    }


@pytest.mark.parametrize("name", masks())
def test_cuts_and_projections_equal_the_dummy_regression(name):
    rng, seen = np.random.default_rng(1), masks()[name]
    y, x = rng.normal(size=(N, T)) * seen, rng.normal(size=(N, T, 1)) * seen[..., None]
    tree = agglomerate(pdist(rng.normal(size=(N, 2))), "average")
    cuts = jax.jit(sweep, static_argnums=4)(y, x, seen, tree, UNIT)
    regress = jax.jit(partial(regress_given_groups, max_groups=16, effects=UNIT))
    for n_groups in (1, 2, 5, 12):
        groups = cut(tree, n_groups)
        expected = by_dummies(y, x, seen, groups)
        fit = regress(y, x, seen, groups)
        assert_allclose([fit.beta[0], fit.ssr], expected, rtol=1e-9)
        assert_allclose([cuts.beta[N - n_groups, 0], cuts.ssr[N - n_groups]], expected, rtol=1e-9)


def test_periods_that_no_unit_joins_get_the_pseudo_inverse():
    seen = np.array([[1, 0, 0, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0, 0]], float)
    matrix = sum(np.diag(row) - np.outer(row, row) / row.sum() for row in seen)
    assert_allclose(
        jax.jit(solve_information)(matrix, np.eye(7)), np.linalg.pinv(matrix), atol=1e-12
    )


def test_memory_follows_the_panel_and_not_a_matrix_a_group():
    n_units, n_periods = 512, 200
    y, labels = np.zeros((n_units, n_periods)), np.zeros(n_units, np.int32)
    tree = agglomerate(np.ones(n_units * (n_units - 1) // 2), "average")
    for step, last in [(partial(regress_given_groups, max_groups=n_units), labels), (sweep, tree)]:
        lowered = jax.jit(partial(step, effects=UNIT)).lower(y, y[..., None], y > 0, last)
        shapes = set(re.findall(r"tensor<([\dx]+)x[a-z]", lowered.as_text()))
        assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= 4 * y.size
