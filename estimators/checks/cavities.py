"""For a model that is not normal: each observation's prediction from the others, given a draw of the parameters.

The other rows enter by their normal sites, which is an approximation (Vehtari et al., 2016). The row's own likelihood
is exact, and is integrated over the predictor by quadrature. So is its scale, if it has heavy tails to itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtr, softmax

from ...models.common.arrays import Array, csr
from ...models.factory.likelihoods.base import Likelihood
from ...models.factory.system import System
from ..from_draws.summaries import slabs, spaced
from ..solvers.conditional import ConditionalSolver
from ..solvers.lanes import WIDTH
from ..solvers.parameters import Parameters, Space
from ..solvers.pieces import Local
from ..solvers.sites import NODES, Cavities, improved_sites, settle_sites
from .leave_one_out import predictable

_SITE_SWEEPS = 20
_FEW_ROWS, _OWN_SWEEPS = 40, 2  # few rows leave the variances so uncertain that each draw needs its own sites
_SITE_VALUES = 50_000  # rows times draws that the sites are fitted to
_SCALE_NODES = np.sinh(np.linspace(-1.6, 3.0, 20)) * 1.6  # of log s^2, in its sds: to a miss of some 100 times s
_WIDEST_SCALE = 50.0  # s^2, for the reach of the nodes on the predictor


@dataclass
class Prediction:
    """Some rows' predictors, or with no likelihood their measurements, as a normal mixture for each draw."""

    rows: Array
    likelihood: Likelihood | None
    cavities: Cavities
    variances: Array  # (components, rows, draws)
    weights: Array  # (components, 1 or rows, draws)
    further: dict[str, Array]

    def masses(self) -> tuple[Array, Array]:
        """Nodes on the predictor, and their log probabilities."""
        widest = np.minimum(self.variances.max(axis=0), _WIDEST_SCALE * np.median(self.variances, axis=0))
        eta, log_widths = self.cavities.nodes(np.maximum(widest, self.cavities.variance))
        return eta, log_widths + self._log_density_at(eta)

    def _log_density_at(self, values: Array) -> Array:
        squares = (values - self.cavities.mean) ** 2 / -2
        terms = (
            squares / v + np.log(w / np.sqrt(2 * np.pi * v)) for v, w in zip(self.variances, self.weights, strict=True)
        )
        if len(self.variances) == 1:
            return next(terms)
        top = squares / self.variances[-1]  # the widest falls the slowest, so nothing below overflows
        return top + np.log(sum(np.exp(term - top) for term in terms))

    def log_density(self, other: Any = None) -> Array:
        """Of the published values, (rows, draws). `other` is something with a `log_density` to use in their place."""
        if (likelihood := other or self.likelihood) is None:
            return self._log_density_at(self.cavities.site)
        eta, log_masses = self.masses()
        return logsumexp(log_masses + likelihood.log_density(eta, self.further), axis=0)

    def tail_areas(self) -> Array:
        if self.likelihood is None:
            z = (self.cavities.site - self.cavities.mean) / np.sqrt(self.variances)
            return np.array([(self.weights * ndtr(side * z)).sum(axis=0) for side in (1, -1)])
        eta, log_masses = self.masses()
        return (np.exp(log_masses) * np.array(self.likelihood.tail_areas(eta, self.further))).sum(axis=1)

    def draw(self, rng: np.random.Generator) -> Array:
        below = np.cumsum(self.weights, axis=0)[:-1] < rng.random(self.cavities.mean.shape)
        variance = np.take_along_axis(self.variances, below.sum(axis=0)[None], axis=0)[0]
        values = self.cavities.mean + np.sqrt(variance) * rng.standard_normal(variance.shape)
        return values if self.likelihood is None else self.likelihood.measure(values, self.further, rng)

    def of_predictor(self) -> "Prediction":
        """For rows with normal errors: the prediction without them."""
        cavities = replace(self.cavities, variance=self.cavities.variance - self.cavities.site_variance)
        least = np.finfo(float).eps * self.variances
        return replace(self, cavities=cavities, variances=np.maximum(self.variances - cavities.site_variance, least))


class HeldOut:
    """`further` has the draws of the further parameters, (draws,), and of the scales, (draws, levels)."""

    def __init__(self, system: System, points: Array, further: dict[str, Array]) -> None:
        self.system, self.points, self.further = system, points, further
        self.space, self.solver = Space(system), ConditionalSolver(system)
        few = spaced(len(points), int(np.clip(_SITE_VALUES // len(system.y), 2, WIDTH)))
        settle_sites(self.solver, system.likelihoods, *self._at(few), _SITE_SWEEPS)

    def _at(self, draws: Array) -> tuple[Parameters, dict[str, Array]]:
        further = {name: own[draws].T.astype(float) for name, own in self.further.items()}
        scales = {index: further[self.system.groups[index].scale_variable] for index in self.system.tailed}
        return replace(self.space.unpack(self.points[draws]), scales=scales), further

    def predictions(self, draws: Array) -> Iterator[Prediction]:
        """For the rows that the others can predict, a few at a time."""
        solver, (parameters, further) = self.solver, self._at(draws)
        y, variances = solver.y, solver.variances
        for _ in range(_OWN_SWEEPS if 0 < len(solver.varying) <= _FEW_ROWS else 0):
            y, variances = (np.broadcast_to(own, (solver.rows, len(draws))) for own in (y, variances))
            with np.errstate(all="ignore"):
                cavities = Cavities.of(solver, parameters, y, variances)
                y, variances, _ = improved_sites(cavities, self.system.likelihoods, further)
        errors, precisions = solver.held_out(replace(parameters, variances=variances), y)
        usable, every = predictable(self.system, precisions), np.arange(solver.rows)
        lone, plain = self._lone_rows(parameters, further), np.setdiff1d(every, solver.varying)
        for likelihood, own in [(None, plain), *((own, every[own.rows]) for own in self.system.likelihoods)]:
            kept = np.flatnonzero(usable[own])
            for part in slabs(len(kept), NODES * len(draws)):
                rows = own[kept[part]]
                site, site_variance, total = y[rows], variances[rows], 1 / precisions[rows]
                variance = np.maximum(total - site_variance, np.finfo(float).eps * total) if likelihood else total
                cavities = Cavities(site - errors[rows], variance, site, site_variance)
                mixture = _over_own_scale(variance, *(own[rows] for own in lone))
                yield Prediction(rows, likelihood and likelihood.take(kept[part]), cavities, *mixture, further)

    def _lone_rows(self, parameters: Parameters, further: dict[str, Array]) -> tuple[Array, Array, Array]:
        """For a row that alone sees a level of an independent effect: that effect's variance at a scale of one, the
        present scale, and nu. Any other row has a variance of zero.
        """
        unit, scale, df = np.zeros((3, self.solver.rows, parameters.batch if self.system.tailed else 1))
        for piece in self.solver.plan.pieces:
            group, split = piece.group, piece.observed.split
            if not (isinstance(piece, Local) and group.tails and split and piece.term.white and len(group.terms) == 1):
                continue
            reach = csr(abs(sparse.hstack(piece.observed.parts)) > 0)
            shared = reach @ (reach.sum(axis=0) > 1) > 0
            alone = (
                ~shared & (np.bincount(split.levels)[split.levels] == 1) & (np.bincount(split.rows)[split.rows] == 1)
            )
            parts, root, rows = (
                [part[alone] for part in piece.observed.parts],
                parameters.roots[piece.index],
                split.rows[alone],
            )
            products = np.array([[a.multiply(b).sum(axis=1) for b in parts] for a in parts])
            unit[rows] = np.einsum("mkr,dmk->rd", products, root @ root.mT)
            scale[rows] = parameters.scales[piece.index][split.levels[alone]]
            df[rows] = group.tails.df or further[group.tails_variable]
        return unit, scale, df


def _over_own_scale(variance: Array, unit: Array, scale: Array, df: Array) -> tuple[Array, Array]:
    """The variances and weights of a mixture over each row's own scale, from its prior."""
    if not unit.any():
        return variance[None], np.ones((1, 1, 1))
    df = np.where(df > 0, df, 1.0)
    logs = _SCALE_NODES[:, None, None] * np.sqrt(2 / df)
    weights = softmax(np.log(np.gradient(_SCALE_NODES))[:, None, None] - df / 2 * (logs + np.exp(-logs)), axis=0)
    rest = np.maximum(variance - unit * scale**2, np.finfo(float).eps * variance)
    return rest + unit * np.exp(logs), np.maximum(weights, np.finfo(float).tiny)
