"""Ranks and pairwise comparisons from joint draws. Rank 1 is the smallest value."""

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from .summaries import interval_levels, members, slabs, spaced

MOST_PAIRED = 1000
_MOST_RANKS = 100_000_000


def rank_draws(draws: Array) -> Array:
    """Each draw's ranks. Tied values share their average rank."""
    from scipy.stats import rankdata  # slow to import

    ranks = np.empty(draws.shape, dtype=np.float32)
    for part in slabs(*draws.shape):
        ranks[part] = rankdata(draws[part], axis=1)
    return ranks


def expected_ranks(draws: Array) -> Array:
    return rank_draws(draws).mean(axis=0, dtype=float)


def rank_summary(draws: Array, top: int = 1, level: float = 0.9, groups: Array | None = None) -> dict[str, Array]:
    """Within each group: the expected rank, a rank interval, and the chance of being in the top or bottom `top`."""
    if not 1 <= top <= draws.shape[1]:
        raise InputError(f"The top k needs k between 1 and the number of domains, {draws.shape[1]}, not {top}.")
    result = np.empty((5, draws.shape[1]))
    for chosen in members(groups, draws.shape[1]):
        columns = np.arange(draws.shape[1])[chosen]
        ranks = rank_draws(draws[np.ix_(spaced(len(draws), _MOST_RANKS // len(columns)), columns)])
        for part in slabs(len(columns), len(ranks)):
            own = ranks[:, part]
            result[:, columns[part]] = np.vstack(
                [
                    own.mean(axis=0, dtype=float),
                    np.quantile(own, interval_levels(level), axis=0, method="inverted_cdf"),
                    (own > len(columns) - top).mean(axis=0),
                    (own <= top).mean(axis=0),
                ]
            )
    return dict(
        zip(["expected_rank", "rank_lower", "rank_upper", f"p_top_{top}", f"p_bottom_{top}"], result, strict=True)
    )


def pairs(size: int, groups: Array | None = None, against: Array | None = None) -> tuple[Array, Array]:
    """Every pair within a group, or only those whose second member is one of `against`."""
    found, total = [], 0
    for chosen in members(groups, size):
        columns = np.arange(size)[chosen]
        if against is None:
            total += len(columns) * (len(columns) - 1) // 2
            if total > MOST_PAIRED * (MOST_PAIRED - 1) // 2:
                raise InputError(
                    f"Comparing all pairs is limited to those of {MOST_PAIRED:,} domains, and there are "
                    f"{size:,}. Compare each domain with a chosen one instead."
                )
            found.append(columns[np.array(np.triu_indices(len(columns), 1))])
        else:
            both = np.array(np.meshgrid(columns, np.intersect1d(columns, against))).reshape(2, -1)
            found.append(both[:, both[0] != both[1]])
    first, second = np.hstack(found)
    return first, second


def compare_pairs(draws: Array, first: Array, second: Array) -> dict[str, Array]:
    """The mean and sd of first minus second, and the chance that it is positive."""
    result = np.empty((3, len(first)))
    for part in slabs(len(first), len(draws)):
        gap = draws[:, first[part]] - draws[:, second[part]]
        result[:, part] = (gap.mean(axis=0, dtype=float), gap.std(axis=0, ddof=1, dtype=float), (gap > 0).mean(axis=0))
    return dict(zip(["difference", "sd", "p_greater"], result, strict=True))
