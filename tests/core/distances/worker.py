"""One process of the sharding tests: worker.py OUTPUT [PORT PROCESS_ID]."""

import sys
import warnings
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from jax._src.lib import _jax
from matplotlib.figure import Figure

import tpwd_jax as tpwd
from tests.core.distances.reference import PANELS, TILED
from tpwd_jax.core.distances import condensed, condensed_distances
from tpwd_jax.device import mapping, streaming
from tpwd_jax.device.sharding import row_of_devices, with_all_processes


def fit_then_work_alone():
    """The number of devices in each call for distances. A wait for the other process would hang."""
    sizes, as_it_is = [], condensed._dealer
    condensed._dealer = lambda *given: sizes.append(row_of_devices().size) or as_it_is(*given)
    y = tpwd.simulate(1100, 4, 3, slope=None).y
    result = tpwd.fit_arrays(y, tuning="paper", vcov="split", splits=2)
    if jax.process_index() == 0:
        result.plot_distances(Figure().subplots())
    return sizes


def batch_and_blocks():
    """Slopes and errors of a batch, and of a panel in blocks; and the devices of their programs."""
    draws = [tpwd.simulate(20, 5, 2, seed, noise=0.1) for seed in range(5)]
    large, paper = tpwd.simulate(100, 5, 2, noise=0.1), {"tuning": "paper", "iterations": 1}
    devices = {}

    def as_stack(calls, mesh):
        devices.setdefault(len(jax.tree.leaves(calls[0].arrays)[0]), set()).add(mesh.size)
        return as_it_is(calls, mesh)

    as_it_is = mapping._as_stack
    with patch.object(mapping, "_as_stack", as_stack):
        many = tpwd.fit_many([d.y for d in draws], [d.x for d in draws], **paper)
        with patch.object(streaming, "UNITS_IN_BLOCK", 24):
            one = tpwd.fit_arrays(large.y, large.x, subsample=20, **paper)
    found = np.concatenate([*many.params, *many.std_errors, one.params, one.std_errors])
    return found, [*devices.get(48, [1]), *devices.get(24, [1])]


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("ignore", tpwd.TPWDWarning)
    output, *cluster = sys.argv[1:]
    if cluster:
        # JAX has no public switch that keeps its CPU collectives on the loopback interface.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    v = PANELS["groups"]
    with jax.enable_x64(True), with_all_processes():
        distances = condensed_distances(v, v / 2, "triad", _schedule=TILED)
    sharers = fit_then_work_alone() if cluster else []
    slopes, stacked_on = batch_and_blocks()
    found = {"distances": distances, "sharers": sharers, "slopes": slopes, "stacked_on": stacked_on}
    np.savez(output, devices=jax.device_count(), **found)
