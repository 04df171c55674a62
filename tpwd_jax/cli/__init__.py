"""The `tpwd` command. Each subcommand imports NumPy, pandas and JAX only once it runs."""

from typing import Any

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.compare import compare
from tpwd_jax.cli.demo import demo
from tpwd_jax.cli.hardware import device
from tpwd_jax.cli.path import path
from tpwd_jax.cli.replicate import replicate
from tpwd_jax.cli.simulate import simulate
from tpwd_jax.device.disk_cache import use_compilation_cache
from tpwd_jax.errors import suggestion
from tpwd_jax.models.did.command import did
from tpwd_jax.models.gfe.command import fit
from tpwd_jax.models.network.command import network

__all__ = ["main"]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name = args[0]
        if name not in self.commands and not name.startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {name!r}.{suggestion(name, self.commands)}")
        # Neither of these should create a cache folder.
        ctx.meta["compiles"] = name != "simulate" and set(args).isdisjoint(ctx.help_option_names)
        return super().resolve_command(ctx, flags.with_refine_value(args))

    def invoke(self, ctx: click.Context) -> Any:
        with console.plain_failures(), console.plain_warnings():
            return super().invoke(ctx)


@click.group(
    cls=_Commands,
    commands=[demo, fit, path, compare, did, network, simulate, replicate, device],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="tpwd-jax", prog_name="tpwd")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Grouped fixed effects for panel data, by triad pairwise differencing.

    Units fall into unknown groups, each with its own path over time. TPWD finds the groups, their
    number and the common slope. Start with `tpwd demo`.
    """
    if ctx.meta["compiles"]:
        ctx.with_resource(use_compilation_cache())
