"""Each indicator from an area's own records alone, with its weights. Clusters count, but strata do not."""

import numpy as np

from ...models.common.arrays import Array
from ...models.factory.records.prediction import Prediction
from ...models.factory.records.source import ADJUSTED, Indicator
from .indicators import ADDITIVE, evaluate

_RESAMPLES = 100  # which give a standard error to 7%
_COPIES = 20  # of a typical record, in the population that unequal weights are turned into


def direct_indicator(prediction: Prediction, indicator: Indicator) -> tuple[Array, Array]:
    """Estimates and standard errors. An area has none with no variation among its records, or with one cluster."""
    sample, rng = prediction.sample, np.random.default_rng(0)
    found = np.full((2, len(prediction.labels)), np.nan)
    indicator = Indicator("mean") if indicator.kind == ADJUSTED else indicator
    scores = evaluate([indicator], sample.outcomes[:, None].copy())[0] if indicator.kind in ADDITIVE else None
    for area, records in enumerate(prediction.records_of):
        if len(records := records[sample.weighting[records] > 0]):
            shares = sample.weighting[records] / sample.weighting[records].sum()
            groups = np.unique(records if sample.clusters is None else sample.cells[records], return_inverse=True)[1]
            if scores is None:
                found[:, area] = _resampled(indicator, sample.outcomes[records], shares, groups, rng)
            else:
                found[:, area] = _linearised(scores[records], shares, groups)
    values, se = found
    se *= np.sqrt(np.maximum(1 - prediction.includes_sample * prediction.sampled / prediction.sizes, 0))
    return values, np.where(se > 1e-9 * np.abs(values), se, np.nan)


def _linearised(scores: Array, shares: Array, groups: Array) -> tuple[float, float]:
    mean = float(shares @ scores)
    totals = np.bincount(groups, shares * (scores - mean))
    return mean, float(np.sqrt((totals**2).sum() * len(totals) / max(len(totals) - 1, 1)))


def _resampled(
    indicator: Indicator, outcomes: Array, shares: Array, groups: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """A bootstrap of the groups. Each set of weights is turned into a population by systematic sampling."""
    order, count = np.argsort(outcomes), groups.max() + 1
    taken = np.vstack([np.ones(count), rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES)])
    size = len(outcomes) * (1 if np.ptp(shares) == 0 and count == len(outcomes) else _COPIES)
    edges = np.cumsum((taken[:, groups] * shares)[:, order], axis=1)
    places = (np.arange(size) + 0.5) / size
    populations = np.array([outcomes[order][np.searchsorted(own, places * own[-1])] for own in edges])
    with np.errstate(all="ignore"):
        values = evaluate([indicator], populations)[0]
    return float(values[0]), float(values[1:].std(ddof=1))
