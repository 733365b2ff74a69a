"""Tolerances from Monte Carlo error. Each check has a false alarm rate of one in ten thousand."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats


def limit(comparisons):
    return stats.norm.isf(1e-4 / 2 / comparisons)


def mean_error(draws):
    """For (chains, draws, variables)."""
    return array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="mean")


def assert_mean(draws, expected):
    z = (draws.mean(axis=(0, 1)) - expected) / mean_error(draws)
    assert np.abs(z).max() < limit(z.size), f"largest z {np.abs(z).max():.2f} at {np.abs(z).argmax()}"


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, sd**2)


def assert_same_posterior(first, second, names):
    """Both fits put the same share of each variable below its pooled 10%, 50% and 90% points."""
    pairs = [(first.parameters, second.parameters)]
    pairs += [tuple(fit.values[name][:, :, :6] for fit in (first, second)) for name in names]
    a, b = (np.concatenate(part, axis=2) for part in zip(*pairs, strict=True))
    cuts = np.quantile(np.vstack([x.reshape(-1, x.shape[2]) for x in (a, b)]), [0.1, 0.5, 0.9], axis=0)
    a, b = (np.concatenate([x < cut for cut in cuts], axis=2) * 1.0 for x in (a, b))
    z = (a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) / np.hypot(mean_error(a), mean_error(b))
    assert np.abs(z).max() < limit(z.size), f"largest z {np.abs(z).max():.2f} at {np.abs(z).argmax()}"
