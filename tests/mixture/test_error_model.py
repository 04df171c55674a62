import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_t

from tpwd_jax.mixture.error_model import ErrorModel, Metric, log_density
from tpwd_jax.mixture.membership import fit_error_model

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("free_level", [False, True])
def test_density_is_a_student_t_with_ar1_runs(free_level):
    rng = np.random.default_rng(0)
    seen = np.array([1, 1, 1, 0, 1, 1, 0, 1], bool)
    v, paths = rng.normal(size=8) * seen, rng.normal(size=(3, 8))
    noise = ErrorModel(np.float64(0.7), np.float64(0.4), np.int32(2))

    @jax.jit
    def density(v):
        metric = Metric(seen.astype(float), noise.correlation, free_level)
        return log_density(metric.distances(v, paths), metric, noise)

    period, run = np.flatnonzero(seen), np.cumsum(~seen)[seen]
    shape = 0.7 / (1 - 0.4**2) * 0.4 ** np.abs(period[:, None] - period) * (run[:, None] == run)
    contrasts = null_space(np.ones((1, 6))) if free_level else np.eye(6)
    student = multivariate_t(shape=contrasts.T @ shape @ contrasts, df=float(noise.df))
    # Orthonormal contrasts differ from a profiled level by a constant of the unit alone.
    expected = student.logpdf((v - paths)[:, seen] @ contrasts) - free_level * np.log(6) / 2
    assert_allclose(density(v), expected, rtol=1e-12)


def test_the_law_is_recovered_from_residuals():
    lags = np.abs(np.arange(10)[:, None] - np.arange(10))
    errors = multivariate_t(shape=2 * 0.5**lags / 0.75, df=6, seed=0).rvs(3000)
    noise = jax.jit(fit_error_model, static_argnums=3)(errors, None, np.full(3000, 3000.0), False)
    assert float(noise.df) == 6
    assert float(noise.correlation) == pytest.approx(0.5, abs=0.02)
    assert float(noise.variance) == pytest.approx(2, rel=0.05)
