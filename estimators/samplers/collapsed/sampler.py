"""The collapsed sampler: Metropolis-Hastings on the variance parameters alone, then X given each draw.

Warm-up fits an independence proposal. Such proposals do not depend on a chain's state, so they are
evaluated in large batches. Random-walk moves between them let a chain enter and leave any region
that the proposal covers badly.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ....models.common.arrays import Array
from ....models.common.errors import note
from ....models.factory.model import Model
from ...solvers.lanes import WIDTH
from ...solvers.marginal import Marginal
from ...solvers.parameters import Space
from ...threads import threads
from ..base import Samples, Settings, storage
from ..diagnostics import LEAST_ESS, diagnose
from ..gibbs.sampler import sample_gibbs
from ..latent.sampler import sample_latent
from .adaptation import Adaptation

MOST_ATTEMPTS = 5
MOST_THINNING = 200
_FIRST_THINNING = (2, MOST_THINNING // 4)  # its range, which leaves room to double twice
_STICKINESS = 1.4  # uneven weights make the autocorrelation time about this much longer than 2 / acceptance - 1
_BURN_IN = 8  # thinned draws; the chains start from importance weights, so they are near the posterior already
_WALKS = (1, 4, 16, 32, 32)  # after each stretch, by attempt: a failed run suggests a region that the proposal misses
_STRICT_R_HAT = 1.007  # these margins let the targets, which follow the parameters, pass as well
_ESS_MARGIN = 1.25
_ESS_SHARES = (0.25, 0.7)  # of the draws: the least that is always asked for, and the most that can be
_MOST_PARAMETERS = 30  # a proposal's efficiency falls geometrically with their number; seven outcomes have 28
_LEAST_ACCEPTANCE = 0.02  # below it even the most thinning leaves the draws correlated


class _NoGoodProposal(Exception):
    pass


def _thinning(acceptance: float) -> int:
    autocorrelation_time = _STICKINESS * (2 / acceptance - 1)
    return int(np.clip(np.ceil(autocorrelation_time), *_FIRST_THINNING))


def _converged(space: Space, points: Array) -> bool:
    chains, draws, size = points.shape
    r_hat, bulk, tail = diagnose(space.natural(points.reshape(-1, size)).reshape(points.shape)).worst()
    fewest, most = (share * chains * draws for share in _ESS_SHARES)
    return r_hat <= _STRICT_R_HAT and min(bulk, tail) >= np.clip(_ESS_MARGIN * LEAST_ESS, fewest, most)


def _sample_variances(
    marginal: Marginal, draws: int, settings: Settings, rng: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    """The kept points, and how they were got. A run that has not converged becomes further warm-up."""
    if marginal.space.size > _MOST_PARAMETERS:
        raise _NoGoodProposal
    adaptation = Adaptation(marginal, rng)
    chains = adaptation.warm_up(settings, draws)
    if not adaptation.acceptance > _LEAST_ACCEPTANCE:
        raise _NoGoodProposal
    thin = _thinning(adaptation.acceptance)
    for attempt, walks in enumerate(_WALKS, 1):
        chains.run(adaptation.proposal, _BURN_IN, thin, 0, settings.progress)
        points, proposed = chains.run(adaptation.proposal, draws, thin, walks, settings.progress)
        if settings.draws or attempt == MOST_ATTEMPTS or _converged(marginal.space, points):
            break
        adaptation.learn(proposed)
        thin = min(2 * thin, MOST_THINNING)
    details = {"thinning": thin, "acceptance": round(adaptation.acceptance, 3), "evaluations": marginal.evaluations}
    return points.reshape(-1, marginal.space.size), details


def draw_outputs(marginal: Marginal, points: Array, dtype: type, settings: Settings, rng: np.random.Generator) -> Array:
    """X given each point. Each chunk has its own random stream, so the number of threads does not matter."""
    outputs: Array = np.empty((len(points), len(marginal.system.output_offset)), dtype)
    step = WIDTH * int(np.clip(4000 // outputs.shape[1], 1, 32))
    starts = range(0, len(points), step)
    parameters = marginal.space.unpack(points)

    def draw(job: tuple[int, np.random.Generator]) -> None:
        rows = slice(job[0], job[0] + step)
        outputs[rows] = marginal.solver.draw(parameters[rows], job[1]).outputs.T

    for done, _ in enumerate(marginal.map(draw, zip(starts, rng.spawn(len(starts)), strict=True))):
        settings.progress("Drawing estimates", done + 1, len(starts))
    return outputs


def sample_collapsed(model: Model, settings: Settings) -> Samples:
    if not model.system.normal:
        return sample_latent(model, settings, "collapsed")
    draws, dtype = storage(model.system, settings)
    began, rng = time.perf_counter(), np.random.Generator(np.random.SFC64(settings.seed))
    with threads(settings.cores) as mapper:
        marginal = Marginal(model.system, mapper)
        points, details = np.empty((settings.chains * draws, 0)), dict[str, Any]()
        if marginal.space.size:
            try:
                points, details = _sample_variances(marginal, draws, settings, rng)
            except _NoGoodProposal:
                return _hand_over(model, marginal.space.size, settings)
        outputs = draw_outputs(marginal, points, dtype, settings, rng)
    return Samples(
        marginal.space.natural(points).reshape(settings.chains, draws, marginal.space.size),
        outputs.reshape(settings.chains, draws, -1),
        time.perf_counter() - began,
        details={"solver": marginal.solver.name, **details},
    )


def _hand_over(model: Model, parameters: int, settings: Settings) -> Samples:
    note(
        f"No proposal fits the posterior of this model's {parameters} variance parameters well enough for the "
        "collapsed sampler, so the Gibbs sampler was used. It samples the same posterior."
    )
    samples = sample_gibbs(model, replace(settings, tune=None))
    samples.details["sampler"] = "gibbs"
    return samples
