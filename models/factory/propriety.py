"""Checks that a posterior exists. A sampler would not reveal that it does not."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg

from ..common.arrays import Array
from ..common.errors import InputError, listing, note
from ..structures.factors import Stationary, Unknown
from .priors import PowerPrior
from .system import Group, System

LARGEST_RHO = 0.999
_RANK_TOLERANCE = 1e-9
_MOST_SETS = 12  # the largest number of thinly observed pairs whose every subset is tried
_MOST_EXACT = 2000


def check_priors(system: System) -> None:
    seen: dict[str, Unknown] = {}
    for group in system.groups:
        try:
            group.prior.check(group.size)
        except InputError as error:
            raise InputError(f"Effect '{group.name}': {error}") from None
        for unknown in (unknown for term in group.terms for unknown in term.unknowns):
            if seen.setdefault(unknown.key, unknown) != unknown:
                raise InputError(f"The parameter '{unknown.name}' is given two different priors.")


def check_flat(system: System) -> None:
    """Refuse flat coefficients that the observations cannot tell apart."""
    if not system.flat.names:
        return
    design = system.flat.observed.toarray()
    lengths = np.linalg.norm(design, axis=0)
    _, values, vectors = np.linalg.svd(np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r"))
    null = vectors[int((values > _RANK_TOLERANCE).sum()) :]
    if len(null):
        involved = np.array(system.flat.names)[np.abs(null).max(axis=0) > 1e-6]
        raise InputError(
            f"The posterior is improper: the fixed effects {listing(involved)} are collinear, or not "
            "measured by any observation. Drop a covariate, supply the missing measurements, or give the "
            "coefficients a normal prior with Fixed(..., sd=...)."
        )


def _rank(columns: Array, flat: Array) -> int:
    """The number of independent directions left once the flat effects are projected out."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    return int((linalg.svdvals(columns - flat @ (flat.T @ columns)) > _RANK_TOLERANCE).sum())


def _random_effects(system: System, group: Group, count: int, rng: np.random.Generator) -> Array:
    values = system.central_values()
    return np.sum([t.sample(rng.standard_normal((*t.noise_shape(), count)), values) for t in group.terms], axis=0)


def check_variances(system: System, targets: slice) -> None:
    """For each set of (effect, component) pairs with an improper prior, count what the data see of it.

    The posterior is proper only if the count exceeds the set's sum of 2 alpha + M + 1, and a target
    that the data do not pin down has a variance only if it does so by more than 2. A few random
    draws of each effect span as much of it as the count needs.
    """
    improper = [(g, g.prior) for g in system.groups if isinstance(g.prior, PowerPrior)]
    costs = {g.name: 2 * prior.exponents(g.size)[0] + g.size + 1 for g, prior in improper}
    enough = int(sum(costs[g.name] * g.size for g, _ in improper)) + 3
    rng = np.random.default_rng(0)
    flat = np.linalg.qr(system.flat.observed.toarray())[0]
    thin = []
    for group, _ in improper:
        for name, observed, outputs in zip(group.components, group.observed, group.outputs, strict=True):
            draws = _random_effects(system, group, enough, rng)
            if (rank := _rank(observed @ draws, flat)) < enough:
                thin.append((rank, group.name, name, observed @ draws, outputs[targets] @ draws))
    thin = sorted(thin, key=lambda pair: pair[0])[:_MOST_SETS]
    heavy = ""
    for chosen in (c for size in range(1, len(thin) + 1) for c in combinations(thin, size)):
        _, effects, parts, seen, wanted = zip(*chosen, strict=True)
        rank, cost = _rank(np.hstack(seen), flat), sum(costs[effect] for effect in effects)
        who = " and ".join(f"effect '{e}' ({p})" for e, p in zip(effects, parts, strict=True))
        if rank <= cost:
            raise InputError(
                f"The posterior is improper: the data see {who} in {rank} independent direction(s) beyond "
                f"the fixed effects, and the prior needs more than {cost:g}. Add domains, drop the effect, or "
                "use a proper prior, such as --prior 'half-normal(SCALE)' with a plausible largest spread."
            )
        if rank <= cost + 2 and not heavy:
            both = np.linalg.qr(np.vstack([system.flat.observed.toarray(), system.flat.outputs[targets].toarray()]))[0]
            heavy = who if _rank(np.vstack([np.hstack(seen), np.hstack(wanted)]), both) > rank else ""
    if heavy:
        note(
            f"The data say so little about {heavy} that some predicted values have no finite variance. Use "
            "their medians and intervals, not their means and standard deviations, or set a proper prior."
        )


def bound_autocorrelations(system: System) -> System:
    """End an AR(1) prior just short of 1 where reaching 1 would make the posterior improper.

    As rho nears 1, an effect such as the year's merges with a flat intercept, and the data see only
    s^2 (1 - rho). Each such standard deviation under a power prior then contributes a factor
    (1 - rho)^-(2 alpha + M + 1)/2. Two uniform ones give 1 / (1 - rho), which has no integral.
    """
    factors = [(g, f) for g in system.groups for t in g.terms for f in t.factors if isinstance(f, Stationary)]
    factors = [(group, f) for group, f in factors if f.kind == "ar1" and f.unknown.high == 1]
    if not factors:
        return system
    flat, rng = np.linalg.qr(system.flat.observed.toarray())[0], np.random.default_rng(0)
    exponents = dict.fromkeys((factor.unknown.key for _, factor in factors), 0.0)
    for group, factor in factors:
        if isinstance(group.prior, PowerPrior):
            values = system.central_values() | {factor.unknown.key: 1 - 1e-12}
            draws = sum(t.sample(rng.standard_normal((*t.noise_shape(), 3)), values) for t in group.terms)
            for seen in (part @ draws for part in group.observed):
                if np.linalg.norm(seen - flat @ (flat.T @ seen)) < 1e-3 * np.linalg.norm(seen):
                    exponents[factor.unknown.key] += group.prior.exponents(group.size)[0] + (group.size + 1) / 2
    for _, factor in factors:
        if exponents[factor.unknown.key] >= 1:
            factor.unknown = replace(factor.unknown, high=LARGEST_RHO)
    return replace(system)


def independent_rows(system: System) -> tuple[Array, Array]:
    """The rows to keep, and y, once exact observations that follow from the others are set aside."""
    rows, y = np.arange(len(system.y)), system.y.copy()
    exact = np.flatnonzero(system.covariance.diagonal() == 0)
    if not 0 < len(exact) <= _MOST_EXACT:
        return rows, y
    rng = np.random.default_rng(0)
    count = len(exact) + 20
    blocks = [part[exact] @ _random_effects(system, g, count, rng) for g in system.groups for part in g.observed]
    blocks = [block / np.linalg.norm(block) for block in blocks if block.any()]
    blocks.append((system.flat.observed @ system.flat_basis)[exact].toarray() / np.sqrt(len(y)))
    span = np.hstack(blocks)
    values, vectors = np.linalg.eigh(span @ span.T)
    null = vectors[:, values <= 1e-13 * values[-1]]
    if not null.size:
        return rows, y
    conflict = null @ (null.T @ (y - system.offset)[exact])
    if np.abs(conflict).max() > 1e-3 * np.abs(y[exact]).max():
        raise InputError(
            "The exact observations (standard errors of zero) contradict the model, which ties them to one "
            "another: by a constraint to sum to zero, an exact total, or the lack of an effect for each "
            f"domain. They miss by up to {np.abs(conflict).max():.3g}. Correct them, or give standard errors."
        )
    y[exact] -= conflict
    note(f"{null.shape[1]} exact observation(s) follow from the others, up to rounding, and were set aside.")
    redundant = linalg.qr(null.T, pivoting=True)[2][: null.shape[1]]
    return np.delete(rows, exact[redundant]), y
