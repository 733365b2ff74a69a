"""The Gibbs sweep in plain NumPy, for one effect with a power prior. It shares no code with the compiled one.

y ~ N(F b + A vec(X), V), where X = B W R' has a row for each component, tau = B B' and U = R R'.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Reference:
    y: np.ndarray
    A: np.ndarray
    F: np.ndarray
    V: np.ndarray
    R: np.ndarray
    alpha: float
    gamma: float

    def regression(self, design, response, prior_precision, rng):
        """A draw of the coefficients, whose prior has mean zero."""
        weighted = np.linalg.solve(self.V, design)
        covariance = np.linalg.inv(design.T @ weighted + prior_precision)
        return rng.multivariate_normal(covariance @ weighted.T @ response, covariance, method="cholesky")

    def effects_given_tau(self, tau, rng):
        """b, and the effects Z = B W in the coordinates of R."""
        flat, count = self.F.shape[1], len(tau) * self.R.shape[1]
        design = np.hstack([self.F, self.A @ np.kron(np.linalg.cholesky(tau), self.R)])
        both = self.regression(design, self.y, np.diag([0.0] * flat + [1.0] * count), rng)
        return both[:flat], np.linalg.cholesky(tau) @ both[flat:].reshape(len(tau), -1)

    def tau_given_effects(self, Z, tau, rng):
        """Inverse Wishart, and Metropolis for the factor |R|^gamma."""
        size, rank = Z.shape
        trial = stats.invwishart.rvs(rank - 2 * self.alpha - size - 1, Z @ Z.T, random_state=rng)
        gain = self.gamma * (log_correlation(trial) - log_correlation(tau))
        return trial if gain + rng.exponential() > 0 else tau

    def tau_given_standard_effects(self, b, Z, tau, rng):
        """Given W, y is a regression on the entries of B, whose density is prior(B B') |det B|."""
        root, size = np.linalg.cholesky(tau), len(tau)
        W = np.linalg.solve(root, Z)
        design = self.A @ np.kron(np.eye(size), self.R @ W.T)
        trial = self.regression(design, self.y - self.F @ b, 0, rng).reshape(size, size)
        gain = self.log_density_of_root(trial) - self.log_density_of_root(root)
        root = trial if gain + rng.exponential() > 0 else root
        return root @ root.T, root @ W

    def log_density_of_root(self, root):
        tau = root @ root.T
        return (self.alpha + 0.5) * np.linalg.slogdet(tau)[1] + self.gamma * log_correlation(tau)

    def sweep(self, tau, interweave, rng):
        """The next tau and X."""
        b, Z = self.effects_given_tau(tau, rng)
        tau = self.tau_given_effects(Z, tau, rng)
        if interweave:
            tau, Z = self.tau_given_standard_effects(b, Z, tau, rng)
        return tau, (Z @ self.R.T).ravel()


def log_correlation(tau):
    return np.linalg.slogdet(tau)[1] - np.log(np.diag(tau)).sum()
