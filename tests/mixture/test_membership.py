import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import multivariate_t

import tpwd_jax as tpwd
from tests import points
from tests.warned import may_warn

DRAWN = tpwd.simulate(90, 7, 3)


def test_probabilities_follow_bayes_rule(x64):
    result = points.fit_arrays(DRAWN.y, DRAWN.x, projection="ols")
    noise, v = result._solution.noise, DRAWN.y - DRAWN.x @ result.params.to_numpy()
    shape = (
        toeplitz(noise.correlation ** np.arange(7)) * noise.variance / (1 - noise.correlation**2)
    )
    student = multivariate_t(shape=shape, df=float(noise.df))
    densities = [student.pdf(v - path) for path in result.group_effects.to_numpy()]
    joint = np.bincount(result.groups) * np.transpose(densities)
    assert_allclose(result.group_probabilities, joint / joint.sum(1, keepdims=True), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"subsample": 70}], ids=str)
@may_warn("Refinement merges")
def test_probabilities_are_those_behind_the_diagnostics(options):
    result = points.fit_arrays(DRAWN.y, DRAWN.x, **options)
    chances = result.group_probabilities
    assert chances.index.equals(result.groups.index)
    assert chances.columns.equals(result.group_effects.index)
    assert_allclose(chances.sum(axis=1), 1)
    own = chances.to_numpy()[np.arange(90), result.groups]
    assert 1 - own.mean() == pytest.approx(result.diagnostics.misclassified_share)
