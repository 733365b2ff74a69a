"""The density of a held-out measurement on the data's own scale, for a model that is fitted on another.

A transform g gives g(y) the variance (g'(y) se)^2. That depends on y, so the normal density of g(y), even with its
Jacobian, is no density of y. Here the other measurements give the true value's posterior, and y is that value
plus its normal sampling error, cut to the transform's range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from ...models.common.arrays import Array
from ...models.factory.transforms import Transform
from ..from_draws.summaries import slabs, spaced
from ..solvers.marginal import Marginal
from .leave_one_out import conditional_predictions, normal_log_density

_MOST_VALUES = 200_000  # observations times draws, each of which takes an integral
_DRAWS = (4, 100)  # the ratio of the two densities hardly varies between draws
_BREAKS = np.array([-8.0, -4.0, -1.8, 0.0, 1.8, 4.0, 8.0])  # in sds, around each place where the integrand may peak
_NODES = 5  # of Gauss-Legendre quadrature between breaks, for an error below 1e-4
_NEWTON_STEPS = 8
_INSIDE = 1e-12  # of the way from the range's end to y, where a transform is still finite


@dataclass
class _Prediction:
    """On the model's scale the true value t is N(mean, sd^2).

    On the data's scale the sampling error is then N(shift + slope (t - mean), se^2). Only errors that are
    correlated with other measurements' have a shift and a slope.
    """

    mean: Array
    sd: Array
    shift: Array
    slope: Array
    se: Array


def log_density_ratio(marginal: Marginal, points: Array, transform: Transform) -> Array:
    """For each observation, what takes its log leave-one-out density on the model's scale to that on the data's."""
    system = marginal.system
    if not transform:
        return np.zeros(len(system.y))
    count = int(np.clip(_MOST_VALUES // len(system.y), *_DRAWS)) if points.size else 1
    points = points[spaced(len(points), count)]
    errors, precisions = conditional_predictions(marginal, points)
    values = transform.back(system.y)
    slopes = transform.slope(values)
    prediction = _predict(marginal, points, errors, precisions, slopes[:, None])

    result = np.log(slopes)  # for an exact measurement the Jacobian is all that is needed
    noisy = np.flatnonzero((prediction.se > 0).all(axis=1))
    for part in slabs(len(noisy), len(points) * 3 * len(_BREAKS) * _NODES):
        rows = noisy[part]
        own = _Prediction(*(value[rows, :, None] for value in vars(prediction).values()))
        # Dividing by the model's density is what leaves the observation out of the draws.
        left_out = -normal_log_density(errors[rows], precisions[rows])
        ratios = _log_density(values[rows, None, None], own, transform) + left_out
        result[rows] = logsumexp(ratios, axis=1) - np.log(len(points))
    return result


def _predict(marginal: Marginal, points: Array, errors: Array, precisions: Array, slopes: Array) -> _Prediction:
    """From the moments of each observation's sampling error e given all the data, take that observation out."""
    system = marginal.system
    sampling = system.covariance.diagonal()[:, None]
    estimated = system.covariance @ np.nan_to_num(errors * precisions)  # E e
    leverage, variance = sampling * precisions, sampling - sampling**2 * precisions  # d E e / d y, and var e
    if system.covariance.count_nonzero() > np.count_nonzero(sampling):
        fitted, own = Marginal(system.fitted()), np.arange(len(system.y))
        for k in range(len(points)):
            parameters = fitted.space.unpack(points[[k]])
            leverage[:, k] = 1 - fitted.solver.weights(parameters, own, own)
            variance[:, k] = fitted.solver.variances(parameters)

    shift = estimated - leverage * errors
    error_variance = variance + leverage**2 / precisions
    true_variance = np.maximum(variance + (1 - leverage) ** 2 / precisions, 1e-12 / precisions)
    covariance = leverage / precisions - error_variance
    slope = covariance / true_variance
    se = np.sqrt(np.maximum(error_variance - slope * covariance, 0)) * (sampling > 0)
    mean = system.y[:, None] - errors - shift
    return _Prediction(mean, np.sqrt(true_variance), shift / slopes, slope / slopes, se / slopes)


def _log_density(y: Array, own: _Prediction, transform: Transform) -> Array:
    """Integrate over the true value, in pieces that follow the prediction, the measurement and their product."""
    low, high = transform.range
    reach = np.clip(y - own.shift + own.se * _BREAKS, low + _INSIDE * (y - low), high * (1 - _INSIDE))
    peak, width = _peak(y, own, transform)
    places = [own.mean + own.sd * _BREAKS, transform.forward(reach), peak + width * _BREAKS]
    breaks = np.sort(np.concatenate(places, axis=-1), axis=-1)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(breaks, axis=-1)[..., None] / 2
    true = (breaks[..., :-1, None] + halves * (nodes + 1)).reshape(*y.shape[:1], breaks.shape[1], -1)

    with np.errstate(all="ignore"):
        expected = transform.back(true) + own.shift + own.slope * (true - own.mean)
        in_range = ndtr((high - expected) / own.se) - ndtr((low - expected) / own.se)
        exponent = -(((true - own.mean) / own.sd) ** 2 + ((y - expected) / own.se) ** 2) / 2
        terms = exponent + np.log((halves * weights).reshape(true.shape) / in_range)
    terms = np.where(np.isfinite(terms), terms, -np.inf)
    return logsumexp(terms, axis=-1) - np.log(2 * np.pi * own.sd * own.se)[..., 0]


def _peak(y: Array, own: _Prediction, transform: Transform) -> tuple[Array, Array]:
    """Gauss-Newton steps toward the integrand's peak, which lies between the prediction and the measurement."""
    measured = transform.forward(y)
    peak, ends = measured + 0 * own.mean, (np.minimum(measured, own.mean), np.maximum(measured, own.mean))
    for _ in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            value = transform.back(peak)
            rate = 1 / transform.slope(value)
            precision = own.sd**-2 + (rate / own.se) ** 2
            gradient = (own.mean - peak) / own.sd**2 + rate * (y - own.shift - value) / own.se**2
        peak = np.clip(peak + np.nan_to_num(gradient / precision), *ends)
    return peak, precision**-0.5
