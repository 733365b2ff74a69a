"""Counts, links, estimated variances and heavy tails, in PyMC's own distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array
from ..factory.likelihoods.counts import CountLikelihood
from ..factory.likelihoods.estimates import DF_RATE, DF_SHAPE, EstimateLikelihood
from ..factory.model import Model
from ..factory.system import System
from ..factory.tails import LEAST_ESTIMATED_DF
from .variables import axes
from .variances import Variances


def published(system: System) -> Array:
    """y with each stand-in replaced by its row's value. A suppressed count is zero, and is not read."""
    values = system.y.copy()
    for own in system.likelihoods:
        values[own.rows] = np.nan_to_num(own.values)
    return values


def add_further(system: System, variances: Variances, flat: Callable[[str], Any]) -> None:
    """The parameters of the tails and the likelihoods, and the scales."""
    further = variances.further
    for index, tails in system.tailed.items():
        group, nu = system.groups[index], tails.df
        if nu is None:
            prior = pm.Gamma.dist(DF_SHAPE, DF_RATE)
            nu = further[group.tails_variable] = pm.Truncated(group.tails_variable, prior, lower=LEAST_ESTIMATED_DF)
        precision = pm.Gamma(f"{group.name}_precision", nu / 2, nu / 2, **axes(**{f"{group.name}_level": tails.labels}))
        further[group.scale_variable] = variances.scales[index] = 1 / pt.sqrt(precision)
    for own in system.likelihoods:
        if isinstance(own, EstimateLikelihood) and own.parameters:
            df_name, sd_name = own.variables
            further[df_name] = pm.Gamma(df_name, DF_SHAPE, DF_RATE)
            if own.unit_prior:
                further[sd_name] = pm.LogNormal(sd_name, *own.unit_prior)
            else:
                further[sd_name] = own.first_guess()[sd_name][0] * pt.exp(flat(f"{sd_name}_log_ratio"))


def add_likelihoods(model: Model, mean: Any, y: Any, further: dict[str, Any]) -> None:
    """An observed variable `y_SOURCE` for each. `y` has the values that `published` gives."""
    for own in model.system.likelihoods:
        rows = np.arange(len(model.system.y))[own.rows]
        shown = rows[~np.isnan(own.values)]
        shape = axes(**{f"{own.source}_observation": model.observation_labels[shown]})
        if isinstance(own, CountLikelihood):
            if len(shown):
                family, arguments = _count_family(own, mean[shown], own.sizes[shown - own.start])
                family(f"y_{own.source}", **arguments, observed=y[shown].astype("int64"), **shape)
            if len(own.hidden):
                _suppressed(own, mean[rows[own.hidden]])
        elif isinstance(own, EstimateLikelihood):
            _estimates(own, own.link.back(mean[own.rows], pt), further, observed=y[own.rows], **shape)


def _count_family(own: CountLikelihood, eta: Any, sizes: Array) -> tuple[Any, dict[str, Any]]:
    if own.binomial:
        return pm.Binomial, {"n": sizes.astype("int64"), "logit_p": eta}
    return pm.Poisson, {"mu": sizes * pt.exp(eta)}


def _suppressed(own: CountLikelihood, eta: Any) -> None:
    """Written out, since PyMC's density of a count above the trials has no gradient."""
    (counts, constants), sizes = own.possible, own.sizes[own.hidden]
    terms = counts * eta + np.maximum(constants, np.finfo(np.float32).min)
    top = pt.max(terms, axis=0)
    total = top + pt.log(pt.exp(terms - top).sum(axis=0))
    pm.Potential(f"{own.source}_suppressed", total - sizes * (pt.softplus(eta) if own.binomial else pt.exp(eta)))


def _estimates(own: EstimateLikelihood, true: Any, further: dict[str, Any], **data: Any) -> None:
    if not own.parameters:
        pm.Normal(f"y_{own.source}", true, own.se, **data)
        return
    (nu, unit_sd), (sizes, freedom, squares) = (
        (further[name] for name in own.variables),
        (x[:, 0] for x in own.evidence),
    )
    pooled = nu * unit_sd**2
    pm.StudentT(
        f"y_{own.source}",
        nu=nu + freedom,
        mu=true,
        sigma=pt.sqrt((pooled + squares) / (sizes * (nu + freedom))),
        **data,
    )
    # n se^2 / unit_sd^2 has an F distribution, with d and nu degrees of freedom.
    gammas = pt.gammaln((nu + freedom) / 2) - pt.gammaln(nu / 2)
    pm.Potential(
        f"{own.source}_standard_errors", gammas + (nu * pt.log(pooled) - (nu + freedom) * pt.log(pooled + squares)) / 2
    )
