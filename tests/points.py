"""Fits for the tests of the point estimate, which need not pay for the splits."""

from functools import partial

import tpwd_jax as tpwd

fit = partial(tpwd.fit, vcov="known_groups", projection="ols")
fit_arrays = partial(tpwd.fit_arrays, vcov="known_groups", projection="ols")
