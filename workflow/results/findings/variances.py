"""Variance parameters that the data leave to the prior, or that the sampler has not explored."""

from collections.abc import Iterator

import numpy as np

from ...estimators.checks.jitter import JITTER, JITTER_ADVICE, jitter_matters
from ...estimators.checks.sensitivity import reweighted
from ...models.common.errors import listing
from ...models.factory.priors import PowerPrior
from ...models.factory.propriety.large_variances import LARGEST_RHO
from ...models.factory.system import Group
from ..model_checks import CheckTables
from ..posterior import Posterior
from .finding import Finding

_NEAR_ZERO = 0.4  # the 5% point of an sd over its median; in simulated ward tables, coverage below it was 75%
_WIDER = 1.05  # below it, as for a variance that the estimates hardly depend on, the prior is not worth changing
_UNVISITED = 0.1  # of a mode's approximate mass, which is seldom wrong by so much
_MISSED_MASS = 0.05  # a lighter mode moves no interval by much
_PRESSING, _PRESSING_SHARE = 0.99, 0.1  # the last tenfold step toward 1 holds this much only if the bound matters
_SENSITIVE = 0.25  # posterior sds


def sensitivity(checks: CheckTables) -> Iterator[Finding]:
    if (shift := checks.sensitivity["largest_shift_in_sds"].max()) > _SENSITIVE:
        text = (
            f"Another reasonable prior on the variances would move an estimate by {shift:.2f} of its "
            "standard deviation."
        )
        advice = "State what you know of the spread with --prior, and report the choice."
        yield Finding("The prior matters", text, advice)


def at_the_bound(fit: Posterior) -> Iterator[Finding]:
    draws = fit.parameters[:, :, fit.variance_draws.space.structure]
    for k, (unknown, _) in enumerate(fit.model.system.unknowns.values()):
        for end in {unknown.low, unknown.high} & {-LARGEST_RHO, LARGEST_RHO}:
            if (np.sign(end) * draws[:, :, k] > _PRESSING).mean() <= _PRESSING_SHARE:
                continue
            text = (
                f"The data allow {unknown.name} to reach the end of its prior at {end}, so the variance "
                "components depend on where that end is."
            )
            advice = "Fix it (--set rho=...), use a random walk, or give a proper prior with --prior."
            yield Finding("The prior matters", text, advice)


def near_zero(fit: Posterior) -> Iterator[Finding]:
    """Where a component may not vary at all, the draws near zero make the intervals narrow.

    One of several effects may vanish harmlessly, if the others then take up its variation.
    """
    space, natural = fit.variance_draws.space, fit.parameters.reshape(-1, fit.parameters.shape[2] or 1)
    by_component: dict[str, list[tuple[int, float]]] = {}
    for index, own in space.slices.items():
        group = space.system.groups[index]
        for m, name in enumerate(group.components if _is_flat_at_zero(group) else ()):
            by_component.setdefault(name, []).append((own.start + m, space.system.scales[index][m]))
    loose, totals = [], []
    for effects in by_component.values():
        total = np.linalg.norm([natural[:, axis] / scale for axis, scale in effects], axis=0)
        low, middle = np.quantile(total, [0.05, 0.5])
        if low < _NEAR_ZERO * middle:
            loose += [axis for axis, _ in effects]
            totals.append(total)
    if not loose:
        return
    # The boundary-avoiding prior multiplies by each sd. The cap keeps a long upper tail from taking all the weight.
    tilt = np.minimum(np.transpose(totals), np.quantile(totals, 0.9, axis=1))
    tilt = (tilt / tilt.mean(axis=0)).prod(axis=1)
    first = fit.draws()
    ratios = reweighted(tilt, first.values, first.moments)[1]
    if np.isfinite(ratios).any() and (wider := np.nanmedian(ratios)) > _WIDER:
        named = listing((f"{p.name} of '{p.effect}'" for p in np.array(space.system.parameters)[loose]), quote=False)
        text = (
            f"The data barely bound {named} away from zero. If it is not near zero, the intervals are too narrow: "
            f"a prior that avoids zero would widen a typical one by about {wider - 1:.0%}."
        )
        advice = "Unless you expect that variance to be next to nothing, use --prior boundary-avoiding."
        yield Finding("A variance may be zero", text, advice)


def _is_flat_at_zero(group: Group) -> bool:
    """Of the improper priors; whoever gave a proper one has said what they believe."""
    return isinstance(group.prior, PowerPrior) and 2 * group.prior.exponents(group.size)[0] + group.size <= 0


def jitter(fit: Posterior) -> Iterator[Finding]:
    for effect in jitter_matters(fit.model.system, fit.variance_draws.central()):
        yield Finding("A kernel cannot fit the data", JITTER.format(effect), JITTER_ADVICE)


def missed_mode(fit: Posterior) -> Iterator[Finding]:
    """The default sampler proposes from every mode. The others move locally, and may all stay in one."""
    draws, sampler = fit.variance_draws, fit.run.details.get("sampler", fit.run.sampler)
    if sampler == "collapsed" or fit.model.needs_pymc or not fit.model.system.normal:
        return
    if len(modes := draws.marginal.modes) < 2:
        return
    nearest_mode = np.argmin([mode.distance(draws.points) for mode in modes], axis=0)
    for k, mode in enumerate(modes):
        if mode.mass > _MISSED_MASS and (share := (nearest_mode == k).mean()) < _UNVISITED * mode.mass:
            text = (
                f"The posterior of the variances has several peaks. One holds roughly {mode.mass:.0%} of it, and "
                f"the chains spent {share:.1%} of their time there. Do not publish these numbers."
            )
            yield Finding(
                "The sampler missed a peak", text, "Use the default sampler, or a prior that rules a peak out."
            )
