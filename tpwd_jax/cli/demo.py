"""`tpwd demo`: a simulated panel, its fit, and the truth."""

import json
from dataclasses import replace

import click

from tpwd_jax.cli import console, flags
from tpwd_jax.cli.delivery import in_flags

_UNITS, _PERIODS, _GROUPS = 90, 20, 3


@click.command(short_help="Fit a simulated panel, and show the estimate beside the truth.")
@click.option("--seed", default=0, show_default=True, help="Another seed draws another panel.")
@flags.details
@flags.as_json
def demo(seed: int, details: bool, as_json: bool) -> None:
    """Simulate a panel of the paper's design, fit it, and show the estimate beside the truth."""
    import numpy as np

    from tpwd_jax.api import fit
    from tpwd_jax.montecarlo import rand_index, simulate
    from tpwd_jax.report import export
    from tpwd_jax.report.digits import with_error
    from tpwd_jax.report.document import Section

    truth = simulate(_UNITS, _PERIODS, _GROUPS, seed)
    result = fit("y ~ x", truth.to_frame(), "unit", "time")
    agreement = rand_index(result.groups, truth.groups)
    if as_json:
        known = {"params": {"x": truth.beta[0]}, "n_groups": _GROUPS, "rand_index": agreement}
        console.say(export.to_json(json.loads(result.to_json()) | {"truth": known}))
        return

    def sizes(groups: np.ndarray) -> str:
        return ", ".join(map(str, np.bincount(groups)))

    slope = " ".join(with_error(result.params["x"], result.std_errors["x"]))
    rows = [
        ("Slope of x", slope, f"{truth.beta[0]:.3f}"),
        ("Groups", str(result.n_groups), str(_GROUPS)),
        ("Sizes", sizes(result.groups.to_numpy()), sizes(truth.groups)),
    ]
    verdict = f"The two agree on {agreement:.1%} of all pairs of units (the Rand index)."
    commands = [
        f"tpwd simulate --units {_UNITS} --periods {_PERIODS} --groups {_GROUPS} --seed {seed} "
        "--out panel.csv",
        'tpwd fit panel.csv "y ~ x" --unit unit --time time --out results',
    ]
    report = in_flags(result).summary(details=details)
    closing = [
        Section("The estimate beside the truth", rows, "lrr", ("", "Estimate", "Truth"), [verdict]),
        Section("The same from a file, with tables and plots", notes=commands),
    ]
    console.say(replace(report, sections=[*report.sections, *closing]))
    console.already_shown(result.warnings)
