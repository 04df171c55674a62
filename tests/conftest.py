import gc
import os
from pathlib import Path
from unittest.mock import patch

import jax
import pytest
from hypothesis import settings

from tpwd_jax.device import compiling
from tpwd_jax.device.compiler_options import OPTIONS, Effort
from tpwd_jax.inference import splitting

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

os.environ["TPWD_CACHE_DIR"] = "off"  # commands under test must not write to the user's home

# The tests' arrays are small, so their time goes into tracing and compiling. Other processes, as in
# `test_as_users_run.py`, have none of these settings.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
OPTIONS[Effort.BRISK] = OPTIONS[Effort.HASTY]
compiling.MOST_PROGRAMS = 300
gc.set_threshold(100_000)
if jax.__version_info__ < (0, 11):  # later versions abort at this flag
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
    with patch.dict(os.environ, XLA_FLAGS=flags):
        jax.devices()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def _shared_file(name):
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the project; put it in ../shared/data to run this test")
    return path


@pytest.fixture(scope="session")
def democracy_csv():
    return _shared_file("democracy.csv")


@pytest.fixture(scope="session")
def five_year_dta():
    return _shared_file("5yearpanel.dta")


@pytest.fixture(scope="session")
def savings_csv():
    return _shared_file("savings.csv")


@pytest.fixture(scope="session")
def trade_csv():
    return _shared_file("trade2006.csv")


@pytest.fixture(scope="session")
def gravity_csv():
    return _shared_file("gravity_panel.csv")


@pytest.fixture(scope="session")
def prop99_csv():
    return _shared_file("prop99.csv")


@pytest.fixture(scope="session")
def prison_csv():
    return _shared_file("prison.csv")


@pytest.fixture(scope="session")
def published_csv():
    return _shared_file("published_tables.csv")


@pytest.fixture(autouse=True, scope="session")
def twelve_splits():
    """`splits="auto"` stops at twelve, but in the tests of its rule and in whole runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(splitting, "MOST_SPLITS", 12)
        yield


@pytest.fixture
def x64():
    """Float64 for tests that call the core, which never switches it on by itself."""
    with jax.enable_x64(True):
        yield
