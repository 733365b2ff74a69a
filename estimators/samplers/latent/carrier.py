"""How to change a level's scale and leave the effects as they are.

The effect is s u, where u sums the terms. If s is divided by t, one term, the carrier, must add (t - 1) u in that
level's domains. Its standard values w then move by (t - 1) G u, for G a right inverse of its loading.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ....models.common.arrays import Array, Sparse, csr, decompose, identity, indicators
from ....models.factory.propriety.directions import random_effects
from ....models.factory.system import Group
from ....models.structures.factors import Values
from ....models.structures.terms import Term
from ...solvers.patterns import precision_pattern

_ROUNDING = 1e-7
_MOST_DENSE = 1500  # standard values that a loading ties together; each sweep multiplies by a matrix of that side


@dataclass
class Carrier:
    position: int  # among the group's terms
    inverse: Sparse  # G
    ranks: Array  # the directions that each level has, over all the components
    classes: list[Array]  # each marks levels whose moves do not meet in the prior of w
    whole: bool  # whether it is the only term, and ties no levels together


def find_carrier(group: Group, levels: Array, values: Values) -> Carrier | None:
    """The first term that can make up any level's part of the effect."""
    rng, members = np.random.default_rng(0), csr(indicators(levels, levels.max() + 1).T)
    wanted = random_effects(group, values, 1, rng)[:, 0] * rng.uniform(1, 2, members.shape[0])[levels]
    for position, term in enumerate(group.terms):
        if term.centred or np.diff(term.loading.indptr).max() > _MOST_DENSE:
            continue
        whiten = decompose(term.loading.T @ term.loading).whiten
        inverse = csr(whiten.T @ (whiten @ term.loading.T))
        if np.abs(term.loading @ (inverse @ wanted) - wanted).max() < _ROUNDING * np.abs(wanted).max():
            ranks = group.size * np.round(members @ term.loading.multiply(inverse.T).sum(axis=1))
            classes = _classes(abs(inverse) @ members.T, term)
            return Carrier(position, inverse, ranks[:, None], classes, len(group.terms) == len(classes) == 1)
    return None


def _classes(reach: Sparse, term: Term) -> list[Array]:
    """A greedy colouring. `reach` marks the standard values that each level moves."""
    entries = precision_pattern(term.factors).entries
    ties = sparse.csr_array((np.ones(len(entries.rows)), (entries.rows, entries.columns))) + identity(term.size)
    conflicts = csr(reach.T @ ties @ reach)
    colours = np.full(conflicts.shape[0], -1)
    if np.diff(conflicts.indptr).max() <= 1:
        return [np.ones((len(colours), 1), dtype=bool)]
    for level in range(len(colours)):
        taken = set(colours[conflicts.indices[conflicts.indptr[level] : conflicts.indptr[level + 1]]].tolist())
        colours[level] = min(set(range(len(taken) + 1)) - taken)
    return [(colours == colour)[:, None] for colour in range(colours.max() + 1)]
