"""The `tpwd` command. Each subcommand imports NumPy, pandas and JAX only once it runs."""

from tpwd_jax.cli.commands import main

__all__ = ["main"]
