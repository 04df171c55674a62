"""What the summary says of a fit with grouped slopes, or of one without groups."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from tpwd_jax.errors import TPWDError, counted
from tpwd_jax.linear.covariance import Covariance
from tpwd_jax.models.gfe.summary import outline
from tpwd_jax.models.slopes.fit import SlopeSolution
from tpwd_jax.options import SOFT
from tpwd_jax.report.derived import Derived, estimates_of, resolve
from tpwd_jax.report.digits import p_value
from tpwd_jax.report.document import Section, figures
from tpwd_jax.report.sections import OURS, Fact, Outline, coefficients, df_note, in_one_cell

_RIVALS, _SIDE_BY_SIDE = 3, 4


def outline_slopes(solution: SlopeSolution, derived: Derived, details: bool) -> Outline:
    options = solution.options
    if options.without_groups:
        title = f"{'Two' if options.effects.by_period else 'One'}-way fixed effects"
        return outline(solution, title, details)
    if not any(solution.own):
        return outline(solution, "Grouped fixed effects, with known groups", details)
    shared = outline(solution, f"Groups with slopes of their own ({OURS})", details)
    sections = [_group_slopes(solution, derived, details), *shared.sections]
    if details and not options.groups:
        sections += [_equality(solution), Section("Search", list(_search(solution)))]
    return shared._replace(sections=sections, heading="Mean slopes, over the units")


def _group_slopes(solution: SlopeSolution, derived: Derived, details: bool) -> Section:
    """With `details`, a row for each term and group. Otherwise groups stand side by side."""
    title, table, notes = "Slopes by group", by_group(solution, derived), []
    if solution.options.refine == SOFT:
        notes.append("Each unit counts in each group by its probability.")
    if details:
        df = solution.group_df[:, list(solution.own)]
        return coefficients(title, in_rows(table), df, notes + df_note(df).strip().splitlines())
    if (test := solution.equality) and not np.isnan(test.pvalue):
        p = p_value(test.pvalue)
        notes.append(f"The test of equal slopes, blind to these groups, has a p of {p}.")
    if (rest := len(solution.slopes) - _SIDE_BY_SIDE) > 0:
        notes.append(f"The other {counted(rest, 'group')}: see the details.")
    shown = range(len(solution.slopes))[:_SIDE_BY_SIDE]
    names = table.index.unique("term")
    rows = [[name, *(in_one_cell(table.loc[name].loc[g]) for g in shown)] for name in names]
    return figures("", [title, *(f"Group {g}" for g in shown)], rows, notes)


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
                table.loc[name] = estimated({f"{name} [group {group}]": function}).iloc[-1]
            except TPWDError:  # it needs a slope that this group lacks
                table.loc[name] = np.nan
        tables[group] = table
    order = pd.MultiIndex.from_product([table.index, list(tables)], names=["term", "group"])
    return pd.concat(tables).swaplevel().reindex(order)


def in_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The table of `by_group`, with rows such as "x [group 0]"."""
    names = [f"{name} [group {group}]" for name, group in table.index]
    return table.set_axis(pd.Index(names, name="term"))
