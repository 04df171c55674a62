import jax.numpy as jnp
import numpy as np
import pytest

from tpwd_jax.linear.covariance import covariance_of


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_clusters_count_wherever_the_influences_are(as_array):
    influence = as_array([[1.0], [2.0], [-3.0]])
    assert covariance_of(influence) == 1 + 4 + 9
    assert covariance_of(influence, np.array([0, 0, 1])) == 9 + 9
