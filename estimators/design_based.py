"""Domain means from a survey, with variances by linearisation or by replicate weights.

The variances are over the whole design: a domain's records are a random part of every stratum and cluster.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..models.common.arrays import Array, Sparse, csr, diagonal, indicators


@dataclass
class Stage:
    """Each record's `unit` at this stage, and each unit's `stratum`: at a later stage, its unit at the one before.

    `fractions` has the share of each stratum that was taken. With `centred`, a stratum's only unit is set against zero.
    """

    unit: Array
    stratum: Array
    fractions: Array
    centred: bool = False


class Means:
    """The weighted mean of `values` in each domain. A record with the domain -1 is in none."""

    def __init__(self, values: Array, weights: Array, domains: Array, count: int) -> None:
        inside = (domains >= 0) & ~np.isnan(values)
        self.values, self.weights = np.where(inside, values, 0), weights * inside
        self.members = indicators(np.maximum(domains, 0), count, inside.astype(float))
        self.members.eliminate_zeros()
        self.sizes, self.totals = self.members.T @ (self.weights > 0), self.members.T @ self.weights
        with np.errstate(invalid="ignore"):
            self.estimates = self.members.T @ (self.weights * self.values) / self.totals
        self.residuals = self.values - self.members @ np.nan_to_num(self.estimates)

    def scores(self) -> Sparse:
        """(records, domains): what each record adds to each mean's error, to first order."""
        shares = diagonal(1 / np.where(self.totals > 0, self.totals, 1))
        return csr(diagonal(self.weights * self.residuals) @ self.members @ shares)

    def replicate_errors(self, replicates: Array, scales: Array) -> Array:
        """(replicates, domains). A replicate counts where the domain has weight in it, and against their mean."""
        with np.errstate(invalid="ignore", divide="ignore"):
            means = (self.members.T @ (replicates * self.residuals[:, None])) / (self.members.T @ replicates)
        seen = np.isfinite(means)
        centres = np.where(seen, means, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
        return (np.where(seen, means - centres[:, None], 0) * np.sqrt(scales)).T

    def simple_variances(self) -> Array:
        """Of the mean of a simple random sample of the same size, drawn without replacement if the weights allow."""
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = self.members.T @ (self.weights * self.residuals**2) / self.totals / (self.sizes - 1)
            return spread * np.where(self.totals > self.sizes, 1 - self.sizes / self.totals, 1)


class Errors:
    """Covariances as sums of products of rows: those that are `added`, less those that are `removed`."""

    def __init__(self, added: Sparse, removed: Sparse | None = None) -> None:
        self.added, self.removed = added, csr((0, added.shape[1])) if removed is None else removed

    @classmethod
    def linearised(cls, scores: Sparse, stages: list[Stage]) -> "Errors":
        """A later stage counts in proportion to the share taken at those before, and so not at all without one."""
        added, removed, reach = [], [], np.ones(len(stages[0].fractions))
        for stage in stages:
            totals = csr(indicators(stage.unit, len(stage.stratum)).T @ scores)
            counts = np.bincount(stage.stratum)
            factors = (
                reach * (1 - stage.fractions) * np.where(counts > 1, counts / np.maximum(counts - 1, 1), stage.centred)
            )
            added.append(diagonal(np.sqrt(factors[stage.stratum])) @ totals)
            sums = indicators(stage.stratum, len(counts)).T @ totals
            removed.append(diagonal(np.sqrt(factors * (counts > 1) / counts)) @ sums)
            reach = (reach * stage.fractions)[stage.stratum]
        return cls(csr(sparse.vstack(added)), csr(sparse.vstack(removed)))

    def with_each(self, other: "Errors") -> Array:
        """Each domain's covariance with the same domain of another variable, or with itself its variance."""
        return self.added.multiply(other.added).sum(axis=0) - self.removed.multiply(other.removed).sum(axis=0)

    def covariance(self) -> Array:
        return (self.added.T @ self.added - self.removed.T @ self.removed).toarray()
