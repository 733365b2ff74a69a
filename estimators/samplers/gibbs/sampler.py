"""Run the Gibbs kernel's chains until they converge."""

import time

import numpy as np

from ....models.factory.model import Model
from ...threads import threads
from ..base import Samples, Settings, storage
from .kernel import GibbsKernel

MOST_DOUBLINGS = 4


def sample_gibbs(model: Model, settings: Settings, interweave: bool = True) -> Samples:
    """Until it converges, the run doubles in length, and keeps the same number of evenly spaced draws."""
    draws, dtype = storage(model.system, settings)
    began, rng = time.perf_counter(), np.random.default_rng(settings.seed)
    with threads(1):
        kernel = GibbsKernel(model.system, interweave)
        points, tune = kernel.start(settings.chains, rng), 300 if settings.tune is None else settings.tune
        for done in range(tune):
            settings.progress("Warming up", done, tune)
            points = kernel.sweep(points, rng).points
        parameters = np.empty((settings.chains, draws, kernel.space.size))
        samples = Samples(parameters, np.empty((settings.chains, draws, len(model.system.output_offset)), dtype), 0.0)
        for doubling in range(1 if settings.draws else 1 + MOST_DOUBLINGS):
            first = draws // 2 if doubling else 0
            for array in (samples.parameters, samples.outputs) if doubling else ():
                array[:, :first] = array[:, 1::2]
            for done in range(first, draws):
                settings.progress("Sampling", done, draws)
                for _ in range(2**doubling):
                    state = kernel.sweep(points, rng)
                    points = state.points
                samples.parameters[:, done], samples.outputs[:, done] = (
                    kernel.space.natural(points),
                    kernel.outputs_of(state),
                )
            samples.seconds = time.perf_counter() - began
            if settings.draws or samples.judge(settings.cores).converged:
                break
    samples.details = {"solver": kernel.marginal.solver.name, "thinning": 2**doubling}
    return samples
