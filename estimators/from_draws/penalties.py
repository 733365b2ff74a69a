"""The chance of each tier of a penalty schedule, and its expected cost."""

from collections.abc import Sequence

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from .summaries import exceedance, exceeds, slabs


def number_name(value: float) -> str:
    """A number as it appears in a column's name: 6, 0.05."""
    return f"{value:.15g}"


def penalty_summary(
    draws: Array, thresholds: Sequence[float], rates: Sequence[float] | None = None, exposure: Array | None = None
) -> dict[str, Array]:
    """A tier starts at its threshold. `rates` has one more entry than `thresholds`, the lowest tier's first."""
    if not len(thresholds) or (np.diff(thresholds) <= 0).any():
        raise InputError("Penalty tiers need one threshold or more, in increasing order.")
    above = [exceedance(draws, threshold, inclusive=True) for threshold in thresholds]
    tiers = np.abs(np.diff([np.ones(draws.shape[1]), *above, np.zeros(draws.shape[1])], axis=0))
    edges = [number_name(threshold) for threshold in thresholds]
    between = [f"p_{low}_to_{high}" for low, high in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    result = dict(zip([f"p_below_{edges[0]}", *between, f"p_from_{edges[-1]}"], tiers, strict=True))
    if rates is None:
        if exposure is not None:
            raise InputError("An exposure needs a rate for each tier.")
        return result
    schedule = np.asarray(rates, dtype=float)
    if schedule.shape != (len(tiers),) or not np.isfinite(schedule).all():
        raise InputError(
            f"{len(thresholds)} threshold(s) make {len(tiers)} tiers, so give {len(tiers)} rates, lowest tier first."
        )
    result["expected_rate"] = schedule @ tiers
    if exposure is not None:
        if np.shape(exposure) != (draws.shape[1],):
            raise InputError(f"The exposure needs one value for each of {draws.shape[1]} domains.")
        variance = ((schedule[:, None] - result["expected_rate"]) ** 2 * tiers).sum(axis=0)
        result |= {
            "exposure": exposure,
            "expected_cost": exposure * result["expected_rate"],
            "cost_sd": np.abs(exposure) * np.sqrt(variance),
        }
    return result


def total_costs(draws: Array, thresholds: Sequence[float], rates: Sequence[float], exposure: Array) -> Array:
    """What all the domains pay together, in each draw."""
    schedule, costs = np.asarray(rates, dtype=float), np.zeros(len(draws))
    for part in slabs(draws.shape[1], len(draws)):
        tiers = sum(exceeds(draws[:, part], own, inclusive=True).astype(int) for own in thresholds)
        costs += schedule[tiers] @ exposure[part]
    return costs
