"""What the commands for the models print and write."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tpwd_jax import api, comparators
from tpwd_jax.cli import console
from tpwd_jax.cli.output import Files, Request, png
from tpwd_jax.models.did.frames import unit_table
from tpwd_jax.models.did.options import DidOptions
from tpwd_jax.models.gfe.grouped_result import group_effects
from tpwd_jax.models.gfe.options import Options
from tpwd_jax.models.network.options import NetworkOptions
from tpwd_jax.models.network.result import labelled_pairs
from tpwd_jax.montecarlo import rand_index, simulate
from tpwd_jax.options import COMMON, BaseOptions
from tpwd_jax.report.digits import with_error
from tpwd_jax.report.document import Section
from tpwd_jax.report.dta import to_dta
from tpwd_jax.report.export import to_csv, to_json
from tpwd_jax.report.tables import table

_COMMON = "coefficients.csv summary.txt result.json table.md table.tex"


class Model(NamedTuple):
    function: Callable[..., Any]
    options: type[BaseOptions]
    own_files: Callable[[Any, Any], Files]  # from the table that was read and the result
    own_names: str  # of all that it may make

    @property
    def names(self) -> list[str]:
        return f"{_COMMON} {self.own_names}".split()

    def run(self, settings: dict[str, Any]) -> None:
        derive, details = settings.pop("derive"), settings.pop("details")
        request = Request(settings, self.options, self.names)
        reworded = _in_flags(result := self.function(**request.arguments))
        record = cache(partial(result.to_json, derive))

        def files() -> Files:
            return {
                "coefficients.csv": to_csv(result._estimates(derive).reset_index()),
                "summary.txt": f"{reworded.summary(derive, details=True)}\n",
                "result.json": f"{record()}\n",
                "table.md": table(reworded, "markdown", derived=derive) + "\n",
                "table.tex": table(reworded, "latex", derived=derive) + "\n",
                **self.own_files(request.data, result),
            }

        text = partial(reworded.summary, derive, details=details)
        request.answer(text, record, files, result.warnings)


def _in_flags(result: Any) -> Any:
    """The result, with the advice in its warnings worded for the command."""
    warnings = tuple(map(console.in_flags, result._solution.warnings))
    return type(result)(replace(result._solution, warnings=warnings))


def _of_fit(data: Any, result: Any) -> Files:
    solution, options = result._solution, result._solution.options
    stability = None if result.vcov == "known_groups" else result.group_stability
    by_unit = (result.groups, result.unit_effects, stability)
    tables = {
        "memberships": pd.concat(by_unit, axis=1).rename_axis("unit"),
        "group_probabilities": result.group_probabilities.add_prefix("group_").rename_axis("unit"),
        "group_effects": group_effects(result).set_index(["group", "period"]),
    }
    if solution.panel.source.curves:
        tables["slope_paths"] = result.slope_paths()
    applies = {
        "groups": options.effects.by_group,
        **dict.fromkeys(("dendrogram", "distances", "path"), not options.departure),
        "stability": stability is not None,
        "slopes": options.slopes != COMMON,
        "slope_paths": "slope_paths" in tables,
    }
    return {
        **{f"{name}.csv": to_csv(frame.reset_index()) for name, frame in tables.items()},
        "memberships.dta": to_dta(tables["memberships"], solution.panel, data),
        **_plots(result, *filter(applies.get, applies)),
    }


def _of_did(data: Any, result: Any) -> Files:
    tables = result._frames() | {"memberships": (units := unit_table(result._solution))}
    return {
        **{f"{name}.csv": to_csv(frame) for name, frame in tables.items()},
        "memberships.dta": to_dta(units.set_index("unit"), result._solution.panel, data),
        **_plots(result, "event_study", "counterfactual"),
    }


def _of_network(data: Any, result: Any) -> Files:
    solution, pairs = result._solution, result.pair_effects
    by_block = result.block_effects.stack().to_frame("effect")
    n_pairs = solution.groups.sums(solution.layout.spread(solution.panel.observed))
    by_block["n_pairs"] = n_pairs.transpose(1, 2, 0).ravel().astype(int)
    in_time = [] if pairs is None else ["period"]
    tables = {"block_effects": by_block.rename_axis(["sender_group", "receiver_group", *in_time])}
    files = _plots(result, "residuals")
    for axis, side in enumerate(("sender", "receiver")):
        groups, effects = (getattr(result, f"{side}_{what}") for what in ("groups", "effects"))
        by_unit = frame = pd.concat([groups] if in_time else [groups, effects], axis=1)
        if in_time:
            frame = effects.stack().to_frame("effect")
            frame.insert(0, "group", groups.to_numpy().repeat(effects.shape[1]))
        tables[f"{side}s"] = frame.rename_axis([side, *in_time])
        files[f"{side}s.dta"] = to_dta(by_unit.rename_axis(side), solution.panel, data, axis)
    if in_time:
        files |= {"pair_effects.csv": to_csv(labelled_pairs(pairs)), **_plots(result, "blocks")}
    return files | {f"{name}.csv": to_csv(frame.reset_index()) for name, frame in tables.items()}


def _plots(result: Any, *names: str) -> Files:
    return {f"{name}.png": png(getattr(result, f"plot_{name}")) for name in names}


FIT = Model(
    api.fit,
    Options,
    _of_fit,
    "memberships.csv memberships.dta group_probabilities.csv group_effects.csv slope_paths.csv "
    "groups.png dendrogram.png distances.png path.png stability.png slopes.png slope_paths.png",
)
DID = Model(
    api.did,
    DidOptions,
    _of_did,
    "by_event_time.csv by_cohort.csv by_group.csv pretrends.csv counterfactual.csv "
    "memberships.csv memberships.dta event_study.png counterfactual.png",
)
NETWORK = Model(
    api.fit_network,
    NetworkOptions,
    _of_network,
    "senders.csv receivers.csv senders.dta receivers.dta block_effects.csv pair_effects.csv "
    "residuals.png blocks.png",
)


def show_comparison(estimators: tuple[str, ...], derive: tuple[str, ...], **settings: Any) -> None:
    request = Request(settings, Options, [f"comparison.{kind}" for kind in ("csv", "txt", "json")])
    chosen: dict[str, Any] = {"estimators": estimators or None, "derived": derive or None}
    comparison = comparators.compare(**request.arguments, **chosen)
    text, record = (
        console.harmless(console.in_flags(str(comparison))),
        to_json(comparison.to_dict()),
    )
    files: Files = {"comparison.csv": to_csv(comparison.tidy())}
    files |= {"comparison.txt": f"{text}\n", "comparison.json": f"{record}\n"}
    notes = (note.removeprefix("Warning: ") for note in comparison.notes)
    request.answer(lambda: text, lambda: record, lambda: files, notes)


def demonstrate(seed: int, details: bool, as_json: bool) -> None:
    n_units, n_periods, n_groups = 90, 20, 3
    truth = simulate(n_units, n_periods, n_groups, seed)
    result = api.fit("y ~ x", truth.to_frame(), "unit", "time")
    agreement = rand_index(result.groups, truth.groups)
    if as_json:
        known = {"params": {"x": truth.beta[0]}, "n_groups": n_groups, "rand_index": agreement}
        console.say(to_json(json.loads(result.to_json()) | {"truth": known}))
        return
    slope = " ".join(with_error(result.params["x"], result.std_errors["x"]))
    rows = [
        ("Slope of x", slope, f"{truth.beta[0]:.3f}"),
        ("Groups", str(result.n_groups), str(n_groups)),
        (
            "Sizes",
            *(", ".join(map(str, np.bincount(own))) for own in (result.groups, truth.groups)),
        ),
    ]
    verdict = f"The two agree on {agreement:.1%} of all pairs of units (the Rand index)."
    commands = [
        f"tpwd simulate --units {n_units} --periods {n_periods} --groups {n_groups} --seed {seed} "
        "--out panel.csv",
        'tpwd fit panel.csv "y ~ x" --unit unit --time time --out results',
    ]
    report = _in_flags(result).summary(details=details)
    closing = [
        Section("The estimate beside the truth", rows, "lrr", ("", "Estimate", "Truth"), [verdict]),
        Section("The same from a file, with tables and plots", notes=commands),
    ]
    console.say(replace(report, sections=[*report.sections, *closing]))
    console.already_shown(result.warnings)
