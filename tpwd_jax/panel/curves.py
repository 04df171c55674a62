"""Slopes that vary in time: a variable times functions of the period, as in `x:bs(year, df=6)`."""

import numpy as np

from tpwd_jax.panel.design import Design

# For each such variable, the regressors that it is part of, and its factor in each by period.
Curves = dict[str, dict[str, np.ndarray]]


def curves_of(
    design: Design, used: np.ndarray, usable: np.ndarray, x: np.ndarray, labels: tuple[str, ...]
) -> Curves:
    """From the regressors x (n, K) in the `used` rows, which are the `usable` cells (N, T).

    A factor is NaN in a period in which the variable is zero for all.
    """
    if not (products := [term for term in design.formula.terms if len(term) > 1]):
        return {}
    periods, n_periods = np.nonzero(usable)[1], usable.shape[1]
    a_row = np.zeros(n_periods, np.intp)
    a_row[periods] = np.arange(len(periods))

    def is_of_time(factor: str) -> bool:
        values = design.numbers(factor, used)
        return bool((values == values[a_row[periods]]).all())

    curves: Curves = {}
    for term in products:
        own = [factor for factor in term if not is_of_time(factor)]
        if not 0 < len(own) < len(term) or not all(map(design.is_number, own)):
            continue
        variable = np.prod([design.numbers(factor, used) for factor in own], axis=0)
        scaled = variable / (np.abs(variable).max() or 1)
        totals = np.bincount(periods, scaled * variable, n_periods)
        for label, column in zip(labels, x.T, strict=True):
            if all(f":{factor}:" in f":{label}:" for factor in own):
                sums = np.bincount(periods, scaled * column, n_periods)
                factors = sums / np.where(totals > 0, totals, np.nan)
                if np.allclose(np.nan_to_num(factors)[periods] * variable, column, 1e-9, 0):
                    curves.setdefault(":".join(own), {})[label] = factors
    return curves
