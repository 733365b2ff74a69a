"""A step size that warm-up tunes toward a rate of acceptance."""

from dataclasses import dataclass

import numpy as np

from ....models.common.arrays import Array

_WALK_ACCEPTANCE = 0.4  # near the best for a random walk in one or two dimensions
_GAIN = 0.6  # each update averages over all the walkers, so it can be bold
_FADING = 15  # updates, after which the gain has fallen by about a third
_JUMP_DF = 4  # heavy tails, so that one step suits places of different widths


@dataclass
class Step:
    size: float
    largest: float = 5.0
    target: float = _WALK_ACCEPTANCE
    updates: int = 0

    def jumps(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
        return self.size * rng.standard_t(_JUMP_DF, shape)

    def learn(self, accepted: Array) -> None:
        if accepted.size:
            gain = _GAIN / np.sqrt(1 + self.updates / _FADING)
            self.size = min(self.size * float(np.exp(gain * (accepted.mean() - self.target))), self.largest)
            self.updates += 1
