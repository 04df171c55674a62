import pytest

from tpwd_jax.montecarlo import simulate


@pytest.fixture(scope="session")
def draw():
    """The shape of the democracy panel, so that all these tests share their compiled code."""
    return simulate(90, 7, 3, seed=1, slope=[1.0, -0.5])


@pytest.fixture(scope="session")
def gappy():
    return simulate(90, 7, 3, seed=2, slope=[1.0, -0.5], missing=0.1, noise=0.2)
