"""`tpwd device`: whether this device agrees with the CPU, and how fast its kernel is."""

import click

from tpwd_jax.cli import console, flags

DISAGREES = 3
_MEANING = (
    "Distances: the largest error against the formula in NumPy, over the largest distance. Slope: "
    "its shift from a fit on one CPU device in float64, in standard errors. Groups: the share of "
    "pairs of units that the two fits group differently."
)


@click.command(short_help="Check this machine's device against the CPU, and time the kernel.")
@click.option(
    "--units",
    type=click.IntRange(min=30),
    default=2048,
    show_default=True,
    help="N. SciPy's time grows with its cube.",
)
@flags.as_json
def device(units: int, as_json: bool) -> None:
    """Check that JAX's default device agrees with the CPU, and time the distance kernel on it.

    The exit code is 3 if a check fails.
    """
    import jax

    from tpwd_jax.cli.agreement import PERIODS, measure
    from tpwd_jax.device.sharding import devices
    from tpwd_jax.report.document import Document, Section
    from tpwd_jax.report.export import to_json

    checks, speeds = measure(units)
    agrees, kinds = all(check.passed for check in checks), [one.device_kind for one in devices()]
    if as_json:
        record = {"devices": kinds, "jax": jax.__version__, "n_units": units, "agrees": agrees}
        record["checks"] = [check._asdict() | {"passed": check.passed} for check in checks]
        console.say(to_json(record | {"speeds": [speed._asdict() for speed in speeds]}))
    else:
        compared = [
            (c.quantity, c.dtype, f"{c.difference:.1e}", f"{c.allowed:.1e}", _word(c.passed))
            for c in checks
        ]
        timed = [
            (
                s.dtype,
                f"{s.seconds:.3g}",
                f"{s.scipy_seconds:.3g}",
                f"{s.scipy_seconds / s.seconds:.1f}x",
            )
            for s in speeds
        ]
        verdict = (
            "Every check passes."
            if agrees
            else "Do not use a dtype that fails. JAX_PLATFORMS=cpu keeps a fit on the CPU."
        )
        sections = [
            Section(
                "Agreement",
                compared,
                "llrrl",
                ("", "dtype", "Difference", "Allowed", ""),
                [_MEANING, verdict],
            ),
            Section(
                f"All triad distances of {units:,} units by {PERIODS} periods, once compiled",
                timed,
                "lrrr",
                ("dtype", "Seconds", "SciPy, one core", "Ratio"),
            ),
        ]
        console.say(Document(f"{len(kinds)} x {kinds[0]}, JAX {jax.__version__}", sections))
    if not agrees:
        raise click.exceptions.Exit(DISAGREES)


def _word(passed: bool) -> str:
    return "ok" if passed else "FAILS"
