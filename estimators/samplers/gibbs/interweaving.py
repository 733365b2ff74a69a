"""tau given the standardised effects and y: the interweaving of Yu and Meng (2011).

Write a group's effects as x = B w, with w standard. Given w, the observations are a regression on the entries of B.
A precise source pins one combination of B's rows. Were B a Cholesky factor, moved an entry at a time, every move
would disturb that combination and none could go far. So B is any square root of tau, with the density
prior(B B') |det B|, and it moves along the directions in which the data are weak and strong, one after another.
The groups move together, since they compete to explain the same observations.

Each move is an elliptical slice (Murray, Adams and MacKay, 2010) around the regression's normal posterior. That
treats all the square roots of one tau alike, so any of them may be the start.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ....models.common.arrays import Array, csr
from ....models.factory.propriety.directions import along, measured_combinations
from ....models.factory.system import System
from ...solvers.lanes import compiled, lanes, leaf, splat
from .small import cholesky, lower_inverse, product, transposed, triangulate
from .stack import CHAINS, Layout, SparseRows, Stack, add_product, clear, zero_lanes
from .tau_prior import log_density, unpack_prior

_VAGUE = 10.0  # rough scales: the sd of a normal factor, divided out again, which keeps the regression proper
_SLICES = 3  # for each regression; they cost little beside it, and the prior makes each one short
_MOST_SHRINKS = 100  # reached only where the density is not finite


class Interweaving(NamedTuple):
    """Block b moves each member's B by direction g', for a vector g. Its members are from `first[b]` on."""

    first: Array
    groups: Array
    directions: Array  # (members, M)
    duals: Array  # (members, M): the row vector that reads g from B
    regressors: SparseRows  # from the stack of w to each member's M whitened regressors
    rows: int  # of whitened observations
    design: Array  # work space


def _free_directions(system: System, index: int) -> tuple[Array, Array]:
    """As rows, weakest first: the directions that no exact observation sees, in rough scales, and their duals."""
    group, scale = system.groups[index], system.scales[index]
    free = np.eye(group.size)
    if system.noise.null.shape[0]:
        exact = measured_combinations([system.noise.null @ part for part in group.observed])
        free = linalg.null_space(exact * scale) if len(exact) else free
    parts = [system.noise.whiten @ part for part in group.observed]
    information = np.array([[left.multiply(right).sum() for right in parts] for left in parts]) * np.outer(scale, scale)
    axes = (free @ np.linalg.eigh(free.T @ information @ free)[1]).T
    return axes * scale, axes / scale


def prepare_interweaving(system: System, stack: Stack, interweave: bool) -> Interweaving:
    free = {k: _free_directions(system, k) for k, group in enumerate(system.groups) if group.estimated and interweave}
    blocks = [[(k, r) for k in free if r < len(free[k][0])] for r in range(stack.most_components)]
    members, rows = [member for block in blocks for member in block], system.noise.whiten.shape[0]
    vectors, regressors = np.zeros((2, len(members), stack.most_components)), [csr((0, stack.size))]
    for position, (k, r) in enumerate(members):
        group = system.groups[k]
        vectors[:, position, : group.size] = free[k][0][r], free[k][1][r]
        seen = system.noise.whiten @ along(group.observed, free[k][0][r]) @ stack.loading(k)
        regressors += [stack.placed(seen, start) for start in stack.component_starts(k)]
    return Interweaving(
        first=np.cumsum([0, *(len(block) for block in blocks if block)], dtype=np.int64),
        groups=np.array([k for k, _ in members], dtype=np.int64),
        directions=vectors[0],
        duals=vectors[1],
        regressors=SparseRows.of(sparse.vstack(regressors)),
        rows=rows,
        design=zero_lanes((len(regressors) - 1) * rows),
    )


@compiled
def _dot(left: Any, left_start: int, right: Any, right_start: int, count: int) -> Any:
    even = odd = splat(0.0, CHAINS)
    for i in range(0, count - 1, 2):
        even = even + left[left_start + i] * right[right_start + i]
        odd = odd + left[left_start + i + 1] * right[right_start + i + 1]
    if count % 2:
        even = even + left[left_start + count - 1] * right[right_start + count - 1]
    return even + odd


@compiled
def interweave(
    step: Interweaving,
    layout: Layout,
    priors: Array,
    w: Array,
    residual: Array,
    to_standard: Array,
    roots: Array,
    chains: int,
    rng: np.random.Generator,
) -> None:
    """Move `roots`, (chains, groups, M, M). The standard effects are `to_standard` w, and `residual` is whitened."""
    clear(step.design)
    add_product(step.regressors, w, 1.0, step.design)
    design, rest, rows, done = lanes(step.design, CHAINS), lanes(residual, CHAINS), step.rows, 0
    for block in range(len(step.first) - 1):
        members, count = np.arange(step.first[block], step.first[block + 1]), 0
        for member in members:
            count += layout.sizes[step.groups[member]]
        sums = np.zeros((count + 1, count, len(CHAINS)))  # the Gram matrix, then the score
        _cross_products(step.design[done * rows : (done + count) * rows], residual, sums)
        changes = np.zeros((count, len(CHAINS)))
        for chain in range(chains):
            own = _move(
                step, members, layout.sizes, priors, sums[:, :, chain].copy(), to_standard[chain], roots[chain], rng
            )
            for i in range(count):
                changes[i, chain] = own[i]
        _subtract(design, done * rows, changes, rest, rows)
        done += count


@compiled
def _cross_products(regressors: Array, residual: Array, sums: Array) -> None:
    design, rows, count = lanes(regressors, CHAINS), len(residual), sums.shape[1]
    result = lanes(sums, CHAINS)
    for i in range(count):
        result[count * count + i] = _dot(design, i * rows, lanes(residual, CHAINS), np.int64(0), rows)
        for j in range(i + 1):
            result[i * count + j] = result[j * count + i] = _dot(design, i * rows, design, j * rows, rows)


@compiled
def _subtract(design: Any, start: int, changes: Array, rest: Any, rows: int) -> None:
    for i in range(len(changes)):
        change = lanes(changes, CHAINS)[i]
        for row in range(rows):
            rest[row] = rest[row] - change * design[start + i * rows + row]


@compiled
def _move(
    step: Interweaving,
    members: Array,
    sizes: Array,
    priors: Array,
    sums: Array,
    to_standard: Array,
    roots: Array,
    rng: np.random.Generator,
) -> Array:
    """One block for one chain. Returns the change in the coefficients of the regressors, which are made from w."""
    count = sums.shape[1]
    basis, start, at = np.zeros((count, count)), np.zeros(count), 0
    for member in members:
        g = step.groups[member]
        for j in range(sizes[g]):
            for m in range(sizes[g]):
                basis[at + j, at + m] = to_standard[g, j, m]
                start[at + j] += step.duals[member, m] * roots[g, m, j]
        at += sizes[g]
    precision = product(product(basis, sums[:count]), transposed(basis))
    score = product(sums[count:], transposed(basis))
    for i in range(count):
        precision[i, i] += _VAGUE**-2
        score[0, i] -= start[i] * _VAGUE**-2
    spread = lower_inverse(cholesky(precision))
    centre = product(product(score, transposed(spread)), spread)[0]

    # `change` is from `start`, as `centre` is.
    change, trial, noise = np.zeros((1, count)), np.zeros(count), np.empty((1, count))
    work = np.empty((3, roots.shape[1], roots.shape[1]))
    density = _rest_of_density(step, members, sizes, priors, roots, start, trial, work)
    for _ in range(_SLICES):
        for i in range(count):
            noise[0, i] = rng.standard_normal()
        across, level = product(noise, spread)[0], density - rng.standard_exponential()
        high = 2 * np.pi * rng.random()
        low, angle = high - 2 * np.pi, high
        for _ in range(_MOST_SHRINKS):
            cosine, sine = np.cos(angle), np.sin(angle)
            for i in range(count):
                trial[i] = centre[i] + (change[0, i] - centre[i]) * cosine + across[i] * sine
            found = _rest_of_density(step, members, sizes, priors, roots, start, trial, work)
            if found >= level:
                for i in range(count):
                    change[0, i] = trial[i]
                density = found
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + (high - low) * rng.random()

    at = 0
    for member in members:
        g = step.groups[member]
        for m in range(sizes[g]):
            for j in range(sizes[g]):
                roots[g, m, j] += step.directions[member, m] * change[0, at + j]
        at += sizes[g]
    return product(change, basis)[0]


@leaf
def _rest_of_density(
    step: Interweaving,
    members: Array,
    sizes: Array,
    priors: Array,
    roots: Array,
    start: Array,
    change: Array,
    work: Array,
) -> float:
    """The log prior of the moved roots, less the vague normal factor."""
    total, at, groups, directions = 0.0, 0, step.groups, step.directions
    for member in members:
        g, size = groups[member], sizes[groups[member]]
        moved, root, rows = work[0, :size, :size], work[1, :size, :size], work[2, :size, :size]
        for j in range(size):
            total += ((start[at + j] + change[at + j]) / _VAGUE) ** 2 / 2
            for m in range(size):
                moved[m, j] = roots[g, m, j] + directions[member, m] * change[at + j]
        triangulate(moved, root, rows)
        total += log_density(unpack_prior(priors[g], size), root, 0.5, rows[0])
        at += size
    return total
