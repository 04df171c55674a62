"""Whole calls in a fresh process, with XLA's optimisations on, at shapes that fill its threads.

A deadlock cannot be interrupted from inside, so each program gets a process and a time limit.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# The fewer the threads, the fewer calls it takes to block them all.
TWO_CORES = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
"""

HOLES = """
import tpwd_jax as tpwd
drawn = tpwd.simulate(3000, 40, 3, missing=0.02)
assert tpwd.fit_arrays(drawn.y, drawn.x, iterations=1, vcov="known_groups").n_groups >= 3
"""

PATH_WITH_UNIT_EFFECTS = """
import tpwd_jax as tpwd
drawn = tpwd.simulate(500, 20, 3, missing=0.05)
result = tpwd.fit_arrays(drawn.y, drawn.x, effects="group_time+unit", vcov="known_groups")
assert len(result.threshold_path()) > 1
"""

INDEPENDENT_CALLS_UNDER_VMAP = """
import jax, numpy as np
from tpwd_jax.device import linalg
def four(a):
    return [linalg.inverse(a + shift * np.eye(len(a))) for shift in (1, 2, 3, 4)]
for shape in (2000, 30, 30), (2, 400, 400):
    for _ in range(3):
        found = jax.jit(jax.vmap(four))(np.zeros(shape, np.float32))
        assert np.allclose(found[1], np.eye(shape[1]) / 2)
"""


@pytest.mark.parametrize(
    "program",
    [HOLES, PATH_WITH_UNIT_EFFECTS, INDEPENDENT_CALLS_UNDER_VMAP],
    ids=["holes", "path with unit effects", "independent calls under vmap"],
)
@pytest.mark.slow
def test_the_call_returns(program):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-c", TWO_CORES + program]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
