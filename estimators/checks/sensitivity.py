"""How much the estimates owe to the prior on the variances."""

import numpy as np

from ...models.common.arrays import Array
from ..from_draws.summaries import moments, slabs


def prior_sensitivity(sds: Array, draws: Array) -> dict[str, tuple[Array, Array]]:
    """Under two tilts of the prior: each mean's shift in posterior sds, and each sd's ratio to the present one.

    'smaller' multiplies the prior of each standard deviation s by 1 / (1 + s / median), and
    'larger' by s / (s + median). Both are bounded, so reweighting the draws is reliable.
    """
    relative = sds / np.median(sds, axis=0)
    mean, variance = moments(draws)
    sd = np.sqrt(np.where(variance > 1e-22 * np.abs(mean).max() ** 2, variance, np.nan))
    result = {}
    for name, tilt in (("smaller", 1 / (1 + relative)), ("larger", relative / (1 + relative))):
        weights = tilt.prod(axis=1) / tilt.prod(axis=1).sum()
        shift, square = np.empty((2, len(mean)))
        for part in slabs(len(mean), len(draws)):
            centred = draws[:, part] - mean[part]
            shift[part], square[part] = weights @ centred, weights @ centred**2
        result[name] = (shift / sd, np.sqrt(np.maximum(square - shift**2, 0)) / sd)
    return result
