"""Every prior on tau in one form, for compiled code. Its log density over the entries of tau is

determinant log|tau| + sum_i (diagonal log tau_ii + half-t kernel of tau_ii) - tr(wishart tau^-1) / 2
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....models.common.arrays import Array
from ....models.factory.priors import HalfT, InverseWishart, PowerPrior, Prior
from ....models.factory.system import Group
from ...solvers.lanes import inlined, leaf


class TauPrior(NamedTuple):
    determinant: float
    diagonal: float
    df: float  # of the half-t; infinite for a half-normal
    precisions: Array  # 1 / scale^2 for each component; zero where there is no half-t
    wishart: Array  # a root of the inverse Wishart's scale, or zeros


def pack_priors(groups: Sequence[Group], most_components: int) -> Array:
    """A block for each group, for `unpack_prior`. A tuple would need a compilation for each number of groups."""
    table = np.zeros((len(groups), 2 + most_components, max(3, most_components)))
    for block, group in zip(table, groups, strict=True):
        prior, size = tau_prior(group.prior, group.size), group.size
        block[0, :3], block[1, :size], block[2 : 2 + size, :size] = prior[:3], prior.precisions, prior.wishart
    return table


@inlined
def unpack_prior(block: Array, size: int) -> TauPrior:
    return TauPrior(block[0, 0], block[0, 1], block[0, 2], block[1, :size], block[2 : 2 + size, :size])


def tau_prior(prior: Prior, size: int) -> TauPrior:
    none, zeros = np.zeros(size), np.zeros((size, size))
    if isinstance(prior, PowerPrior):
        alpha, gamma = prior.exponents(size)
        return TauPrior(float(alpha + gamma), float(-gamma), np.inf, none, zeros)
    if isinstance(prior, HalfT):  # from sds and correlations, whose Jacobian is the product of sd^M
        precisions = none + np.asarray(prior.scale, dtype=float) ** -2
        return TauPrior(prior.eta - 1.0, 1.0 - prior.eta - size / 2, float(prior.df), precisions, zeros)
    if isinstance(prior, InverseWishart):
        return TauPrior(-(prior.df + size + 1) / 2, 0.0, np.inf, none, np.linalg.cholesky(prior.matrix(size)))
    return TauPrior(0.0, 0.0, np.inf, none, zeros)


@leaf
def variance_term(prior: TauPrior, component: int, variance: float) -> float:
    scaled = variance * prior.precisions[component]
    kernel = -scaled / 2 if np.isinf(prior.df) else -(prior.df + 1) / 2 * np.log1p(scaled / prior.df)
    return prior.diagonal * np.log(variance) + kernel


@leaf
def plain_terms(prior: TauPrior, root: Array, power: float) -> float:
    """power log|tau| and the terms in each variance, from the Cholesky factor."""
    total = 0.0
    for i in range(len(root)):
        variance = 0.0
        for k in range(i + 1):
            variance += root[i, k] ** 2
        total += 2 * power * np.log(root[i, i]) + variance_term(prior, i, variance)
    return total


@leaf
def log_density(prior: TauPrior, root: Array, extra_power: float, work: Array) -> float:
    """Of the prior times |tau|^extra_power. `work` is as long as the root."""
    total = plain_terms(prior, root, prior.determinant + extra_power)
    for j in range(len(root) if prior.wishart[0, 0] else 0):
        for i in range(len(root)):  # column j of root^-1 wishart
            rest = prior.wishart[i, j]
            for k in range(i):
                rest -= root[i, k] * work[k]
            work[i] = rest / root[i, i]
            total -= work[i] ** 2 / 2
    return total
