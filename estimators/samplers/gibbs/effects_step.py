"""X given tau and y, compiled. It is `StructuredSolver.draw`, for structures with no unknown parameter."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....models.common.arrays import Array, Sparse, csr, identity, indicators
from ....models.structures.factors import Markov
from ...solvers import kernels
from ...solvers.lanes import compiled, lanes
from ...solvers.pieces import Latent, Local
from ...solvers.structured import StructuredSolver
from .stack import CHAINS, Layout, SparseRows, Stack, add_mixed, add_product, clear, zero_lanes

_ONE, _TAU, _ROOT = range(3)  # what a coefficient of the solver's matrix is


class EffectsStep(NamedTuple):
    """The solver's nodes are in the order of elimination. The last five are work space."""

    recipe: tuple[Array, ...]  # see `Elimination.recipe`
    kinds: Array  # for each coefficient: what it is, and its group, row and column
    data: Array  # the right-hand side before any noise
    local_noise: SparseRows  # from white noise to the local terms' prior draws
    other_noise: SparseRows  # and to the right-hand side
    observe: SparseRows  # from the local terms' x to the right-hand side
    back: SparseRows  # its transpose
    latent: SparseRows  # from the solution to the other terms' w
    flat: SparseRows  # and to the flat coefficients
    noise: Array
    coefficients: Array
    factor: Array
    right: Array
    scratch: Array


def _kinds(piece: Local | Latent) -> list[tuple[int, int, int, int]]:
    kind = _TAU if isinstance(piece, Local) else _ROOT
    varying = [(kind, piece.index, m, k) for m, k in zip(*piece.pairs, strict=True)]
    return varying + [(_ONE, 0, 0, 0)] * (piece.count - len(varying))


def _precision_root(piece: Latent) -> Sparse:
    roots = [factor.base.T if isinstance(factor, Markov) else identity(factor.size) for factor in piece.term.factors]
    return reduce(sparse.kron, roots, identity(piece.group.size))


def prepare_effects_step(solver: StructuredSolver, stack: Stack) -> EffectsStep:
    system, elimination, plan = solver.system, solver.elimination, solver.plan
    nodes = elimination.size + 1

    def to_nodes(start: int, count: int) -> Sparse:
        return indicators(elimination.position[start : start + count], nodes).T

    observations = to_nodes(0, len(system.y))
    local, noise, latent = [np.empty(0, dtype=int)], [-observations @ system.noise.root], csr((stack.size, nodes))
    for k, (piece, places) in enumerate(zip(plan.pieces, stack.places, strict=True)):
        if isinstance(piece, Local):
            local.append(places.ravel())
        else:
            own = to_nodes(plan.starts[k], piece.width)
            noise.append(own @ _precision_root(piece))
            latent += (own @ indicators(places.ravel(), stack.size)).T
    to_local, other_noise = indicators(np.concatenate(local), stack.size).T, sparse.hstack(noise)
    observed = stack.lifted([group.observed for group in system.groups], len(system.y))
    observe = observations @ observed @ to_local @ to_local.T
    kinds = np.array([(_ONE, 0, 0, 0), *(kind for piece in plan.pieces for kind in _kinds(piece))], dtype=np.int64)
    return EffectsStep(
        recipe=elimination.recipe(),
        kinds=kinds,
        data=observations @ system.residual,
        local_noise=SparseRows.of(sparse.hstack([csr((stack.size, other_noise.shape[1])), to_local])),
        other_noise=SparseRows.of(other_noise),
        observe=SparseRows.of(observe),
        back=SparseRows.of(observe.T),
        latent=SparseRows.of(latent),
        flat=SparseRows.of(to_nodes(solver.first_flat, len(system.flat.names)).T),
        noise=zero_lanes(other_noise.shape[1] + to_local.shape[1]),
        coefficients=zero_lanes(len(kinds))[None],
        factor=zero_lanes(int(elimination.ptr[-1])),
        right=zero_lanes(nodes),
        scratch=zero_lanes(stack.size),
    )


@compiled
def _fill_coefficients(kinds: Array, roots: Array, coefficients: Array) -> None:
    for e in range(len(kinds)):
        kind, g, m, k = kinds[e, 0], kinds[e, 1], kinds[e, 2], kinds[e, 3]
        for chain in range(len(CHAINS)):
            tau = 0.0
            for j in range(roots.shape[2]):
                tau += roots[g, m, j, chain] * roots[g, k, j, chain]
            coefficients[e, chain] = 1.0 if kind == _ONE else tau if kind == _TAU else roots[g, m, k, chain]


@compiled
def draw_effects(
    step: EffectsStep, layout: Layout, roots: Array, chains: int, rng: np.random.Generator, w: Array, flat: Array
) -> None:
    """Draw the local terms from their prior, perturb the right-hand side, and add the conditional mean of the rest."""
    noise, right, scratch, data = step.noise, step.right, step.scratch, step.data
    for row in range(len(noise)):
        for chain in range(chains):
            noise[row, chain] = rng.standard_normal()
    for row in range(len(right)):
        lanes(right, CHAINS)[row] = data[row]
    clear(w)
    clear(scratch)
    add_product(step.local_noise, noise, 1.0, w)
    add_mixed(layout, roots, False, w, scratch)
    add_product(step.observe, scratch, -1.0, right)
    add_product(step.other_noise, noise, 1.0, right)

    _fill_coefficients(step.kinds, roots, step.coefficients[0])
    kernels.factorise(*step.recipe, step.coefficients, step.factor, np.int64(0), np.empty((1, 2, len(CHAINS))), CHAINS)
    kernels.substitute(step.recipe[0], step.recipe[1], step.factor, right, CHAINS)

    clear(scratch)
    clear(flat)
    add_product(step.back, right, 1.0, scratch)
    add_mixed(layout, roots, True, scratch, w)
    add_product(step.latent, right, 1.0, w)
    add_product(step.flat, right, 1.0, flat)
