"""The posterior of an intercept, one sd and independent area effects, on a grid, with none of composae's code."""

import numpy as np
from scipy import stats


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


class Grid:
    """`likelihood` is (others, areas, nodes), where `others` runs over further parameters with these priors."""

    def __init__(self, eta, likelihood, intercepts, sds, effect=stats.norm, others=(1.0,)):
        step = eta[1] - eta[0]
        edges = np.concatenate([[-np.inf], eta[:-1] + step / 2, [np.inf]])
        self.intercept, self.sd = (own.ravel() for own in np.meshgrid(intercepts, sds))
        self.prior = np.diff(effect.cdf((edges - self.intercept[:, None]) / self.sd[:, None]))
        self.likelihood, self.evidence = likelihood, likelihood @ self.prior.T + 1e-300
        logs = np.log(self.evidence).sum(axis=1) + np.log(others)[:, None]
        self.weights = np.exp(logs - logs.max())
        self.weights /= self.weights.sum()

    def mean(self, values):
        """Of a function of each area's predictor, given at the nodes."""
        return np.einsum("og,oag->a", self.weights, (self.likelihood * values) @ self.prior.T / self.evidence)

    def moments(self, values):
        return self.mean(values), np.sqrt(self.mean(values**2) - self.mean(values) ** 2)

    def held_out(self, values):
        """The mean of a function of each area's predictor, (others, areas, nodes), without that area's data."""
        weights = self.weights[:, None] / self.evidence
        return (weights * (values @ self.prior.T)).sum(axis=(0, 2)) / weights.sum(axis=(0, 2))
