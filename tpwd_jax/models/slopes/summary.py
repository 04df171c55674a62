"""What the summary says of a fit with grouped slopes, or of one without groups."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.gfe.slope_paths import slope_path_sections
from tpwd_jax.models.gfe.specified_summary import first_stage_section
from tpwd_jax.models.gfe.summary import (
    basis_notes,
    cluster_level,
    comparison,
    error_notes,
    group_notes,
    membership_facts,
    model_facts,
    subsample_facts,
)
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.options import SOFT
from tpwd_jax.report.derived import Derived, estimates, estimates_of, resolve
from tpwd_jax.report.digits import p_value, with_error
from tpwd_jax.report.document import Document, Section
from tpwd_jax.report.sections import (
    OURS,
    Fact,
    at_a_glance,
    coefficients,
    derived_notes,
    df_note,
    group_section,
    warning_section,
)

_RIVALS, _SIDE_BY_SIDE = 3, 4
_GIVEN = "If the groups were estimated from these data, the errors are too small: leave groups out."


def summarise_slopes(solution: SlopeSolution, derived: Derived, details: bool) -> Document:
    options, differ = solution.options, any(solution.own)
    title = "Grouped fixed effects, with known groups"
    if differ:
        title = f"Groups with slopes of their own ({OURS})"
    elif options.without_groups:
        title = f"{'Two' if options.effects.by_period else 'One'}-way fixed effects"
    sections = [
        Section(rows=list(model_facts(solution))),
        warning_section(solution),
        _mean_slopes(solution, derived),
    ]
    if differ:
        sections.append(_group_slopes(solution, derived, details))
    sections.append(comparison(solution))
    notes = [_GIVEN] if options.groups else group_notes(solution)
    groups = [partial(group_section, solution.groups, solution.panel.units, "group", notes)]
    groups *= not options.without_groups
    if not details:
        return at_a_glance(title, sections, *groups)
    sections += [*slope_path_sections(solution), first_stage_section(solution)]
    sections += [each() for each in groups]
    if differ and not options.groups:
        sections += [
            _equality(solution),
            Section("Search", list(_search(solution))),
            Section("Diagnostics", list(membership_facts(solution))),
        ]
    return Document(title, sections)


def _group_slopes(solution: SlopeSolution, derived: Derived, details: bool) -> Section:
    """With `details`, a row for each term and group. Otherwise groups stand side by side."""
    table, df, title = (
        by_group(solution, derived),
        solution.group_df[:, list(solution.own)],
        "Slopes by group",
    )
    notes = ["Each unit counts in each group by its probability."] * (
        solution.options.refine == SOFT
    )
    if details:
        names = [in_group(*pair) for pair in table.index]
        notes += df_note(df).strip().splitlines()
        return replace(coefficients(table.set_axis(names), df, notes), title=title)
    if (test := solution.equality) and not np.isnan(test.pvalue):
        notes.append(
            f"The test of equal slopes, blind to these groups, has a p of {p_value(test.pvalue)}."
        )
    n_groups = len(solution.slopes)
    if n_groups > _SIDE_BY_SIDE:
        notes.append(f"The other {counted(n_groups - _SIDE_BY_SIDE, 'group')}: see the details.")
    shown = range(min(n_groups, _SIDE_BY_SIDE))
    rows = [
        [name, *(" ".join(with_error(*table.loc[(name, g), :].iloc[:2])) for g in shown)]
        for name in table.index.unique("term")
    ]
    header = [title, *(f"Group {g}" for g in shown)]
    return Section("", rows, "l".ljust(len(header), "r"), header, notes)


def _mean_slopes(solution: SlopeSolution, derived: Derived) -> Section:
    table, df = estimates(solution, derived), solution.covariance.df
    errors = [f"Errors are clustered by {cluster_level(solution)}.{df_note(df)}"]
    if solution.splits or not solution.options.without_groups:
        errors = list(error_notes(solution))
    section = coefficients(
        table, df, [*basis_notes(solution), *errors, *derived_notes(solution, table)]
    )
    title = "Mean slopes, over the units" if any(solution.own) else section.title
    return replace(section, title=title)


def _equality(solution: SlopeSolution) -> Section:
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
