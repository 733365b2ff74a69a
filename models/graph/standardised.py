"""The form for NUTS, in which every free variable is near standard normal in the posterior.

At each level of an effect, and for each turned component in order, let the data act as a normal likelihood with
information J and score h. Given the earlier components' share m of the effect, the standard value w has precision
p = 1 + l^2 J and mean l (h - J m) / p, where l is on the diagonal of tau's root. The free variable is w less that
mean, times sqrt(p). So at every tau an effect is centred where the data are strong, and non-centred elsewhere.

For the finest effect J and h come from the observations less all the other effects, whose moves it thus takes up.
For the others they are constants, from a pilot. Any J and h give an exact change of variable, so the density is still
the joint posterior of the variances and all the effects.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..common.arrays import Array, Sparse, csr, diagonal, indicators
from ..factory.system import System
from ..structures.factors import Stationary, Values
from ..structures.terms import Term
from .batches import Batch, Part, own_precisions
from .operators import Times
from .pieces import GraphTerm, coloured, condition_on_exact, lifted, mixed, summed
from .turning import total, turned_root
from .variances import Root, Variances

Pilot = Sequence[tuple[Array, Array]]  # for each term: a root of tau, and draws of w there, (M, levels, draws)


def data_values(system: System, batches: Sequence[Batch], pilot: Pilot | None = None) -> dict[str, Array]:
    """What the graph takes from the measurements, as `pm.Data`, so that a compiled model can take others."""
    spread = np.sqrt(np.mean(system.residual**2 + system.covariance.diagonal())) or 1.0
    values = {"coefficients_start": system.flat_start, "coefficients_scale": np.full(len(system.flat.names), spread)}
    for batch in batches:
        for part in batch.parts:
            sites = np.zeros((2, batch.group.size, part.term.size))
            if pilot is not None and batch.basis is not None:
                each = [_sites(batch.basis, axes, *pilot[position]) for position, axes in part.sources]
                sites = np.concatenate(each, axis=2)
            for name, information, score in zip(_names(batch, part), *sites, strict=True):
                values |= {f"{name}_information": information, f"{name}_score": score}
    return values


def _sites(basis: Array, axes: Sparse, root: Array, latent: Array) -> Array:
    """The J and h that would give the pilot's means and variances."""
    turned = np.linalg.cholesky(basis @ root @ root.T @ basis.T)
    w = np.einsum("mk,knd->mnd", np.linalg.solve(turned, basis @ root), [axes.T @ own for own in latent])
    mean, precision, own = w.mean(axis=2), np.maximum(1 / w.var(axis=2), 1), np.diag(turned)[:, None]
    information = (precision - 1) / own**2
    return np.array([information, mean * precision / own + information * (np.tril(turned, -1) @ mean)])


def _names(batch: Batch, part: Part) -> list[str]:
    return [f"{part.name}[{m + 1}]" for m in range(batch.group.size)] if batch.group.size > 1 else [part.name]


def standardised_effects(
    system: System, batches: Sequence[Batch], variances: Variances, y: Any, times: Times
) -> tuple[Any, Any]:
    """The observations' means, and the outputs."""
    given = data_values(system, batches)

    def data(name: str) -> Any:
        return pt.specify_shape(pm.Data(name, given[name]), given[name].shape)

    observed, outputs = [], []
    if system.flat.names:
        free = pm.Flat("coefficients_standardised", shape=len(system.flat.names))
        flat = data("coefficients_start") + data("coefficients_scale") * free
        observed.append((system.flat.observed @ system.flat_basis, flat))
        outputs.append((system.flat.outputs @ system.flat_basis, flat))

    pieces, last, densities = [], None, []
    for batch in batches:
        root = variances.roots[batch.members[0]]
        root = root if batch.basis is None else turned_root(root, batch.basis)
        for part in batch.parts:
            names = _names(batch, part)
            own_root = root if batch.basis is None else _at_each_level(root, part.owners, len(batch.members), times)
            piece = GraphTerm(batch.group, part.term, own_root, [pm.Flat(name, shape=part.term.size) for name in names])
            if part.finest:
                last = piece
                continue
            if batch.basis is not None and part.term.white:
                sites = [(data(f"{name}_information"), data(f"{name}_score")) for name in names]
                piece.white, density = _standardise(piece.root, piece.white, sites)
            else:
                density = pt.sum(total(own**2 for own in piece.white)) / -2
            pieces.append(piece)
            densities.append(density)
    if system.noise.null.shape[0]:
        rest = y - system.offset - summed(observed, times)
        pieces = condition_on_exact(system, pieces, variances.values, rest, times)

    for piece in pieces:
        effects = piece.effects(variances.values)
        observed += lifted(piece.group.observed, piece.term, effects, times)
        outputs += lifted(piece.group.outputs, piece.term, effects, times)
    mean = system.offset + summed(observed, times)
    if last:
        effects, density = _standardise_finest(system, last, variances.values, y - mean, times)
        mean += summed(lifted(last.group.observed, last.term, effects, times), times)
        outputs += lifted(last.group.outputs, last.term, effects, times)
        densities.append(density)
    if densities:
        pm.Potential("effects", total(densities))
    return mean, system.output_offset + summed(outputs, times)


def _at_each_level(root: Root, owners: Array, groups: int, times: Times) -> Root:
    """Each level's own entries. Left to broadcast, an entry would cost the gradient a sum for every use of it."""
    return [[times(indicators(owners, groups), pt.atleast_1d(entry)) for entry in row] for row in root]


def _standardise(root: Root, free: list[Any], sites: Sequence[tuple[Any, Any]]) -> tuple[list[Any], Any]:
    """w, and its log density with the Jacobian."""
    white: list[Any] = []
    precisions = []
    for row, own, (information, score) in zip(root, free, sites, strict=True):
        if white:
            score -= information * total(entry * w for entry, w in zip(row, white, strict=False))
        precisions.append(1 + row[-1] ** 2 * information)
        sd = 1 / pt.sqrt(precisions[-1])
        white.append(sd * (own + sd * row[-1] * score))
    return white, pt.sum(total(w**2 for w in white) + pt.log(math.prod(precisions))) / -2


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
    system: System, piece: GraphTerm, values: Values, residual: Any, times: Times
) -> tuple[list[Any], Any]:
    """The effects L w, and the log density of w."""
    term, weights = piece.term, diagonal(own_precisions(system, piece.group))
    roots = _principal_roots(system, term, values)
    parts = [csr(part @ term.loading) for part in piece.group.observed]
    back = [(n, None if root is None else root.T) for n, root in roots]
    squared = [(n, None if root is None else root**2) for n, root in back]
    information = coloured([pt.as_tensor((weights @ part).multiply(part).sum(axis=0)) for part in parts], squared)
    scores = coloured([times((weights @ part).T, residual) for part in parts], back)
    white, density = _standardise(piece.root, piece.white, list(zip(information, scores, strict=True)))
    return mixed(piece.root, coloured(white, roots)), density
