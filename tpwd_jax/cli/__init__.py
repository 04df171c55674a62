"""The `tpwd` command. Each subcommand imports NumPy, pandas and JAX only once it runs."""

from importlib import import_module
from typing import Any

import click

from tpwd_jax.cli import console, values
from tpwd_jax.device.disk_cache import use_compilation_cache
from tpwd_jax.errors import suggestion

__all__ = ["main"]

# Each is in the module of its name.
_COMMANDS = ("demo", "fit", "path", "compare", "did", "network", "simulate", "replicate", "device")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        if name not in _COMMANDS:
            return None
        return getattr(import_module(f"{__name__}.{name}"), name)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name = args[0]
        if name not in _COMMANDS and not name.startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {name!r}.{suggestion(name, _COMMANDS)}")
        # Neither of these should create a cache folder.
        ctx.meta["compiles"] = name != "simulate" and set(args).isdisjoint(ctx.help_option_names)
        return super().resolve_command(ctx, values.with_refine_value(args))

    def invoke(self, ctx: click.Context) -> Any:
        with console.plain_failures(), console.plain_warnings():
            return super().invoke(ctx)


@click.group(
    cls=_Commands,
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
        use_compilation_cache()
