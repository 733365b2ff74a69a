"""Plots of a fit. Each takes a fit and returns a Matplotlib figure."""

from .checks import pit, predictive, residuals
from .estimates import explanation, funnel, intervals, precision, ranks, shrinkage, spread, thresholds, trends
from .maps import map
from .sampler import chain_ranks, energy, ess, trace

__all__ = [
    "chain_ranks", "energy", "ess", "explanation", "funnel", "intervals", "map", "pit", "precision", "predictive",
    "ranks", "residuals", "shrinkage", "spread", "thresholds", "trace", "trends",
]  # fmt: skip
