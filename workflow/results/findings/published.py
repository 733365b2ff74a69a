"""Figures in the table of estimates that should not be published as they stand."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...estimators.from_draws.summaries import ROUNDING
from ...models.common.errors import collect_notes, listing
from ..posterior import Posterior
from .finding import Finding

_MOST_NAMED = 5


def unstable(fit: Posterior) -> Iterator[Finding]:
    parts = []
    for name in fit.model.targets:
        draws = fit.draws(name)
        if (rows := draws.moments.unstable).any():
            what = "mean and sd" if np.isnan(draws.moments.mean).any() else "sd"
            parts.append(f"the {what} of {name} ({_named(draws.domains.labels[rows])})")
    if parts:
        text = (
            f"A few far draws decide {'; '.join(parts)}. Such a figure may not exist, and changes with the seed, so "
            "it is left blank. The median stands in for it in constrained and benchmarked estimates."
        )
        advice = "Use the median and the interval. A proper prior, such as --prior 'half-normal(SCALE)', may help."
        yield Finding("Unstable means or standard deviations", text, advice)


def overstretched(fit: Posterior) -> Iterator[Finding]:
    """One factor stretches every domain, however precisely it is measured."""
    for name in fit.model.targets:
        draws = fit.draws(name)
        with collect_notes():
            values = draws.constrained()
        lower, upper, _ = draws.quantiles(fit.reporting.level)
        slack = ROUNDING * np.abs(values).max() + np.abs(values) * np.finfo(draws.values.dtype).eps
        moved = np.abs(values - draws.moments.centre) > slack
        astray, impossible = moved & ((values < lower - slack) | (values > upper + slack)), draws.impossible(values)
        if (rows := astray | impossible).any():
            worst = int(np.argmax(np.where(rows, np.fmax(lower - values, values - upper), -np.inf)))
            limits = {f"their own {fit.reporting.level:.0%} intervals": astray, "the data's range": impossible}
            text = (
                f"{rows.sum():,} constrained estimate(s) of {name} leave "
                f"{' or '.join(words for words, own in limits.items() if own.any())}: "
                f"{_named(draws.domains.labels[rows])}. {draws.domains.labels[worst]} gets {values[worst]:.4g}, "
                f"with an interval from {lower[worst]:.4g} to {upper[worst]:.4g}."
            )
            advice = (
                "Publish the posterior means for single domains. For a table with the right spread, the triple-goal "
                "estimator (--estimator triple-goal) stays within the range of the draws."
            )
            yield Finding("Constrained estimates stray", text, advice)


def _named(labels: pd.Index) -> str:
    return listing(labels, _MOST_NAMED, quote=False, separator="; ")
