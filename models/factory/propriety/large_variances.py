"""Mass that escapes to large variances, under an improper prior.

Let tau grow as s^2 on a subspace of d dimensions that involves k of the M components. The prior's mass grows as
s^cost, where cost = d (2 alpha + M + 1) - 2 gamma (k - d). The likelihood falls as s^-rank, where rank counts the
independent directions in which the data see those effects beyond the flat ones. So rank must exceed the cost, summed
over the effects that grow together, and by more than 2 if a value that the data do not pin is to have a variance.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from ...common.arrays import Array
from ...common.errors import InputError, note
from ...structures.factors import Stationary, Values
from ..priors import PowerPrior
from ..system import Group, System
from .directions import along, describe, distinct, measured_combinations, random_effects

LARGEST_RHO = 0.999
_TOLERANCE = 1e-9
_FREED = 1e-5  # of an output's loading; less than this outside what the observations see is rounding
_NEAR_END = 1e-12  # how far from the end of its range a structure parameter is tried
_END_TOLERANCE = 3e-4  # there, effects that are vanishing still have a size near the root of that distance
_MOST_SETS = 12  # the largest number of thinly observed directions whose every subset is tried
_MOST_CROSSINGS = 2000  # of the measured combinations, tried as directions


@dataclass
class _Ray:
    """One direction among a group's components, with some random effects along it."""

    group: Group
    direction: Array
    effects: Array  # over the domains
    seen: Array  # in the observations, beyond the flat effects


def _rank(columns: Array, tolerance: float = _TOLERANCE) -> int:
    return int((linalg.svdvals(columns) > tolerance).sum())


def _directions(group: Group, gamma: float) -> Array:
    """The axes, and the directions that as many sources as possible cannot see."""
    size, axes = group.size, np.eye(group.size)
    if size == 1:
        return axes
    planes = distinct(np.vstack([measured_combinations(group.observed), axes]))
    crossings = np.array(list(itertools.islice(combinations(planes, size - 1), _MOST_CROSSINGS)))
    _, lengths, vectors = np.linalg.svd(crossings)
    unseen = vectors[lengths[:, -1] > _TOLERANCE, -1]
    # Where the prior favours perfect correlation, a direction that involves every component costs the most.
    generic = [np.sqrt(np.arange(2, size + 2))] if gamma < 0 else []
    return distinct(np.vstack([axes, unseen, *generic]))


def _cost(rays: Sequence[_Ray]) -> float:
    total = 0.0
    for group in {ray.group.name: ray.group for ray in rays}.values():
        assert isinstance(group.prior, PowerPrior)
        alpha, gamma = group.prior.exponents(group.size)
        span = np.array([ray.direction for ray in rays if ray.group is group])
        dimensions, involved = np.linalg.matrix_rank(span), span.any(axis=0).sum()
        total += dimensions * (2 * alpha + group.size + 1) - 2 * gamma * (involved - dimensions)
    return total


def _thin_rays(system: System, values: Values, tolerance: float) -> list[_Ray]:
    """The directions that the data see too little of to be safe in any company, the thinnest first."""
    improper = [(g, *g.prior.exponents(g.size)) for g in system.groups if isinstance(g.prior, PowerPrior)]
    most_cost = sum(
        g.size * (2 * alpha + g.size + 1) - 2 * min(gamma, 0) * (g.size - 1) for g, alpha, gamma in improper
    )
    enough, rng = int(most_cost) + 3, np.random.default_rng(0)
    flat, thin = np.linalg.qr(system.flat.observed.toarray())[0], []
    for group, _, gamma in improper:
        for direction in _directions(group, gamma):
            effects = random_effects(group, values, enough, rng)
            parts = [part @ effects for part in group.observed]
            size = along([np.linalg.norm(part) for part in parts], np.abs(direction)) / np.sqrt(enough) or 1.0
            seen = along(parts, direction) / size
            seen -= flat @ (flat.T @ seen)
            if (rank := _rank(seen, tolerance)) < enough:
                thin.append((rank, _Ray(group, direction, effects / size, seen)))
    return [ray for _, ray in sorted(thin, key=lambda pair: pair[0])]


def _margins(system: System, values: Values, tolerance: float) -> Iterator[tuple[Sequence[_Ray], int, float]]:
    """Each set of thin directions, with its rank and its cost."""
    thin = _thin_rays(system, values, tolerance)
    if not thin:
        return
    triangle = np.linalg.qr(np.hstack([ray.seen for ray in thin]), mode="r")  # the same ranks from far fewer rows
    columns = np.split(triangle, len(thin), axis=1)
    tried = range(min(len(thin), _MOST_SETS))
    sets = [chosen for size in tried for chosen in combinations(tried, size + 1)]
    for chosen in (*sets, range(len(thin))):
        rays = [thin[k] for k in chosen]
        yield rays, _rank(np.hstack([columns[k] for k in chosen]), tolerance), _cost(rays)


def _who(rays: Sequence[_Ray]) -> str:
    return describe((ray.group, ray.direction) for ray in rays)


def _improper(rays: Sequence[_Ray], rank: int, needed: float, where: str = "") -> InputError:
    if any(np.count_nonzero(ray.direction) > 1 for ray in rays):
        where += ", as the components become perfectly correlated"
    return InputError(
        f"The posterior is improper{where}: the data see {_who(rays)} in {rank} independent direction(s) beyond "
        f"the fixed effects, and the prior needs more than {needed:g}. Add domains or measurements, drop the effect, "
        "or use a proper prior, such as --prior 'half-normal(SCALE)' with a plausible largest spread."
    )


def _freed_outputs(system: System, rays: Sequence[_Ray]) -> Array:
    """The outputs that these effects can move while they leave the observations as they are."""
    blocks = [sparse.vstack([system.flat.observed, system.flat.outputs]) @ system.flat_basis]
    for ray in rays:
        both = [sparse.vstack([a, c]) for a, c in zip(ray.group.observed, ray.group.outputs, strict=True)]
        blocks.append(along(both, ray.direction) @ ray.effects)
    columns = np.hstack([blocks[0].toarray(), *blocks[1:]])
    lengths = np.linalg.norm(columns, axis=0)
    observed, outputs = np.split(columns / np.where(lengths > 0, lengths, 1), [len(system.y)])
    unseen = linalg.null_space(np.linalg.qr(observed, mode="r"), rcond=_TOLERANCE)
    return np.linalg.norm(outputs @ unseen, axis=1) > _FREED * np.linalg.norm(outputs, axis=1)


def check_variances(system: System, targets: slice) -> Array | None:
    """Refuse an improper posterior. If some target has no variance, returns each output's number of finite moments."""
    heavy, moments = "", np.full(len(system.output_offset), 2)
    for rays, rank, cost in _margins(system, system.central_values(), _TOLERANCE):
        if rank <= cost:
            raise _improper(rays, rank, cost)
        if rank <= cost + 2 and (freed := _freed_outputs(system, rays))[targets].any():
            heavy = heavy or _who(rays)
            moments[freed] = np.minimum(moments[freed], int(rank > cost + 1))
    if heavy:
        note(
            f"The data say so little about {heavy} that some estimates have no finite variance. Use "
            "their medians and intervals, not their means and standard deviations, or set a proper prior."
        )
    return moments if heavy else None


def check_structure_ends(system: System) -> None:
    """Look where a structure loses rank at an end of its parameter's range, as AR(1) does at rho = 1.

    An effect such as the year's then merges with a flat intercept, and the data see only s^2 (1 - rho). Within 1 / s^2
    of the end the likelihood falls by the smaller rank, so that rank plus 2 must exceed the cost. Where it does
    not, an AR(1) prior is ended just short, in place, and any other model is refused.
    """
    factors = [f for g in system.groups for t in g.terms for f in t.factors if isinstance(f, Stationary)]
    ends = {"ar1": (-1, 1), "share": (0,), "rest": (1,)}
    tried = {
        (f.unknown, f.kind, end)
        for f in factors
        for end in ends.get(f.kind, ())
        if end in (f.unknown.low, f.unknown.high)
    }
    for unknown, kind, end in sorted(tried, key=str):
        near = end - _NEAR_END if end == 1 else end + _NEAR_END
        margins = _margins(system, system.central_values() | {unknown.key: near}, _END_TOLERANCE)
        rays, rank, cost = next((own for own in margins if own[1] + 2 <= own[2]), ((), 0, 0))
        if rays and kind != "ar1":
            raise _improper(rays, rank, cost - 2, f" as {unknown.name} nears {end}")
        for factor in (f for f in factors if rays and f.unknown.key == unknown.key):
            own = factor.unknown
            factor.unknown = replace(own, high=LARGEST_RHO) if end == 1 else replace(own, low=-LARGEST_RHO)
