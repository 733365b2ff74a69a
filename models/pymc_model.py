"""A model's description as a `pm.Model`.

Effects are built from standard normal variables, optionally centred in part. Exact observations
have no density given the effects, so they enter by their marginal density, and the effects are
moved onto them by conditioning. Every free variable is free of the data's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from scipy import sparse

from .arrays import Array, Sparse
from .errors import InputError
from .factors import Identity, Values
from .model import COEFFICIENTS, Model
from .priors import FixedTau, HalfT, InverseWishart, correlation_root, partial_shapes
from .system import Group, System
from .terms import Term

MOST_DENSE = 4000  # the largest dense matrix in the graph: a spatial factor, or the exact observations


@dataclass
class Built:
    """What a `pm.Model` was built from, kept on it as `composae` for the Gibbs step."""

    system: System
    data: dict[str, Array]
    variables: set[str]


def latent_name(group: Group, index: int) -> str:
    return f"{group.name}_raw" + (f"_{index}" if index else "")


def data_values(system: System, centring: Sequence[Array] | None = None) -> dict[str, Array]:
    """The values of the graph's `pm.Data`, so that a compiled model can take other measurements.

    `centring` has an array for each term, in which 0 is non-centred and 1 is centred.
    """
    spread = np.sqrt(np.mean(system.residual**2 + system.covariance.diagonal())) or 1.0
    values = {"measurements": system.y, "flat_start": system.flat_start, "flat_scale": np.array(spread)}
    terms = [
        (g, s, i) for g, s in zip(system.groups, system.scales, strict=True) for i in range(len(g.terms))
    ]
    for position, (group, scale, index) in enumerate(terms):
        values[f"{group.name}_scale"] = scale
        shape = (group.size, group.terms[index].size)
        values[f"{latent_name(group, index)}_centring"] = (
            np.zeros(shape) if centring is None else centring[position]
        )
    return values


def build_pymc(model: Model, labelled: bool = True) -> pm.Model:
    """Unless `labelled`, the targets are one variable, `outputs`, on the model's scale."""
    system = model.system.merged()
    given = data_values(system)
    _check_size(system)
    coords = {target.dimension: list(target.labels) for target in model.targets.values()}
    coords["observation"] = list(model.observations["source"] + ": " + model.observations["label"])
    with pm.Model(coords=coords) as built:
        data = {name: pm.Data(name, value) for name, value in given.items()}
        roots, values, relative = _parameters(system, data)
        pieces = []
        for group, root, sd in zip(system.groups, roots, relative, strict=True):
            for index, term in enumerate(group.terms):
                name = latent_name(group, index)
                built.add_coord(f"{name}_level", range(term.size))
                spread = sd[:, None] ** data[f"{name}_centring"]
                raw = pm.Normal(name, 0, spread, dims=(f"{group.name}_component", f"{name}_level"))
                pieces.append((group, term, root, raw / spread))
        mean, outputs = pt.as_tensor(system.offset), pt.as_tensor(system.output_offset)
        if system.flat.names:
            built.add_coord("flat_level", range(len(system.flat.names)))
            flat = data["flat_start"] + data["flat_scale"] * pm.Flat("flat_raw", dims="flat_level")
            mean += _times(system.flat.observed @ system.flat_basis, flat)
            outputs += _times(system.flat.outputs @ system.flat_basis, flat)
        if system.noise.null.shape[0]:
            pieces = _condition_on_exact(system, pieces, values, data["measurements"] - mean)
        for group, term, root, white in pieces:
            effect = (root @ _coloured(term, white, values)).ravel()
            mean += _lifted(group.observed, term, effect)
            outputs += _lifted(group.outputs, term, effect)
        _likelihood(system, mean, data["measurements"])
        if labelled:
            _report(model, outputs)
        else:
            pm.Deterministic("outputs", outputs)
    built.composae = Built(system, given, set(built.named_vars))
    return built


def _check_size(system: System) -> None:
    factors = [f for g in system.groups for t in g.terms for f in t.factors if not isinstance(f, Identity)]
    largest = max([system.noise.null.shape[0], *(factor.size for factor in factors)])
    if largest > MOST_DENSE:
        raise InputError(
            f"In PyMC this model needs a dense matrix of side {largest:,}, and the limit is {MOST_DENSE:,}. "
            "The default sampler needs none."
        )


def _times(matrix: Sparse, vector: Any) -> Any:
    """matrix @ vector, by whichever of a gather, a dense or a sparse product suits the matrix."""
    matrix = sparse.csr_matrix(matrix)
    counts = np.diff(matrix.indptr)
    if matrix.nnz > 0.1 * np.prod(matrix.shape):
        return pt.dot(matrix.toarray(), vector)
    if counts.max() <= 1:
        columns, weights = np.zeros(len(counts), dtype=int), np.zeros(len(counts))
        columns[counts > 0], weights[counts > 0] = matrix.indices, matrix.data
        return weights * vector[columns]
    return pytensor.sparse.structured_dot(pytensor.sparse.as_sparse_variable(matrix), vector[:, None])[:, 0]


def _lifted(parts: Sequence[Sparse], term: Term, effect: Any) -> Any:
    result = _times(sparse.hstack([part @ term.loading for part in parts]), effect)
    if term.centred:
        averages = _times(sparse.block_diag([term.average] * len(parts)), effect)
        result -= _times(sparse.hstack([part @ term.spread for part in parts]), averages)
    return result


def _coloured(term: Term, white: Any, values: Values) -> Any:
    """Give each row of `white` the covariance F of the term's factors."""
    after = term.size
    for factor in term.factors:
        after //= factor.size
        if isinstance(factor, Identity):
            continue
        root = pt.as_tensor(factor.root(values, pt))
        if factor.size == 1:
            white = white * root[0, 0]
        else:
            rows = white.reshape((-1, factor.size, after)).transpose(0, 2, 1).reshape((-1, factor.size))
            white = (
                (rows @ root.T).reshape((-1, after, factor.size)).transpose(0, 2, 1).reshape((-1, term.size))
            )
    return white


def _parameters(system: System, data: dict[str, Any]) -> tuple[list[Any], dict[str, Any], list[Any]]:
    """Each group's root of tau, the structure parameters, and each group's sd over its rough scale."""
    roots, relative, reported = [], [], []
    for group in system.groups:
        pm.modelcontext(None).add_coord(f"{group.name}_component", group.components)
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
    for (key, (unknown, _)), parameter in zip(
        system.unknowns.items(), system.parameters[len(reported) :], strict=True
    ):
        values[key] = unknown.value(pm.Beta(f"{parameter.variable}_position", 1, 1))
    for parameter, value in zip(system.parameters, [*reported, *values.values()], strict=True):
        pm.Deterministic(parameter.variable, value)
    return roots, values, relative


def _covariance_prior(group: Group, scale: Any) -> tuple[Any, Any]:
    """The standard deviations over their rough scale, and the Cholesky factor of the correlations."""
    prior, size = group.prior, group.size
    assert not isinstance(prior, FixedTau)
    name, dims = f"{group.name}_relative_sd", f"{group.name}_component"
    if isinstance(prior, HalfT):
        width, eta = np.asarray(prior.scale, dtype=float) / scale, prior.eta
        normal = np.isinf(prior.df)
        ratio = (
            pm.HalfNormal(name, width, dims=dims)
            if normal
            else pm.HalfStudentT(name, prior.df, width, dims=dims)
        )
    else:
        ratio = pm.HalfFlat(name, dims=dims)
        eta = 1.0 if isinstance(prior, InverseWishart) else sum(prior.exponents(size)) + 1
    root, logdet = pt.ones((1, 1)), 0.0
    if size > 1:
        shape = partial_shapes(size, eta)
        pm.modelcontext(None).add_coord(f"{group.name}_pair", range(len(shape)))
        partial = 2 * pm.Beta(f"{group.name}_partial", shape, shape, dims=f"{group.name}_pair") - 1
        root, logdet = correlation_root(partial, size, pt), pt.log1p(-(partial**2)).sum()
    if isinstance(prior, InverseWishart):
        pm.Potential(f"{group.name}_prior", prior.log_density(size, ratio * scale, root, logdet, pt))
    elif not isinstance(prior, HalfT):  # its power of |R| is in eta already
        pm.Potential(f"{group.name}_prior", prior.log_density(size, ratio, root, 0.0, pt))
    return ratio, root


def _condition_on_exact(system: System, pieces: list[Any], values: Values, residual: Any) -> list[Any]:
    """With exact observations r = G z of the standard normal z, replace z by z + G'(G G')^-1 (r - G z)."""
    exact, maps = system.noise.null, []
    for group, term, root, _ in pieces:
        parts = [pt.as_tensor((exact @ part @ term.full_loading()).toarray()) for part in group.observed]
        if not term.white:
            colouring = reduce(pt.linalg.kron, [pt.as_tensor(f.root(values, pt)) for f in term.factors])
            parts = [part @ colouring for part in parts]
        mixed = [sum(root[m, k] * parts[m] for m in range(group.size)) for k in range(group.size)]
        maps.append(pt.concatenate(mixed, axis=1))
    wanted = _times(exact, residual)
    factor = pt.linalg.cholesky(sum(g @ g.T for g in maps), on_error="nan")
    standard = pt.linalg.solve_triangular(factor, wanted, lower=True)
    pm.Potential("exact_measurements", -0.5 * (standard**2).sum() - pt.log(pt.diag(factor)).sum())
    miss = wanted - sum(g @ piece[3].ravel() for g, piece in zip(maps, pieces, strict=True))
    pull = pt.linalg.cho_solve((factor, True), miss)
    return [
        (group, term, root, white + (pull @ g).reshape((group.size, term.size)))
        for g, (group, term, root, white) in zip(maps, pieces, strict=True)
    ]


def _likelihood(system: System, mean: Any, y: Any) -> None:
    variances, whiten = system.covariance.diagonal(), system.noise.whiten
    if whiten.nnz == whiten.shape[0] == len(variances):
        pm.Normal("y", mean, np.sqrt(variances), observed=y, dims="observation")
    elif whiten.shape[0]:
        pm.Potential("y", -0.5 * (_times(whiten, y - mean) ** 2).sum())


def _report(model: Model, outputs: Any) -> None:
    """A variable for each target. Future measurements add noise after sampling, so they are left out."""
    built = pm.modelcontext(None)
    for target in model.targets.values():
        if target.linear:
            pm.Deterministic(
                target.name, model.transform.back(outputs[target.outputs], pt), dims=target.dimension
            )
        elif target.parent in built.named_vars:
            pm.Deterministic(target.name, _times(target.weights, built[target.parent]), dims=target.dimension)
    if model.coefficients:
        built.add_coord("coefficient", model.coefficients)
        pm.Deterministic(COEFFICIENTS, outputs[model.coefficient_outputs], dims="coefficient")
