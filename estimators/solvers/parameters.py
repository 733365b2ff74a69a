"""Variance parameters, and the unconstrained coordinates in which they are sampled and optimised."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, log_expit, logit

from ...models.common.arrays import Array, lower_triangle
from ...models.factory.correlations import correlation_root, partial_shapes
from ...models.factory.priors import FixedTau, InverseWishart
from ...models.factory.system import System

# Beyond these the priors hold no mass that matters, and the arithmetic would fail.
_LOG_SD_LIMIT = 100.0
_ATANH_LIMIT = 15.0
_LOGIT_LIMIT = 22.0


@dataclass
class Parameters:
    """A batch of values: a root L of tau = L L' for each group, (batch, M, M), and the structure parameters.

    A model that is not normal also has the `scales` of each group with tails, (levels, batch), and may have
    sampling `variances` in place of its own, (rows, batch).
    """

    roots: list[Array]
    values: dict[str, Array]
    batch: int
    scales: dict[int, Array] = field(default_factory=dict)
    variances: Array | None = None

    def __getitem__(self, rows: slice | Array) -> "Parameters":
        values = {key: value[rows] for key, value in self.values.items()}
        scales = {index: own[:, rows] for index, own in self.scales.items()}
        variances = None if self.variances is None else self.variances[:, rows]
        return Parameters(
            [root[rows] for root in self.roots], values, len(np.arange(self.batch)[rows]), scales, variances
        )

    def values_at(self, row: int) -> dict[str, float]:
        return {key: float(value[row]) for key, value in self.values.items()}


class Space:
    """Coordinates: log(sd / rough scale), atanh of partial correlations, and logit of prior quantiles.

    They are in the order of `System.parameters`, and do not depend on the data's units.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.slices: dict[int, slice] = {}
        limits: list[float] = []
        for index, group in enumerate(system.groups):
            if group.estimated:
                own = [_LOG_SD_LIMIT] * group.size + [_ATANH_LIMIT] * (group.size * (group.size - 1) // 2)
                self.slices[index] = slice(len(limits), len(limits) + len(own))
                limits += own
        self.structure = slice(len(limits), None)
        self.limits = np.array(limits + [_LOGIT_LIMIT] * len(system.unknowns))
        self.size = len(self.limits)
        self.is_sd = self.limits == _LOG_SD_LIMIT

    def _split(self, index: int, own: Array) -> tuple[Array, Array]:
        size = self.system.groups[index].size
        limits = self.limits[self.slices[index]]
        own = np.minimum(np.maximum(own, -limits), limits)
        return np.exp(own[:, :size]) * self.system.scales[index], correlation_root(np.tanh(own[:, size:]), size)

    def root(self, index: int, own: Array) -> Array:
        """One group's Cholesky factor of tau from its own coordinates."""
        sd, root = self._split(index, own)
        return sd[:, :, None] * root

    def unpack(self, points: Array) -> Parameters:
        roots = [
            np.broadcast_to(g.prior.root(g.size), (len(points), g.size, g.size))
            if isinstance(g.prior, FixedTau)
            else self.root(index, points[:, self.slices[index]])
            for index, g in enumerate(self.system.groups)
        ]
        positions = expit(np.clip(points[:, self.structure], -_LOGIT_LIMIT, _LOGIT_LIMIT))
        values = {key: u.value(positions[:, i]) for i, (key, (u, _)) in enumerate(self.system.unknowns.items())}
        return Parameters(roots, values, len(points))

    def group_log_prior(self, index: int, own: Array) -> Array:
        """The prior density of one group's coordinates, Jacobian included."""
        group = self.system.groups[index]
        assert not isinstance(group.prior, FixedTau)
        limits = self.limits[self.slices[index]]
        sd = np.exp(np.minimum(own[:, : group.size], _LOG_SD_LIMIT)) * self.system.scales[index]
        root = self._split(index, own)[1] if isinstance(group.prior, InverseWishart) else None
        angles = np.abs(own[:, group.size :])
        log_slopes = 2 * (np.log(2) - angles - np.log1p(np.exp(-2 * angles)))  # log(1 - tanh^2)
        jacobian = own[:, : group.size].sum(axis=1) + log_slopes @ partial_shapes(group.size, 1.0)
        density = group.prior.log_density(group.size, sd, root, log_slopes.sum(axis=1)) + jacobian
        return np.where((np.abs(own) < limits).all(axis=1), density, -np.inf)

    def log_prior(self, points: Array) -> Array:
        logits = points[:, self.structure]
        total = (log_expit(logits) + log_expit(-logits)).sum(axis=1)
        return total + sum(self.group_log_prior(index, points[:, own]) for index, own in self.slices.items())

    def natural(self, points: Array) -> Array:
        """Standard deviations, correlations and structure parameters."""
        columns = [np.empty((len(points), 0))]
        for index, own in self.slices.items():
            sd, root = self._split(index, points[:, own])
            i, j = lower_triangle(sd.shape[1])
            columns += [sd, (root[:, i] * root[:, j]).sum(axis=2)]
        return np.column_stack([*columns, *self.unpack(points).values.values()])

    def group_coordinates(self, index: int, root: Array) -> Array:
        """The inverse of `root`."""
        left = np.sqrt(np.cumsum(root[:, :, ::-1] ** 2, axis=2)[:, :, ::-1])
        i, j = lower_triangle(root.shape[1])
        with np.errstate(divide="ignore"):
            angles = np.clip(np.arctanh(root[:, i, j] / left[:, i, j]), -_ATANH_LIMIT, _ATANH_LIMIT)
            return np.hstack([np.log(left[:, :, 0] / self.system.scales[index]), angles])

    def coordinates(self, natural: Array) -> Array:
        """The inverse of `natural`."""
        points = np.empty(natural.shape)
        for index, own in self.slices.items():
            size = self.system.groups[index].size
            correlation = np.tile(np.eye(size) * (1 + 1e-13), (len(natural), 1, 1))
            i, j = lower_triangle(size)
            correlation[:, i, j] = correlation[:, j, i] = natural[:, own][:, size:]
            root = natural[:, own][:, :size, None] * np.linalg.cholesky(correlation)
            points[:, own] = self.group_coordinates(index, root)
        for column, (unknown, _) in enumerate(self.system.unknowns.values(), self.structure.start):
            points[:, column] = logit(unknown.position(natural[:, column]))
        return np.clip(points, -self.limits, self.limits)
