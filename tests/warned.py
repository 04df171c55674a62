"""A `TPWDWarning` fails a test, unless the test asserts it or names it here."""

import pytest


def may_warn(*starts):
    """A mark that lets pass the warnings whose texts begin with one of these patterns."""
    return pytest.mark.filterwarnings(*(f"ignore:{s}:tpwd_jax.TPWDWarning" for s in starts))
