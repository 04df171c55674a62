"""What summaries and tables say of weights, absorbed effects and instruments."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tpwd_jax.errors import first_few
from tpwd_jax.models.gfe.record import Fitted
from tpwd_jax.report.digits import figure, p_value, with_error
from tpwd_jax.report.document import Section
from tpwd_jax.report.sections import Fact


def first_stage_table(solution: Fitted) -> pd.DataFrame | None:
    if (stage := solution.first_stage) is None:
        return None
    names = solution.panel.terms[-len(stage.f) :], solution.panel.names.instruments
    columns = {"estimate": stage.coefficients.ravel(), "std_error": stage.std_errors.ravel()}
    index = pd.MultiIndex.from_product(names, names=["term", "instrument"])
    return pd.DataFrame(columns | {"F": stage.f.repeat(len(names[1]))}, index).dropna(
        subset="estimate"
    )


def specification_rows(solution: Fitted) -> Iterator[Fact]:
    if factors := solution.panel.names.factors:
        yield "Absorbed", ", ".join(factors)
    if weights := solution.options.weights:
        yield "Weights", f"{weights}, in the regression and not in the search for groups"
    if stage := solution.first_stage:
        strength = ", ".join(figure(f, 3) for f in stage.f)
        yield (
            "Instruments",
            f"{first_few(solution.panel.names.instruments)}; first-stage F {strength}",
        )


def specification_facts(solution: Fitted) -> dict[str, tuple[str, str]]:
    """For a table's foot."""
    names = solution.panel.names
    facts = {f"absorbed {name}": (f"{name} effects", "Yes") for name in names.factors}
    if solution.options.weights:
        facts["weights"] = ("Weights", solution.options.weights)
    if stage := solution.first_stage:
        facts["instruments"] = ("Instruments", first_few(names.instruments))
        facts["first_stage_f"] = ("First-stage F", ", ".join(figure(f, 3) for f in stage.f))
        if stage.df:
            facts["overidentification"] = ("Surplus instruments, p", p_value(stage.pvalue))
    return facts


def first_stage_section(solution: Fitted) -> Section:
    stage, table = solution.first_stage, first_stage_table(solution)
    if stage is None or table is None:
        return Section()
    rows = [
        (f"{term} on {name}", " ".join(with_error(row.estimate, row.std_error)), figure(row.F, 3))
        for (term, name), row in table.iterrows()
    ]
    notes = ["Within the groups, which are taken as known. F is clustered as the errors are."]
    unused = np.compress(np.isnan(stage.coefficients[0]), solution.panel.names.instruments).tolist()
    if unused := [*solution.panel.names.absorbed_instruments, *unused]:
        notes.append(f"The effects and the other instruments absorb {first_few(unused)}.")
    if stage.df:
        test = f"J({stage.df}) = {figure(stage.statistic, 3)}, p = {p_value(stage.pvalue)}"
        notes.append(f"Test of the surplus instruments: {test}.")
    return Section("First stage", rows, "lrr", ("", "Estimate (s.e.)", "F"), notes)
