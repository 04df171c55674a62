"""What is measured on a fit's final groups."""

import numpy as np

from tpwd_jax.core.projection.regression import Regression
from tpwd_jax.estimator.arrays import Data
from tpwd_jax.estimator.membership import classifier, error_law, judge
from tpwd_jax.inference.effect_errors import errors_of_effects
from tpwd_jax.mixture.classification import Verdict
from tpwd_jax.mixture.law import ErrorLaw


def appraise(
    data: Data, groups: np.ndarray, fit: Regression, clusters: np.ndarray | None, effects: str
) -> tuple[np.ndarray, ErrorLaw, Verdict]:
    """The standard errors (G, T) of the effects, the errors' law, and each unit's verdict."""
    law = error_law(fit.errors, data.observed, groups, effects)
    model = classifier(fit.beta, fit.alpha, np.bincount(groups), law)
    verdict = judge(data, model, effects, groups)
    return errors_of_effects(data, groups, fit, clusters, effects), law, verdict
