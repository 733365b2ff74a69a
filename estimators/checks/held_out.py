"""Leave-one-out checks for a model that is not normal."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from ...models.common.arrays import Array
from ...models.factory.likelihoods.base import Further
from ...models.factory.likelihoods.estimates import EstimateLikelihood, student_cdf, student_constant, student_kernel
from ...models.factory.transforms import Transform
from ..from_draws.summaries import slabs, spaced
from ..threads import Mapper
from .cavities import HeldOut, Prediction
from .leave_one_out import LeaveOneOut, leaving_out

_MOST_VALUES = 30_000  # observations with a likelihood, times draws; each takes an integral
_MOST_ROWS = 1_000_000  # all observations times draws
_DRAWS = (48, 2000)  # the fewest whose weights have a tail to fit, and the most that add anything
_TINY = 1e-300


def _some_draws(held_out: HeldOut) -> Array:
    affordable = min(_MOST_VALUES // max(len(held_out.solver.varying), 1), _MOST_ROWS // held_out.solver.rows)
    return spaced(len(held_out.points), int(np.clip(affordable, *_DRAWS)))


def leave_one_out(held_out: HeldOut, rng: np.random.Generator, mapper: Mapper = map) -> LeaveOneOut:
    """A count's PIT is drawn uniformly within its own probability. Its `tail` includes all of that."""
    result, shares = np.full((6, held_out.solver.rows), np.nan), rng.random(held_out.solver.rows)

    def fill(own: Prediction) -> None:
        log_density = own.log_density()
        log_weights, pareto_k = leaving_out(log_density)
        weights = softmax(log_weights, axis=1)
        density = logsumexp(log_density, axis=1, b=weights)
        counted = own.likelihood is not None and not isinstance(own.likelihood, EstimateLikelihood)
        mass, (below, above) = np.exp(density) if counted else 0.0, (own.tail_areas() * weights).sum(axis=2)
        tail = np.minimum(2 * (np.minimum(below, above) + mass), 1)
        below, above = below + shares[own.rows] * mass, above + (1 - shares[own.rows]) * mass
        smaller = np.clip(np.minimum(below, above), _TINY, 0.5)  # it alone keeps its digits
        residual, pit = np.where(below < above, [ndtri(smaller), smaller], [-ndtri(smaller), 1 - smaller])
        expected = (own.cavities.mean * weights).sum(axis=1, keepdims=True)
        expected = own.likelihood.expected(expected) if own.likelihood else expected
        result[:, own.rows] = expected[:, 0], residual, pit, tail, density, pareto_k

    list(mapper(fill, held_out.predictions(_some_draws(held_out))))
    return LeaveOneOut(*result)


def pointwise(held_out: HeldOut, rng: np.random.Generator) -> tuple[Array, Array]:
    """For every draw, each observation's log density given the others, and a value from that distribution."""
    density, values = np.full((2, held_out.solver.rows, len(held_out.points)), np.nan)
    for part in slabs(len(held_out.points), held_out.solver.rows // 2):
        for own in held_out.predictions(np.arange(len(held_out.points))[part]):
            density[own.rows, part], values[own.rows, part] = own.log_density(), own.draw(rng)
    return density, values


@dataclass
class _OnDataScale:
    """As in `data_scale`: the error is added on the data's scale, and the sum is cut to the transform's range."""

    fitted: EstimateLikelihood  # on the model's scale
    transform: Transform

    def log_density(self, eta: Array, further: Further) -> Array:
        own, transform = self.fitted, self.transform
        value, true = transform.back(own.values)[:, None], transform.back(np.minimum(eta, -np.log(_TINY) / 4))
        df, variance = own.student(further)
        variance = variance / transform.slope(value) ** 2
        if df is not None:  # the pooled part belongs to the true value, and must not depend on the measurement
            sizes, _, squares = own.evidence
            reported = squares / (sizes * df) / transform.slope(value) ** 2
            variance = reported + (variance - reported) * (transform.slope(value) / transform.slope(true)) ** 2
        sd, (low, high) = np.sqrt(np.maximum(variance, _TINY)), transform.range
        inside = student_cdf((high - true) / sd, df) - student_cdf((low - true) / sd, df)
        return student_kernel(((value - true) / sd) ** 2, df) + student_constant(df) - np.log(sd * inside)


def log_density_ratio(held_out: HeldOut, transform: Transform) -> Array:
    """What takes each log density to the data's scale. NaN for errors that are correlated with others."""
    system, solver = held_out.system, held_out.solver
    if not transform:
        return np.zeros(solver.rows)
    result = np.log(transform.slope(transform.back(system.y)))  # all that an exact measurement needs
    for own in held_out.predictions(spaced(len(held_out.points), _DRAWS[0])):
        se, noisy = np.sqrt(solver.own_variances[own.rows]), solver.own_variances[own.rows] > 0
        fitted = own.likelihood or EstimateLikelihood("", 0, Transform(), system.y[own.rows], se)
        assert isinstance(fitted, EstimateLikelihood)
        with np.errstate(all="ignore"):
            density = (own if own.likelihood else own.of_predictor()).log_density(_OnDataScale(fitted, transform))
        result[own.rows[noisy]] = (logsumexp(density - own.log_density(), axis=1) - np.log(density.shape[1]))[noisy]
    return np.where(abs(solver.between).sum(axis=1) > 0, np.nan, result)
