"""Run the Gibbs kernel's chains until they converge."""

import time

import numpy as np

from ....models.common.arrays import Array
from ....models.factory.model import Model
from ...solvers.marginal import Marginal
from ...threads import threads
from ..base import Samples, Settings, starting_points, storage
from ..diagnostics import diagnose
from ..latent.sampler import sample_latent
from .kernel import GibbsKernel
from .stack import CHAINS

DEFAULT_TUNE = 300
MOST_DOUBLINGS = 4
_MOST_THINNING = 32  # at first; each doubling then adds to it
_MOST_WORK = 3e10  # multiplications for a chain, about ten seconds: the first run is thinned no further
_KEPT_PER_TIME = 2  # draws for each autocorrelation time, so that 4,000 are worth some 1,500


class _Chains:
    """The chains, in batches that fill the kernel's lanes. Each batch has a random stream of its own."""

    def __init__(self, marginal: Marginal, interweave: bool, settings: Settings) -> None:
        rng, lanes = np.random.Generator(np.random.SFC64(settings.seed)), len(CHAINS)
        self.points, self.settings = starting_points(marginal, settings.chains, rng), settings
        self.batches = [slice(first, first + lanes) for first in range(0, settings.chains, lanes)]
        self.streams, self.kernel = rng.spawn(len(self.batches)), GibbsKernel(marginal, interweave)

    def run(self, stage: str, thin: int, points: Array, outputs: Array | None = None) -> None:
        """Fill the arrays, (chains, draws, ...)."""
        draws = points.shape[1]
        for number, (batch, rng) in enumerate(zip(self.batches, self.streams, strict=True)):
            done = 0
            for path, found in self.kernel.run(self.points[batch], draws, thin, rng):
                rows, done = slice(done, done + path.shape[1]), done + path.shape[1]
                points[batch, rows], self.points[batch] = path, path[:, -1]
                if outputs is not None:
                    outputs[batch, rows] = found
                self.settings.progress(stage, number * draws + done, len(self.batches) * draws)


def _thinning(kernel: GibbsKernel, warm_up: Array, draws: int) -> int:
    """From the later part of warm-up. Sweeps that pass through Python are too dear to throw away."""
    settled = warm_up[:, warm_up.shape[1] // 4 :]
    sweeps = len(settled) * settled.shape[1] / diagnose(settled).worst()[1]
    affordable = min(_MOST_WORK // (kernel.cost * draws), _MOST_THINNING) if kernel.effects else 1
    return max(1, int(min(np.ceil(sweeps / _KEPT_PER_TIME), affordable)))


def run_gibbs(marginal: Marginal, settings: Settings, interweave: bool = True) -> Samples:
    """Until it converges, the run doubles in length, and keeps the same number of evenly spaced draws."""
    (draws, dtype), space = storage(marginal.system, settings), marginal.space
    began, chains = time.perf_counter(), _Chains(marginal, interweave, settings)
    warm_up = np.empty((settings.chains, settings.tune or DEFAULT_TUNE, space.size))
    chains.run("Warming up", 1, warm_up)
    thin, first = _thinning(chains.kernel, warm_up, draws), 0
    points = np.empty((settings.chains, draws, space.size))
    outputs = np.empty((settings.chains, draws, len(marginal.system.output_offset)), dtype)
    for doubling in range(MOST_DOUBLINGS + 1):
        chains.run("Sampling", thin, points[:, first:], outputs[:, first:])
        natural = space.natural(points.reshape(settings.chains * draws, space.size)).reshape(points.shape)
        details = {"solver": marginal.solver.name, "thinning": thin}
        samples = Samples(natural, outputs, time.perf_counter() - began, details=details)
        if settings.draws or doubling == MOST_DOUBLINGS or samples.converged(settings.cores):
            break
        thin, first = 2 * thin, draws // 2
        for array in (points, outputs):
            array[:, :first] = array[:, 1::2]
    return samples


def sample_gibbs(model: Model, settings: Settings, interweave: bool = True) -> Samples:
    if not model.system.normal:
        return sample_latent(model, settings, "gibbs" if interweave else "gibbs-plain")
    began = time.perf_counter()
    with threads(1):
        marginal = Marginal(model.system.merged())
        setting_up = time.perf_counter() - began
        samples = run_gibbs(marginal, settings, interweave)
    samples.seconds += setting_up
    return samples
