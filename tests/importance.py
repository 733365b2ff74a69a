"""Posterior means of a small model by weighting draws from its prior. Densities are SciPy's, and matrices dense."""

import numpy as np
from scipy import stats
from scipy.special import expit

from composae.models.factory.likelihoods.counts import CountLikelihood

STRATA, EACH = 40, 15_000  # of the structure parameter, and draws in each
LOG_UNIT_SD = stats.norm(0.2, 0.9)  # proposes for the flat prior


def _effects(group, values, rng, named):
    if group.estimated:
        sds = np.abs(rng.normal(0, group.prior.scale, (group.size, EACH)))
        named |= {f"{group.name}_sd_{part}": sd for part, sd in zip(group.components, sds, strict=True)}
    root = np.hstack([term.root(values) for term in group.terms])
    z = root @ rng.standard_normal((group.size, root.shape[1], EACH))
    if group.size == 2:
        r = named[f"{group.name}_corr"] = rng.uniform(-1, 1, EACH)
        z[1] = r * z[0] + np.sqrt(1 - r**2) * z[1]
    if group.tails:
        prior = stats.gamma(2, scale=10)
        nu = group.tails.df or named.setdefault(f"{group.name}_tails", prior.isf(prior.sf(2) * rng.random(EACH)))
        scales = rng.gamma(nu / 2, 2 / nu, (len(group.tails.labels), EACH)) ** -0.5
        named[f"{group.name}_scale"], z = scales, z * scales[group.tails.levels]
    return z * sds[:, None] if group.estimated else z


def _log_likelihood(own, eta, rng, named):
    rate = {"none": lambda x: x, "log": np.exp, "logit": expit}[own.link.kind](np.minimum(eta, 30))
    values = own.values[:, None]
    if isinstance(own, CountLikelihood):
        sizes, (low, high) = own.sizes[:, None], own.suppressed or (0, 0)
        law = stats.binom(sizes, rate) if own.link.kind == "logit" else stats.poisson(sizes * rate)
        hidden = sum(law.pmf(k) for k in range(low, high + 1))
        return np.log(np.where(np.isnan(values), hidden, law.pmf(np.nan_to_num(values))) + 1e-300).sum(axis=0)
    if own.sizes is None:
        return stats.norm.logpdf(values, rate, own.se[:, None]).sum(axis=0)
    nu, unit = rng.gamma(2, 10, EACH), np.exp(LOG_UNIT_SD.rvs(EACH, rng))
    named |= {f"{own.source}_variance_df": nu, f"{own.source}_unit_sd": unit}
    variances = nu * unit**2 / np.maximum(rng.chisquare(nu, eta.shape), 1e-100) / own.sizes[:, None]
    told = (own.se > 0) & (own.sizes > 1)
    df = own.sizes[told, None] - 1
    reported = stats.chi2.logpdf(own.se[told, None] ** 2, df, scale=variances[told] / df).sum(axis=0)
    return reported + stats.norm.logpdf(values, rate, variances**0.5).sum(axis=0) - LOG_UNIT_SD.logpdf(np.log(unit))


def weighted_draws(system, seed=0):
    """Weights, and draws of the outputs and of each parameter by name, with the draws last."""
    rng, parts = np.random.default_rng(seed), []
    for position in (np.arange(STRATA) + 0.5) / STRATA:
        values = {key: unknown.value(position) for key, (unknown, _) in system.unknowns.items()}
        named, eta, outputs = {}, system.offset[:, None], system.output_offset[:, None]
        for group in system.groups:
            for x, a, c in zip(_effects(group, values, rng, named), group.observed, group.outputs, strict=True):
                eta, outputs = eta + a @ x, outputs + c @ x
        for value in values.values():
            named[system.parameters[-1].variable] = np.full(EACH, value)
        plain, total = np.ones(len(eta), dtype=bool), 0
        for own in system.likelihoods:
            plain[own.rows], total = False, total + _log_likelihood(own, eta[own.rows], rng, named)
        if plain.any():
            total += stats.multivariate_normal(system.y[plain], system.covariance.toarray()[plain][:, plain]).logpdf(
                eta[plain].T
            )
        parts.append(named | {"outputs": outputs, "weights": np.exp(total)})
    draws = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    weights = draws.pop("weights")
    return weights / weights.sum(), draws
