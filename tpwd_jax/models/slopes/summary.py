"""What the summary says of a fit with grouped slopes, or of one without groups."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.gfe.slope_paths import slope_path_sections
from tpwd_jax.models.gfe.specified_summary import first_stage_section
from tpwd_jax.models.gfe.summary import (
    cluster_level,
    error_notes,
    membership_facts,
    model_facts,
    subsample_facts,
)
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.options import SOFT
from tpwd_jax.report.derived import Derived, estimates, estimates_of, resolve
from tpwd_jax.report.digits import p_value
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.sections import (
    OURS,
    Fact,
    coefficients,
    df_note,
    group_section,
    warning_section,
)

_RIVALS = 3
_GIVEN = "If the groups were estimated from these data, the errors are too small: leave groups out."


def summarise_slopes(solution: SlopeSolution, derived: Derived) -> Document:
    title = f"Groups with slopes of their own ({OURS})"
    sections = [Section(rows=list(model_facts(solution)))]
    if any(solution.own):
        sections += [
            _group_slopes(solution, derived),
            _mean_slopes(solution, derived),
            *slope_path_sections(solution),
            _equality(solution),
            group_section(solution.groups, solution.panel.units, "group"),
            Section("Search", list(_search(solution))),
            Section("Diagnostics", list(membership_facts(solution))),
        ]
    elif solution.options.groups:
        title, df = "Grouped fixed effects, with known groups", solution.covariance.df
        sections += [
            coefficients(estimates(solution, derived), df, [*error_notes(solution), _GIVEN]),
            group_section(solution.groups, solution.panel.units, "group"),
        ]
    else:
        title = f"{'Two' if solution.options.effects.by_period else 'One'}-way fixed effects"
        note = f"Standard errors are clustered by {cluster_level(solution)}"
        note += ", and widened by the splits." if solution.splits else "."
        df = solution.covariance.df
        sections += [coefficients(estimates(solution, derived), df, [note + df_note(df)])]
    if not any(solution.own):
        sections[2:2] = slope_path_sections(solution)
    if solution.splits is not None:
        note = "There is no factor-robust slope and no test of the groups, since they check a "
        sections.append(Section(notes=[f"{note}fit with groups and common slopes."]))
    return Document(title, [*sections, first_stage_section(solution), warning_section(solution)])


def _group_slopes(solution: SlopeSolution, derived: Derived) -> Section:
    own, notes = list(solution.own), []
    if solution.options.refine == SOFT:
        notes.append("Each unit counts in each group by its probability.")
    if solution.splits is not None:
        notes.append("Each split looks for as many groups, which are matched by their members.")
    table, df = by_group(solution, derived), solution.group_df[:, own]
    notes = [" ".join([*notes, df_note(df).strip()]).strip()]
    section = coefficients(table, df, [note for note in notes if note])
    rows: list[list[str]] = []
    for (name, group), (_, *cells) in zip(table.index, section.rows, strict=True):
        rows += [[name, *[""] * len(cells)]] * (group == 0) + [[f"  group {group}", *cells]]
    return replace(section, title="Slopes by group", rows=rows)


def _mean_slopes(solution: SlopeSolution, derived: Derived) -> Section:
    table, terms = estimates(solution, derived), solution.panel.terms
    notes = ["Groups are weighted by their numbers of units.", *error_notes(solution)]
    if common := [term for term, own in zip(terms, solution.own, strict=True) if not own]:
        notes[0] += f" Common to all groups: {', '.join(common)}."
    if len(table) > len(terms):
        notes.append(f"At the mean slopes: {', '.join(table.index[len(terms) :])}.")
    section = coefficients(table, solution.covariance.df, notes)
    return replace(section, title="Mean slopes")


def _equality(solution: SlopeSolution) -> Section:
    if solution.options.groups:
        return Section()
    test, title = solution.equality, "Test of equal slopes"
    if test is None or np.isnan(test.pvalue):
        note = "None: it needs residuals, and four clusters whose regressors differ within groups."
        return Section(title, notes=[note])
    rows = [
        ("p", p_value(test.pvalue)),
        ("Among units", f"t({test.df:.0f}) = {test.statistic:z.2f}"),
    ]
    if test.between_df > 0:
        between = f"chi-squared({test.between_df:.0f}) = {test.between_statistic:.2f}"
        rows.append(("Among groups", f"{between}, for the groups that the effects alone give"))
    note = "It starts from the fit with common slopes, and never sees the groups above."
    return Section(title, rows, notes=[note])


def _search(solution: SlopeSolution) -> Iterator[Fact]:
    options = solution.options
    if options.groups:
        yield "Groups", f"given. {_GIVEN}"
        return
    if options.n_groups is not None:
        yield "Groups", f"{options.n_groups:,}, as asked"
    elif solution.criteria:
        (best, least), *rivals = sorted(solution.criteria, key=lambda pair: pair[1])
        worse = [f"{n} by {value - least:,.1f}" for n, value in rivals[:_RIVALS]]
        yield "Groups", f"{best}, by BIC" + f", which is worse for {', '.join(worse)}" * bool(worse)
    how = "least squares" if solution.by_least_squares else "a mixture's likelihood"
    yield "Members", f"by {how}, in {options.dtype}"
    yield from subsample_facts(solution)


def by_group(solution: SlopeSolution, derived: Derived = None, level: float = 0.95) -> pd.DataFrame:
    """The columns of `tidy` by name and group, for the slopes that differ and for `derived`."""
    panel, functions = solution.panel, resolve(solution.panel, derived)
    names = [term for term, own in zip(panel.terms, solution.own, strict=True) if own]
    tables = {}
    for group, beta in enumerate(solution.group_beta):
        covariance = Covariance(solution.group_cov[group], solution.group_df[group])
        estimated = partial(estimates_of, panel, beta, covariance, level=level)
        table = estimated(None).loc[names]
        for name, function in functions.items() if names else ():
            try:
                table.loc[name] = estimated({in_group(name, group): function}).iloc[-1]
            except TPWDError:  # it needs a slope that this group lacks
                table.loc[name] = np.nan
        tables[group] = table
    order = pd.MultiIndex.from_product([table.index, list(tables)], names=["term", "group"])
    return pd.concat(tables).swaplevel().reindex(order)


def in_group(name: str, group: int) -> str:
    return f"{name} [group {group}]"
