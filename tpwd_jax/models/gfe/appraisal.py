"""What is measured on a fit's final groups."""

import numpy as np

from tpwd_jax.linear.data import Data
from tpwd_jax.linear.effect_errors import errors_of_effects
from tpwd_jax.linear.regression import Regression
from tpwd_jax.mixture.classification import Assignment
from tpwd_jax.mixture.error_model import ErrorModel
from tpwd_jax.mixture.membership import classifier, error_model, judge
from tpwd_jax.models.gfe.options import Options


def appraise(
    data: Data, groups: np.ndarray, fit: Regression, clusters: np.ndarray | None, options: Options
) -> tuple[np.ndarray, ErrorModel, Assignment]:
    """The standard errors (G, T) of the effects, the errors' law, and each unit's assignment."""
    effects = options.effects
    noise = error_model(fit.errors, data.observed, groups, options)
    model = classifier(fit.beta, fit.alpha, np.bincount(groups), noise)
    assignment = judge(data, model, effects, groups)
    return errors_of_effects(data, groups, fit, clusters, effects), noise, assignment
