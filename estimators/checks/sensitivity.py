"""How much the estimates owe to the prior on the variances."""

import numpy as np

from ...models.common.arrays import Array
from ..from_draws.stability import Moments
from ..from_draws.summaries import ROUNDING, slabs


def reweighted(tilt: Array, draws: Array, moments: Moments) -> tuple[Array, Array]:
    """With the prior times `tilt`: each mean's shift in posterior sds, and each sd's ratio to the present one."""
    mean, weights = moments.mean, tilt / tilt.sum()
    varying = moments.variance > (ROUNDING * np.abs(moments.centre).max()) ** 2
    sd = np.sqrt(np.where(varying, moments.variance, np.nan))
    shift, square = np.empty((2, len(mean)))
    for part in slabs(len(mean), len(draws)):
        centred = draws[:, part] - mean[part]
        shift[part], square[part] = weights @ centred, weights @ centred**2
    return shift / sd, np.sqrt(np.maximum(square - shift**2, 0)) / sd


def prior_sensitivity(sds: Array, draws: Array, moments: Moments) -> dict[str, tuple[Array, Array]]:
    """`reweighted` under two tilts, both bounded so that reweighting is reliable.

    'smaller' multiplies the prior of each standard deviation s by 1 / (1 + s / median), and
    'larger' by s / (s + median).
    """
    relative = sds / np.median(sds, axis=0)
    tilts = {"smaller": 1 / (1 + relative), "larger": relative / (1 + relative)}
    return {name: reweighted(tilt.prod(axis=1), draws, moments) for name, tilt in tilts.items()}
