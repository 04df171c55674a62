"""JAX's threads do not survive a fork, and work in the child would wait for them for ever."""

import os

from tpwd_jax.errors import TPWDError

_users: set[int] = set()  # the process that first ran a step; a fork inherits it


def refuse_after_fork() -> None:
    if not _users:
        _users.add(os.getpid())
    if os.getpid() not in _users:
        raise TPWDError(
            "This process was forked from one that had run a fit, and JAX would hang in it. Start "
            'workers with multiprocessing.get_context("spawn") or with joblib, or use fit_many.'
        )
