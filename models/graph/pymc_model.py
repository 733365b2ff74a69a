"""A model's description as a `pm.Model`.

Effects are built from standard normal variables, or if `centred` from variables that are near
standard normal in the posterior. Every free variable is free of the data's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array
from ..common.errors import InputError
from ..factory.model import COEFFICIENTS, Model
from ..factory.priors import FixedTau, HalfT, InverseWishart, PowerPrior, partial_shapes
from ..factory.system import Group, System
from ..structures.factors import Identity
from .pymc_effects import (
    Piece,
    coloured,
    condition_on_exact,
    factor_roots,
    finest_term,
    lifted,
    mixed,
    standardise,
    times,
)

MOST_DENSE = 4000  # the largest dense matrix in the graph: a spatial factor, or the exact observations


@dataclass
class Built:
    """What a `pm.Model` was built from, kept on it as `composae` for the Gibbs step."""

    system: System
    data: dict[str, Array]
    variables: set[str]
    centred: bool


def latent_name(group: Group, index: int) -> str:
    return f"{group.name}_raw" + (f"_{index}" if index else "")


def data_values(system: System, centring: Sequence[Array] | None = None) -> dict[str, Array]:
    """The values of the graph's `pm.Data`, so that a compiled model can take other measurements.

    `centring` has an array for each term, in which 0 is non-centred and 1 is centred.
    """
    spread = np.sqrt(np.mean(system.residual**2 + system.covariance.diagonal())) or 1.0
    values = {"measurements": system.y, "flat_start": system.flat_start, "flat_scale": np.array(spread)}
    terms = [(g, s, i) for g, s in zip(system.groups, system.scales, strict=True) for i in range(len(g.terms))]
    for position, (group, scale, index) in enumerate(terms):
        values[f"{group.name}_scale"] = scale
        shape = (group.size, group.terms[index].size)
        values[f"{latent_name(group, index)}_centring"] = np.zeros(shape) if centring is None else centring[position]
    return values


def build_pymc(model: Model, centred: bool = False, labelled: bool = True) -> pm.Model:
    """Unless `labelled`, the targets are one variable, `outputs`, on the model's scale."""
    system = model.system.merged()
    _check_size(system)
    given = data_values(system)
    coords = {target.dimension: list(target.labels) for target in model.targets.values()}
    coords["observation"] = list(model.observations["source"] + ": " + model.observations["label"])
    with pm.Model(coords=coords, check_bounds=labelled) as built:
        data = {name: pt.specify_shape(pm.Data(name, value), value.shape) for name, value in given.items()}
        roots, values, relative = _parameters(system, data)
        mean, outputs = pt.as_tensor(system.offset), pt.as_tensor(system.output_offset)
        if system.flat.names:
            flat = data["flat_start"] + data["flat_scale"] * pm.Flat(
                "flat_raw", **_axes({"flat_level": len(system.flat.names)})
            )
            mean += times(system.flat.observed @ system.flat_basis, flat)
            outputs += times(system.flat.outputs @ system.flat_basis, flat)
        finest, pieces, last = finest_term(system) if centred else None, [], None
        for group, root, sd in zip(system.groups, roots, relative, strict=True):
            for index, term in enumerate(group.terms):
                name = latent_name(group, index)
                axes = _axes({f"{group.name}_component": group.components, f"{name}_level": term.size})
                if term is finest:
                    last = Piece(group, term, root, pm.Flat(name, **axes))
                else:
                    spread = pt.exp(pt.log(sd)[:, None] * data[f"{name}_centring"]) if centred else 1.0
                    pieces.append(Piece(group, term, root, pm.Normal(name, 0, spread, **axes) / spread))
        if system.noise.null.shape[0]:
            pieces = condition_on_exact(system, pieces, values, data["measurements"] - mean)
        for piece in [*pieces, *([last] if last else [])]:
            if piece is last:
                term, latent = standardise(system, piece, values, data["measurements"] - mean)
            else:
                term, latent = piece.term, coloured(piece.white, factor_roots(piece.term, values))
            mean += lifted(piece.group.observed, term, mixed(piece.root, latent))
            outputs += lifted(piece.group.outputs, term, mixed(piece.root, latent))
        _likelihood(system, mean, built["measurements"])
        if labelled:
            _report(model, outputs)
        else:
            pm.Deterministic("outputs", outputs)
    built.composae = Built(system, given, set(built.named_vars), centred)
    return built


def _axes(levels: dict[str, int | Sequence[str]]) -> dict[str, Any]:
    """Named dimensions with a fixed shape, which compiles to a much smaller graph than names alone."""
    coords = {name: range(own) if isinstance(own, int) else own for name, own in levels.items()}
    pm.modelcontext(None).add_coords(coords)
    return {"dims": tuple(coords), "shape": tuple(len(own) for own in coords.values())}


def _check_size(system: System) -> None:
    factors = [f for g in system.groups for t in g.terms for f in t.factors if not isinstance(f, Identity)]
    largest = max([system.noise.null.shape[0], *(factor.size for factor in factors)])
    if largest > MOST_DENSE:
        raise InputError(
            f"In PyMC this model needs a dense matrix of side {largest:,}, and the limit is {MOST_DENSE:,}. "
            "The default sampler needs none."
        )


def _parameters(system: System, data: dict[str, Any]) -> tuple[list[Any], dict[str, Any], list[Any]]:
    """Each group's root of tau, the structure parameters, and each group's sd over its rough scale."""
    roots, relative, reported = [], [], []
    for group in system.groups:
        if isinstance(group.prior, FixedTau):
            roots.append(pt.as_tensor(group.prior.root(group.size)))
            relative.append(pt.ones(group.size))
            continue
        ratio, root = _covariance_prior(group, data[f"{group.name}_scale"])
        sd = ratio * data[f"{group.name}_scale"]
        roots.append(sd[:, None] * root)
        relative.append(ratio)
        reported += [sd[m] for m in range(group.size)]
        reported += [(root[i] * root[j]).sum() for i, j in zip(*np.tril_indices(group.size, -1), strict=True)]
    values = {}
    for (key, (unknown, _)), parameter in zip(system.unknowns.items(), system.parameters[len(reported) :], strict=True):
        values[key] = unknown.value(pm.Beta(f"{parameter.variable}_position", 1, 1))
    for parameter, value in zip(system.parameters, [*reported, *values.values()], strict=True):
        pm.Deterministic(parameter.variable, value)
    return roots, values, relative


def _covariance_prior(group: Group, scale: Any) -> tuple[Any, Any]:
    """The standard deviations over their rough scale, and the Cholesky factor of the correlations."""
    prior, size = group.prior, group.size
    assert not isinstance(prior, FixedTau)
    name, axes = f"{group.name}_relative_sd", _axes({f"{group.name}_component": group.components})
    if isinstance(prior, HalfT):
        width, eta = np.asarray(prior.scale, dtype=float) / scale, prior.eta
        normal = np.isinf(prior.df)
        ratio = pm.HalfNormal(name, width, **axes) if normal else pm.HalfStudentT(name, prior.df, width, **axes)
    else:
        ratio = pm.HalfFlat(name, **axes)
        eta = 1.0 if isinstance(prior, InverseWishart) else sum(prior.exponents(size)) + 1
    root, logdet = pt.ones((1, 1)), 0.0
    if size > 1:
        shape = partial_shapes(size, eta)
        partial = 2 * pm.Beta(f"{group.name}_partial", shape, shape, **_axes({f"{group.name}_pair": len(shape)})) - 1
        root, logdet = _correlation_root(partial, size), pt.log1p(-(partial**2)).sum()
    if isinstance(prior, InverseWishart):
        pm.Potential(f"{group.name}_prior", prior.log_density(size, ratio * scale, root, logdet, pt))
    elif isinstance(prior, PowerPrior) and prior.exponents(size)[0] != -size / 2:  # its power of |R| is in eta already
        pm.Potential(f"{group.name}_prior", prior.log_density(size, ratio, root, 0.0, pt))
    return ratio, root


def _likelihood(system: System, mean: Any, y: Any) -> None:
    variances, whiten = system.covariance.diagonal(), system.noise.whiten
    if whiten.nnz == whiten.shape[0] == len(variances):
        pm.Normal("y", mean, np.sqrt(variances), observed=y, dims="observation", shape=len(variances))
    elif whiten.shape[0]:
        pm.Potential("y", -0.5 * (times(whiten, y - mean) ** 2).sum())


def _report(model: Model, outputs: Any) -> None:
    """A variable for each target. Future measurements add noise after sampling, so they are left out."""
    built = pm.modelcontext(None)
    for target in model.targets.values():
        if target.linear:
            pm.Deterministic(target.name, model.transform.back(outputs[target.outputs], pt), dims=target.dimension)
        elif target.parent in built.named_vars:
            pm.Deterministic(target.name, times(target.weights, built[target.parent]), dims=target.dimension)
    if model.coefficients:
        built.add_coord("coefficient", model.coefficients)
        pm.Deterministic(COEFFICIENTS, outputs[model.coefficient_outputs], dims="coefficient")


def _correlation_root(partial: Any, size: int) -> Any:
    places = np.zeros((size * (size - 1) // 2, size, size))
    places[(np.arange(len(places)), *np.tril_indices(size, -1))] = 1
    z = partial[..., None, None]
    left = (pt.log((1 - z) * (1 + z)) * (np.cumsum(places, axis=2) - places)).sum(axis=-3)
    return ((z * places).sum(axis=-3) + np.eye(size)) * pt.exp(left / 2)
