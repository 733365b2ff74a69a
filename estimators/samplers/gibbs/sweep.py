"""The compiled sweep, for up to four chains at once."""

from typing import NamedTuple

import numpy as np

from ....models.common.arrays import Array
from ...solvers.lanes import compiled, lanes, leaf
from .effects_step import EffectsStep, draw_effects
from .interweaving import Interweaving, interweave
from .small import lower_inverse, product, transposed, triangular
from .stack import CHAINS, Layout, SparseRows, add_mixed, add_product, clear
from .tau_prior import unpack_prior
from .tau_step import draw_tau


class Sweep(NamedTuple):
    """What does not change from one sweep to the next, and work space."""

    layout: Layout
    priors: Array
    ranks: Array  # of each group's U, or zero if its tau is known
    entries: Array  # of the precisions of w: rows of its group, its two levels, and which weight it takes
    entry_values: Array
    averaging: SparseRows
    data: Array  # the whitened observations
    observe: SparseRows  # from x to them
    observe_flat: SparseRows
    report: SparseRows  # from x to the outputs
    report_flat: SparseRows
    residual: Array
    scatters: Array  # (groups, M, M, chains)


class State(NamedTuple):
    """The last axis of each is the chain."""

    roots: Array  # (groups, M, M, chains): Cholesky factors of tau
    w: Array  # as drawn, before tau moved
    x: Array
    flat: Array
    weights: Array  # of the precisions' entries, which depend on the structure parameters


@compiled
def _fill_scatters(sweep: Sweep, state: State) -> None:
    """w' U⁺ w, in the lower triangle."""
    layout, entries, values = sweep.layout, sweep.entries, sweep.entry_values
    sizes, starts, lengths, most = layout.sizes, layout.starts, layout.lengths, sweep.scatters.shape[1]
    w, weights, scatters = lanes(state.w, CHAINS), lanes(state.weights, CHAINS), lanes(sweep.scatters, CHAINS)
    for k in range(len(sizes) * most * most):
        scatters[k] = 0.0
    for e in range(len(entries)):
        g, weight = entries[e, 0], values[e] * weights[entries[e, 3]]
        for m in range(sizes[g]):
            left = weight * w[starts[g] + m * lengths[g] + entries[e, 1]]
            for k in range(m + 1):
                at = (g * most + m) * most + k
                scatters[at] = scatters[at] + left * w[starts[g] + k * lengths[g] + entries[e, 2]]


@compiled
def _corner(matrices: Array, size: int) -> Array:
    corner = np.empty((size, size))
    for m in range(size):
        for k in range(size):
            corner[m, k] = matrices[m, k]
    return corner


@leaf
def _set_corner(matrices: Array, corner: Array) -> None:
    for m in range(len(corner)):
        for k in range(len(corner)):
            matrices[m, k] = corner[m, k]


@compiled
def _centred_steps(
    sweep: Sweep, state: State, chain: int, rng: np.random.Generator, roots: Array, to_standard: Array
) -> None:
    """Each group's tau given X, and the matrix that takes w to what is standard under the new tau."""
    for g in range(len(sweep.ranks)):
        if sweep.ranks[g]:
            size = sweep.layout.sizes[g]
            old, scatter = _corner(state.roots[g, :, :, chain], size), _corner(sweep.scatters[g, :, :, chain], size)
            for m in range(size):
                for k in range(m):
                    scatter[k, m] = scatter[m, k]
            scatter = product(product(old, scatter), transposed(old))
            new = draw_tau(unpack_prior(sweep.priors[g], size), scatter, sweep.ranks[g], old, rng)
            _set_corner(roots[g, :, :], new)
            _set_corner(to_standard[g, :, :], product(lower_inverse(new), old))


@compiled
def _fill_x(layout: Layout, mixers: Array, state: State) -> None:
    clear(state.x)
    add_mixed(layout, mixers, False, state.w, state.x)


@compiled
def draw_variances(sweep: Sweep, moves: Interweaving, state: State, chains: int, rng: np.random.Generator) -> None:
    """From a fresh w to new roots, with the x that goes with them."""
    layout, most = sweep.layout, state.roots.shape[1]
    add_product(sweep.averaging, state.w, 1.0, state.w)
    _fill_scatters(sweep, state)
    roots, to_standard = (
        np.zeros((chains, len(sweep.ranks), most, most)),
        np.zeros((chains, len(sweep.ranks), most, most)),
    )
    for chain in range(chains):
        _centred_steps(sweep, state, chain, rng, roots[chain], to_standard[chain])

    mixers = state.roots.copy()
    if len(moves.groups):
        _fill_x(layout, mixers, state)
        for row in range(len(sweep.data)):
            lanes(sweep.residual, CHAINS)[row] = sweep.data[row]
        add_product(sweep.observe, state.x, -1.0, sweep.residual)
        add_product(sweep.observe_flat, state.flat, -1.0, sweep.residual)
        interweave(moves, layout, sweep.priors, state.w, sweep.residual, to_standard, roots, chains, rng)
    for chain in range(chains):
        for g in range(len(sweep.ranks)):
            if sweep.ranks[g]:
                root, standardiser = (
                    _corner(roots[chain, g], layout.sizes[g]),
                    _corner(to_standard[chain, g], layout.sizes[g]),
                )
                _set_corner(mixers[g, :, :, chain], product(root, standardiser))
                _set_corner(state.roots[g, :, :, chain], triangular(root))
    _fill_x(layout, mixers, state)


@compiled
def record_outputs(sweep: Sweep, state: State, outputs: Array) -> None:
    """Add what the effects give the outputs, (outputs, chains)."""
    add_product(sweep.report, state.x, 1.0, outputs)
    add_product(sweep.report_flat, state.flat, 1.0, outputs)


@compiled
def run_sweeps(
    effects: EffectsStep,
    sweep: Sweep,
    moves: Interweaving,
    state: State,
    chains: int,
    thin: int,
    rng: np.random.Generator,
    roots: Array,
    outputs: Array,
) -> None:
    """Fill `roots` and `outputs` along their first axis, with every `thin`th state."""
    for kept in range(len(roots)):
        for _ in range(thin):
            draw_effects(effects, sweep.layout, state.roots, chains, rng, state.w, state.flat)
            draw_variances(sweep, moves, state, chains, rng)
        now, saved = state.roots.ravel(), roots[kept].ravel()
        for k in range(len(now)):
            saved[k] = now[k]
        record_outputs(sweep, state, outputs[kept])
