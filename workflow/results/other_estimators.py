"""The estimators that stand beside the posterior mean, for one target of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..estimators import direct
from ..estimators.empirical_bayes import EmpiricalBayes, empirical_bayes
from ..estimators.from_draws import ensembles, summaries
from ..estimators.populations.parameters import standard_deviations
from ..estimators.solvers.dense import MOST_ROWS
from ..models.common.arrays import Array, csr, identity
from ..models.common.errors import InputError, choose, listing, note
from ..models.factory.model import Model
from ..models.factory.records.assembly import CLUSTER, UNIT
from ..models.factory.targets import Target
from .estimates import parameter_names
from .own_data import direct_estimates
from .posterior import Posterior, domains_of

ESTIMATORS = (
    "uncorrected",
    "direct",
    "empirical-bayes",
    "mean",
    "constrained",
    "cressie",
    "composite",
    "sqrt-composite",
    "triple-goal",
)
MOST_CRESSIE = 3000


@dataclass
class EmpiricalBayesFit:
    """`estimates` has each domain's estimate and MSE; `components` marks the variances estimated at zero.

    Unless `second_order`, the MSE treats the variance parameters as known, and is too small. `coefficients`
    has the fixed effects with their standard errors, on the model's scale.
    """

    estimates: pd.DataFrame
    components: pd.DataFrame
    second_order: bool
    coefficients: pd.DataFrame


def linear_target(fit: Posterior, name: str | None, what: str, normal: bool = True) -> Target:
    target = fit.model.target(name)
    if normal:
        fit.model.require_normal(what)
    if not target.linear:
        raise InputError(f"{what} applies to the domains' own targets, and '{target.name}' is derived from them.")
    return target


def _from_records(model: Model, target: Target, method: str) -> tuple[EmpiricalBayes, Array, Array]:
    """The fit whose outputs are the areas' means and the coefficients; then the estimates, and their MSEs."""
    model.of_effects().require_normal("Empirical Bayes")
    mean = model.records and model.records.linear_mean
    if not (mean and target.over_units and target.over_units.kind == "mean"):
        raise InputError(
            "From records, empirical Bayes is for the mean, with no transform and no clusters in the population. The "
            "posterior mean is its counterpart for the rest."
        )
    coefficients = identity(mean.weights.shape[1])[model.coefficient_outputs]
    found = empirical_bayes(model.system.reporting(csr(sparse.vstack([mean.weights, coefficients]))), method)
    sds = (standard_deviations(model, found.parameters[None], effect)[0] for effect in (UNIT, CLUSTER))
    errors = mean.error_share * sum(sd**2 for sd in sds)
    return found, mean.offset + found.estimates[: target.size], found.variances[: target.size] + errors


def empirical_bayes_fit(fit: Posterior, method: str = "reml", name: str | None = None) -> EmpiricalBayesFit:
    model, target = fit.model, fit.model.target(name)
    if model.records is None:
        linear_target(fit, name, "Empirical Bayes")
        found = empirical_bayes(model.system, method)
        value, mse = found.on_original_scale(model.transform, target.outputs)
    else:
        found, value, mse = _from_records(model, target, method)
    own = slice(len(found.estimates) - len(model.coefficients), None)
    columns = {"estimate": value, "mse": mse, "mse_kind": "second-order" if found.second_order else "plug-in"}
    components = parameter_names(model) | {"estimate": found.parameters, "at_zero": found.at_zero}
    coefficients = {
        "coefficient": model.coefficients,
        "estimate": found.estimates[own],
        "se": found.variances[own] ** 0.5,
    }
    estimates = domains_of(model, target).frame(columns)
    return EmpiricalBayesFit(estimates, pd.DataFrame(components), found.second_order, pd.DataFrame(coefficients))


def _cressie(fit: Posterior, target: Target) -> Array:
    system, own = fit.model.system, direct.direct(fit.model, target)
    if not own.available.all():
        raise InputError(
            f"Cressie's estimator needs an unbiased direct estimate of {target.name} in every domain, and there "
            f"is none for {listing(target.labels[~own.available])}. Use the constrained or triple-goal estimator."
        )
    if target.size > MOST_CRESSIE or any(t.size > MOST_ROWS for g in system.groups for t in g.terms):
        raise InputError(
            f"Cressie's estimator needs dense matrices, and is limited to {MOST_CRESSIE:,} domains; "
            f"there are {target.size:,}."
        )
    mean = (system.output_offset + system.flat.outputs @ fit.variance_draws.central_flat())[target.outputs]
    sampling = (own.matrix @ system.covariance @ own.matrix.T).toarray()
    prior = direct.prior_covariance(system, fit.variance_draws.central(), target.outputs)
    return fit.model.transform.back(ensembles.cressie(own.matrix @ system.y, sampling, mean, prior))


def _composite(fit: Posterior, target: Target, root: bool, sizes: str | None) -> Array:
    (values, se), draws = direct_estimates(fit.model, target), fit.draws(target.name)
    counts = None if sizes is None else pd.to_numeric(draws.domains.each(sizes), errors="coerce")
    result = np.full(target.size, np.nan)
    groups = [c for c in summaries.members(draws.groups, target.size) if np.isfinite(values[c]).sum() > 1]
    if not groups:
        raise InputError(f"The composite estimator needs direct estimates of {target.name} for two domains or more.")
    if counts is None and (lacking := np.isfinite(values) & np.isnan(se)).any():
        raise InputError(
            f"The composite estimator needs a standard error for each direct estimate, and there is none for "
            f"{listing(target.labels[lacking], 3)}. For proportions, give the sample sizes with --sizes."
        )
    whole = 1.0 if counts is None or target.link is None else target.link.whole
    for c in groups:
        given = {"variances": se[c] ** 2} if counts is None else {"sizes": counts[c]}
        result[c] = whole * ensembles.composite(values[c] / whole, root=root, **given)
    return result


def estimate(fit: Posterior, estimator: str, name: str | None = None, sizes: str | None = None) -> Array:
    choose(estimator, ESTIMATORS, "estimator")
    target = fit.model.target(name)
    match estimator:
        case "uncorrected" | "direct":
            values = direct_estimates(fit.model, target, estimator == "direct")[0]
            if np.isnan(values).all():
                raise InputError(
                    f"No domain has measurements of its own that give the {estimator} estimate of {target.name}."
                )
            return values
        case "empirical-bayes":
            return empirical_bayes_fit(fit, "reml", name).estimates["estimate"].to_numpy()
        case "mean":
            return fit.draws(name).moments.mean.copy()
        case "constrained":
            return fit.draws(name).constrained()
        case "triple-goal":
            return fit.draws(name).triple_goal()
        case "cressie":
            return _cressie(fit, linear_target(fit, name, "Cressie's estimator"))
    return _composite(fit, target, estimator == "sqrt-composite", sizes)


def estimate_all(fit: Posterior, chosen: Sequence[str], name: str | None, sizes: str | None) -> dict[str, Array]:
    """The chosen estimators by column name. With none chosen, all that apply, with a note on the others."""
    if sizes is not None and chosen and not {"composite", "sqrt-composite"} & set(chosen):
        raise InputError("Sample sizes apply only to the composite estimators.")
    found = {}
    for estimator in chosen or ESTIMATORS:
        try:
            found[estimator.replace("-", "_")] = estimate(fit, estimator, name, sizes)
        except InputError as error:
            if chosen or (sizes is not None and estimator.endswith("composite")):
                raise
            note(f"Left out '{estimator}': {error}")
    return found
