"""A pattern among neighbours that the model has missed."""

import numpy as np

from ...models.common.arrays import Array, Sparse, diagonal
from ..from_draws.summaries import slabs
from ..simulation import simulate
from ..solvers.marginal import Marginal


def morans_i(
    marginal: Marginal, point: Array, to_nodes: Sparse, adjacency: Sparse, rng: np.random.Generator
) -> tuple[float, float, float]:
    """Moran's I of the standardised leave-one-out residuals, its mean under the model, and a two-sided p.

    Even under the right model these residuals are correlated, so the reference is data simulated
    from the model and not a permutation. `to_nodes` sums observations onto the graph's nodes.
    """
    system, parameters = marginal.system, marginal.space.unpack(point)
    data = np.column_stack([system.y, simulate(system, parameters, None, rng, 399)[1]]) - system.offset[:, None]
    precision = marginal.solver.residuals(parameters)[1][:, 0]
    scale = np.divide(
        1, np.sqrt(np.abs(precision)), out=np.zeros(len(precision)), where=precision > 1e-12 * precision.max()
    )
    pulls = np.hstack(
        [marginal.solver.respond(parameters, data[:, part])[1] for part in slabs(data.shape[1], len(data) // 4)]
    )
    counts = to_nodes.sum(axis=1)
    z = (diagonal(1 / np.sqrt(np.maximum(counts, 1))) @ to_nodes @ (scale[:, None] * pulls))[counts > 0]
    links, z = adjacency[counts > 0][:, counts > 0], z - z.mean(axis=0)
    if not (squares := (z**2).sum(axis=0)).all():  # one measured area, or none that can be predicted
        return np.nan, np.nan, np.nan
    values = len(z) / max(links.sum(), 1) * (z * (links @ z)).sum(axis=0) / squares
    tail = min((values >= values[0]).mean(), (values <= values[0]).mean())
    return float(values[0]), float(values[1:].mean()), float(min(1, 2 * tail))
