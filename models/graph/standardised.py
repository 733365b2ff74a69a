"""The form for NUTS, in which every free variable is near standard normal in the posterior.

At each level of an effect, let the data act on each turned component as a normal likelihood, with information J and
score h. With L the root of tau, the standard values w then have precision P = I + L' J L and mean P^-1 L' h. The free
variable is w less that mean, times a root of P. So at every tau an effect is centred where the data are strong, and
non-centred elsewhere.

For the finest effect J and h come from the observations less all the other effects, whose moves it thus takes up.
For the others they are constants, from a pilot. Any J and h give an exact change of variable, so the density is still
the joint posterior of the variances and all the effects.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array, Sparse, csr, diagonal
from ..factory.system import System
from ..structures.factors import Stationary, Values
from ..structures.terms import Term
from .batches import Batch, Part, levels_of_values, own_precisions
from .operators import Times
from .pieces import GraphTerm, coloured, condition_on_exact, domain_scales, mixed, summed
from .turning import cholesky, total, turned_root
from .variables import Packed
from .variances import Root, Variances

Pilot = Sequence[tuple[Array, Array]]  # for each term: a root of tau, and draws of w there, (M, levels, draws)


def data_values(system: System, batches: Sequence[Batch], pilot: Pilot | None = None) -> dict[str, Array]:
    """What the graph takes from the measurements. A compiled model can be given others."""
    spread = np.sqrt(np.mean(system.residual**2 + system.covariance.diagonal())) or 1.0
    values = {"coefficients_start": system.flat_start, "coefficients_scale": np.full(len(system.flat.names), spread)}
    for batch in batches:
        for part in batch.parts:
            if part.finest:  # a literal zero over a variable can send PyTensor's rewrites round in a circle
                values["zeros"] = np.zeros(part.term.size)
                continue
            sites = np.zeros((2, batch.group.size, part.term.size))
            if pilot is not None and batch.basis is not None:
                each = [_sites(batch.basis, axes, *pilot[position]) for position, axes in part.sources]
                sites = np.concatenate(each, axis=2)
            for name, information, score in zip(_names(batch, part), *sites, strict=True):
                values |= {f"{name}_information": information, f"{name}_score": score}
    return values


def _sites(basis: Array, axes: Sparse, root: Array, latent: Array) -> Array:
    """The J and h that would give the pilot's means, and each w's variance given those before it."""
    turned, size = np.linalg.cholesky(basis @ root @ root.T @ basis.T), len(basis)
    w = np.einsum("mk,knd->nmd", np.linalg.solve(turned, basis @ root), [axes.T @ own for own in latent])
    mean = w.mean(axis=2, keepdims=True)
    wanted = _conditional_precisions((w - mean) @ (w - mean).mT / w.shape[2])
    information, precision = np.zeros((size, len(w))), np.tile(np.eye(size), (len(w), 1, 1))
    for m in reversed(range(size)):
        lacking = wanted[:, m] - _conditional_precisions(np.linalg.inv(precision))[:, m]
        information[m] = np.maximum(lacking, 0) / turned[m, m] ** 2
        precision += information[m, :, None, None] * np.outer(turned[m], turned[m])
    return np.array([information, np.linalg.solve(turned.T, (precision @ mean)[:, :, 0].T)])


def _conditional_precisions(covariances: Array) -> Array:
    return np.diagonal(np.linalg.cholesky(covariances), axis1=1, axis2=2) ** -2.0


def _names(batch: Batch, part: Part) -> list[str]:
    return [f"{part.name}[{m + 1}]" for m in range(batch.group.size)] if batch.group.size > 1 else [part.name]


def standardised_effects(
    system: System, batches: Sequence[Batch], variances: Variances, y: Any, data: Packed, times: Times
) -> tuple[Any, Any]:
    """The observations' means, and the outputs."""
    flat_observed, flat = system.flat.observed @ system.flat_basis, []
    if system.flat.names:
        free = pm.Flat("coefficients_standardised", shape=len(system.flat.names))
        flat = [data["coefficients_start"] + data["coefficients_scale"] * free]

    pieces, last, densities = [], None, []
    for batch in batches:
        root = variances.roots[batch.members[0]]
        root = root if batch.basis is None else turned_root(root, batch.basis)
        for part in batch.parts:
            names = _names(batch, part)
            own_root = root if batch.basis is None else _at_each_level(root, part.shares, times)
            piece = GraphTerm(batch.group, part.term, own_root, [pm.Flat(name, shape=part.term.size) for name in names])
            scales = variances.scales.get(batch.members[0])
            if part.finest:
                # Each value lies in one level, so its scale can be standardised with it.
                if batch.group.tails and scales is not None:
                    own_scales = scales[levels_of_values(part.term, batch.group.tails)]
                    piece.root = [[own_scales * entry for entry in row] for row in piece.root]
                last = piece
                continue
            piece.scale = domain_scales(batch.group, scales)
            if batch.basis is not None and part.term.white:
                sites = [(data[f"{name}_information"], data[f"{name}_score"]) for name in names]
                piece.white, density = _standardise(piece.root, piece.white, sites)
            else:
                density = pt.sum(total(own**2 for own in piece.white)) / -2
            pieces.append(piece)
            densities.append(density)
    if exact := system.noise.null.shape[0]:
        rest = y - system.offset - summed([(flat_observed, own) for own in flat], times)
        pieces = condition_on_exact(system, pieces, variances.values, rest, times)

    observed, outputs = [], []
    for piece in pieces:
        effects = piece.effects(variances.values)
        observed += piece.blocks(piece.group.observed, effects, times)
        outputs += piece.blocks(piece.group.outputs, effects, times)
    for coefficients in flat:
        if observed and not exact:
            coefficients -= _regression_on(flat_observed, observed, times)
        observed.append((flat_observed, coefficients))
        outputs.append((system.flat.outputs @ system.flat_basis, coefficients))
    mean = system.offset + summed(observed, times)
    if last:
        effects, density = _standardise_finest(system, last, variances.values, y - mean, data["zeros"], times)
        mean += summed(last.blocks(last.group.observed, effects, times), times)
        outputs += last.blocks(last.group.outputs, effects, times)
        densities.append(density)
    if densities:
        pm.Potential("effects", total(densities))
    return mean, system.output_offset + summed(outputs, times)


def _regression_on(design: Sparse, blocks: Sequence[tuple[Sparse, Any]], times: Times) -> Any:
    """The least-squares coefficients of the blocks' sum. Taking them off leaves no ridge between the two."""
    products = summed([(design.T @ matrix, vector) for matrix, vector in blocks], times)
    return times(csr(np.linalg.inv((design.T @ design).toarray())), products)


def _at_each_level(root: Root, shares: Sparse, times: Times) -> Root:
    """Each level's own entries. Left to broadcast, an entry would cost the gradient a sum for every use of it."""
    if shares.nnz == shares.shape[0]:
        return [[times(shares, pt.atleast_1d(entry)) for entry in row] for row in root]
    tau = [[total(map(operator.mul, row, other)) for other in root[: len(row)]] for row in root]
    return cholesky([[times(shares, entry) for entry in row] for row in tau])


def _standardise(root: Root, free: list[Any], sites: Sequence[tuple[Any, Any]]) -> tuple[list[Any], Any]:
    """w, and its log density with the Jacobian."""
    size, (information, scores) = len(root), zip(*sites, strict=True)
    pulls = [total(root[i][m] * scores[i] for i in range(m, size)) for m in range(size)]
    precision = [
        [total(root[i][m] * root[i][k] * information[i] for i in range(m, size)) for k in range(m + 1)]
        for m in range(size)
    ]
    variances: list[Any] = [None] * size  # of each w given those before it
    for m in reversed(range(size)):
        variances[m] = 1 / (1 + precision[m][m])
        for k in range(m):
            slope = precision[m][k] * variances[m]
            pulls[k] -= slope * pulls[m]
            precision[k] = [own - slope * other for own, other in zip(precision[k], precision[m], strict=False)]
    white: list[Any] = []
    for own, pull, row, variance in zip(free, pulls, precision, variances, strict=True):
        rest = pull - total(map(operator.mul, row, white)) if white else pull
        white.append(variance * rest + pt.sqrt(variance) * own)
    return white, pt.sum(total(w**2 for w in white) - pt.log(math.prod(variances))) / -2


def _principal_roots(system: System, term: Term, values: Values) -> list[tuple[int, Any]]:
    """Roots of the term's factors, in a basis where the data see the levels nearly independently."""
    roots: list[tuple[int, Any]] = []
    for factor in term.factors:
        if isinstance(factor, Stationary):
            basis = np.linalg.eigh(factor.covariance(system.central_values()))[1][:, ::-1].copy()
            inner = pt.dot(basis.T, pt.dot(factor.covariance(values, pt), basis))
            roots.append((factor.size, pt.dot(basis, pt.linalg.cholesky(inner))))
        else:
            roots.append((factor.size, None))
    return roots


def _standardise_finest(
    system: System, piece: GraphTerm, values: Values, residual: Any, zeros: Any, times: Times
) -> tuple[list[Any], Any]:
    """The effects L w, and the log density of w."""
    term, weights = piece.term, diagonal(own_precisions(system))
    roots = _principal_roots(system, term, values)
    parts = [csr(part @ term.loading) for part in piece.group.observed]
    back = [(n, None if root is None else root.T) for n, root in roots]
    squared = [(n, None if root is None else root**2) for n, root in back]
    pulls = [csr((weights @ part).T) for part in parts]
    sums = [pull.multiply(part.T).sum(axis=1) for pull, part in zip(pulls, parts, strict=True)]
    information = coloured([pt.as_tensor(own) if own.any() else zeros for own in sums], squared)
    scores = coloured([times(pull, residual) if pull.count_nonzero() else zeros for pull in pulls], back)
    white, density = _standardise(piece.root, piece.white, list(zip(information, scores, strict=True)))
    return mixed(piece.root, coloured(white, roots)), density
