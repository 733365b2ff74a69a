"""The variance parameters as PyMC variables, under their names in components.csv."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array, lower_triangle
from ..factory.correlations import partial_shapes
from ..factory.priors import FixedTau, HalfT, InverseWishart, PowerPrior, Prior
from ..factory.pymc_prior import PyMCPrior
from ..factory.system import Group, System
from .variables import axes

MOST_SPELLED_OUT = 3  # components, up to which a root is written entry by entry, which compiles to the least work
Root = Any  # of tau: rows of scalars that end at the diagonal, or else a matrix


@dataclass
class Variances:
    roots: list[Root]  # for each group
    values: dict[str, Any]  # of the structure parameters, by key
    reported: list[Any]  # the scalars of `System.parameters`
    places: dict[str, tuple[str, slice]]  # for a variable that shares a vector: its name, and its place in it
    further: dict[str, Any] = field(default_factory=dict)  # the further parameters and the scales, by name
    scales: dict[int, Any] = field(default_factory=dict)  # the same scales, by their group's position


def _parameter_names(system: System) -> tuple[list[tuple[list[str], list[str]]], Iterator[str]]:
    """Each group's sds and correlations, and then the structure parameters."""
    names, found = iter(parameter.variable for parameter in system.parameters), []
    for size in (group.size * group.estimated for group in system.groups):
        found.append((list(itertools.islice(names, size)), list(itertools.islice(names, size * (size - 1) // 2))))
    return found, names


def _correlation_variable(group: Group, corr_names: list[str]) -> str:
    """One uniform correlation is its own variable. Any other LKJ prior is on partial correlations."""
    uniform = partial_shapes(group.size, _eta(group)).tolist() == [1]
    return corr_names[0] if uniform else f"{group.name}_partial_corr"


def add_variances(
    system: System, half_flat: Callable[..., Any], batches: Sequence[Sequence[int]] = (), data: Any = None
) -> Variances:
    """The groups in a batch share their variables, which are vectors, and so are the entries of their root.

    `data` then has their `rough_scales`.
    """
    found, (named, names) = Variances([], {}, [], {}), _parameter_names(system)
    reported: list[Any]
    shared: dict[int, tuple[Root, list[Any]]] = {}
    for index, (group, (sds, corrs)) in enumerate(zip(system.groups, named, strict=True)):
        batch = next((batch for batch in batches if index in batch), None)
        if isinstance(group.prior, FixedTau):
            root, reported = group.prior.root(group.size), []
        elif isinstance(group.prior, InverseWishart):
            root, reported = _inverse_wishart(group, group.prior)
        elif batch is None:
            root, reported = _sds_and_correlations(group, sds, corrs, half_flat, ())
        else:
            first, position = batch[0], batch.index(index)
            if not position:
                scales = [data[name] for name in rough_scales(system, [batch])]
                shared[first] = _sds_and_correlations(group, sds, corrs, half_flat, (len(batch),), scales)
            root, reported = shared[first][0], [vector[position] for vector in shared[first][1]]
            own, theirs = ([*named[k][0], _correlation_variable(system.groups[k], named[k][1])] for k in (index, first))
            found.places |= {a: (b, slice(position, None, len(batch))) for a, b in zip(own, theirs, strict=True)}
        found.roots.append(root)
        found.reported += reported
    for key, (unknown, _) in system.unknowns.items():
        if unknown.log:
            found.values[key] = pt.exp(pm.Uniform(f"log_{next(names)}", np.log(unknown.low), np.log(unknown.high)))
        else:
            found.values[key] = pm.Uniform(next(names), unknown.low, unknown.high)
    found.reported += found.values.values()
    return found


def _sd(prior: Prior, name: str, component: int, half_flat: Callable[..., Any], shape: tuple[int, ...]) -> Any:
    if isinstance(prior, PyMCPrior):
        return pm.modelcontext(None).register_rv(prior.variable(shape), name)
    if not isinstance(prior, HalfT):
        return half_flat(name, shape=shape)
    scale = float(np.ravel(prior.scale)[component % np.size(prior.scale)])
    if np.isinf(prior.df):
        return pm.HalfNormal(name, scale, shape=shape)
    return pm.HalfStudentT(name, nu=prior.df, sigma=scale, shape=shape)


def _passes_through_zero(group: Group) -> bool:
    """Whether the prior, reflected to negative standard deviations, and the turned root are smooth there."""
    prior = group.prior
    flat = isinstance(prior, PowerPrior) and prior.exponents(group.size)[0] == -group.size / 2
    return group.size <= 2 and (flat or isinstance(prior, HalfT))


def rough_scales(system: System, batches: Sequence[Sequence[int]]) -> dict[str, Array]:
    """The scale of `_signed_sd`, for each batch and component that has one."""
    named = _parameter_names(system)[0]
    return {
        f"{name}_scale": np.array([system.scales[index][m] for index in batch])
        for batch in batches
        if _passes_through_zero(system.groups[batch[0]])
        for m, name in enumerate(named[batch[0]][0])
    }


def _signed_sd(prior: Prior, name: str, component: int, scale: Any) -> Any:
    """scale sinh(u), with either sign, which tau does not see.

    On the log scale an sd that may be zero has a long thin tail, which NUTS is slow to cross. This has no such tail,
    and is still logarithmic where the sd is large.
    """
    free = pm.Flat(name, shape=scale.type.shape)
    sd, density = scale * pt.sinh(free), pt.log(pt.cosh(free))
    if isinstance(prior, HalfT):
        density += prior.log_kernel(sd / np.ravel(prior.scale)[component % np.size(prior.scale)], pt)
    pm.Potential(f"{name}_prior", density)
    return sd


def _eta(group: Group) -> float:
    prior = group.prior
    return sum(prior.exponents(group.size)) + 1 if isinstance(prior, PowerPrior) else getattr(prior, "eta", 1.0)


def _sds_and_correlations(
    group: Group,
    sd_names: list[str],
    corr_names: list[str],
    half_flat: Callable[..., Any],
    shape: tuple[int, ...],
    scales: Sequence[Any] = (),
) -> tuple[Root, list[Any]]:
    prior, size = group.prior, group.size
    if scales:
        sds = [_signed_sd(prior, name, m, scales[m]) for m, name in enumerate(sd_names)]
    else:
        sds = [_sd(prior, name, m, half_flat, shape) for m, name in enumerate(sd_names)]
    sizes = [abs(sd) for sd in sds] if scales else sds
    if isinstance(prior, PowerPrior) and (power := 2 * prior.exponents(size)[0] + size):
        pm.Potential(f"{group.name}_prior", power * sum(pt.log(sd) for sd in sds))
    if size == 1:
        return [sds], sizes
    if (name := _correlation_variable(group, corr_names)) in corr_names:
        partials = [pm.Uniform(name, -1, 1, shape=shape)]
    else:  # each is a beta, once rescaled to lie between 0 and 1
        betas = partial_shapes(size, _eta(group)).reshape(-1, *[1] * len(shape))
        pairs = {"shape": (len(betas), *shape)} if shape else axes(**{f"{group.name}_pair": corr_names})
        partials = 2 * pm.Beta(name, betas, betas, **pairs) - 1
    if size > MOST_SPELLED_OUT:
        unit = _unit_root_matrix(partials, size)
        corrs = (unit @ unit.T)[lower_triangle(size)]
        return pt.stack(sds)[:, None] * unit, [*sds, *(corrs[k] for k in range(len(corr_names)))]
    unit = _unit_root_entries([partials[k] for k in range(len(corr_names))], size)
    signed = [[pt.sign(sd) * entry for entry in row] for sd, row in zip(sds, unit, strict=True)] if scales else unit
    return [[sd * entry for entry in row] for sd, row in zip(sds, unit, strict=True)], [*sizes, *_products(signed)]


def _unit_root_entries(partials: list[Any], size: int) -> list[list[Any]]:
    """As `correlation_root`, without the zeros above the diagonal."""
    rows, entries = [], iter(partials)
    for i in range(size):
        row, left = [], 1.0
        for z in itertools.islice(entries, i):
            row.append(z * left)
            left *= pt.sqrt(1 - z**2)
        rows.append([*row, left])
    return rows


def _unit_root_matrix(partials: Any, size: int) -> Any:
    z = pt.set_subtensor(pt.zeros((size, size))[lower_triangle(size)], partials)
    used = pt.log1p(-(z**2))
    return (z + np.eye(size)) * pt.exp((pt.cumsum(used, axis=1) - used) / 2)


def _products(rows: list[list[Any]]) -> list[Any]:
    """Of each pair of rows, in the order of the correlations."""
    pairs = zip(*lower_triangle(len(rows)), strict=True)
    return [sum(a * b for a, b in zip(rows[i], rows[j], strict=False)) for i, j in pairs]


def _inverse_wishart(group: Group, prior: InverseWishart) -> tuple[Root, list[Any]]:
    """By Bartlett's decomposition: the root is C B^-1, for C the root of the scale and B triangular."""
    size, each = group.size, axes(**{f"{group.name}_component": group.components})
    squares = pm.ChiSquared(f"{group.name}_bartlett_diagonal", prior.df - np.arange(size)[::-1], **each)
    bartlett = pt.sqrt(squares) * np.eye(size)
    if size > 1:
        below = pm.Normal(f"{group.name}_bartlett_below", shape=size * (size - 1) // 2)
        bartlett = pt.set_subtensor(bartlett[lower_triangle(size)], below)
    root = pt.linalg.solve_triangular(bartlett.T, pt.as_tensor(np.linalg.cholesky(prior.matrix(size)).T), lower=False).T
    sds, (i, j) = pt.sqrt((root**2).sum(axis=1)), lower_triangle(size)
    corrs = (root @ root.T / pt.outer(sds, sds))[i, j]
    reported = [*(sds[m] for m in range(size)), *(corrs[k] for k in range(len(i)))]
    return root if size > MOST_SPELLED_OUT else [[root[m, k] for k in range(m + 1)] for m in range(size)], reported


def unconstrained_values(
    system: System, point: Array, roots: Sequence[Array], batches: Sequence[Sequence[int]] = ()
) -> dict[str, Array]:
    """The free variables' values on PyMC's unconstrained scale, from a sampler's coordinates and the roots of tau.

    A `PyMCPrior` has a transform of its own, and is left out.
    """
    values, coordinates = {}, dict(zip((parameter.variable for parameter in system.parameters), point, strict=True))
    named, structure = _parameter_names(system)
    for index, (group, (sds, corrs)) in enumerate(zip(system.groups, named, strict=True)):
        size, scale, root = group.size, system.scales[index], roots[index]
        if isinstance(group.prior, InverseWishart):
            bartlett = np.linalg.solve(root, np.linalg.cholesky(group.prior.matrix(size)))
            values[f"{group.name}_bartlett_diagonal"] = 2 * np.log(np.diag(bartlett))
            values |= {f"{group.name}_bartlett_below": bartlett[lower_triangle(size)]} if corrs else {}
            continue
        if _passes_through_zero(group) and any(index in batch for batch in batches):
            values |= {name: np.arcsinh(np.exp(coordinates[name])) for name in sds}
        elif not isinstance(group.prior, PyMCPrior):
            values |= {name: coordinates[name] + np.log(unit) for name, unit in zip(sds, scale, strict=False)}
        if corrs:  # the logit of (1 + r) / 2 is 2 atanh(r)
            values[_correlation_variable(group, corrs)] = 2 * np.array([coordinates[name] for name in corrs])
    for name, (unknown, _) in zip(structure, system.unknowns.values(), strict=True):
        values[f"log_{name}" if unknown.log else name] = coordinates[name]
    return {name: np.asarray(value, dtype=float) for name, value in values.items()}
