"""Hamiltonian moves on the noise, in which the stand-in's part of the motion is exact (Beskos et al., 2011).

The noise turns toward fresh noise, and the correction's gradient gives it kicks along the way. After a quarter turn
with no kicks it would be an independent draw. Only the predictors are followed, at one solve for each kick.
"""

import math

import numpy as np

from ....models.common.arrays import Array
from .steps import Step
from .walkers import Walkers

_QUARTER = math.pi / 2
_TURNS = (0.8, 1.1)  # in quarters; more would make the draws' squares correlated
_ACCEPTANCE = 0.8  # high, since a rejection also wastes the sweep's other moves
_MOST_KICKS = 24
_MARGIN = 0.7  # warm-up swings between too few kicks and enough, and may end on either
_CAREFUL_SHARE, _CAREFUL = 0.1, 0.3  # some trajectories take such short steps, which lead out of a steep place


class Hamiltonian:
    def __init__(self) -> None:
        self.step = Step(_QUARTER / 3, 2 * _QUARTER, _ACCEPTANCE)

    def move(self, walkers: Walkers, adapting: bool) -> Array:
        """From held noise to new effects. Returns who moved."""
        solver, factor, rng = walkers.solver, walkers.factor, walkers.rng
        longest = self.step.size * (1 if adapting else _MARGIN)
        kicks = min(math.ceil(_QUARTER / longest), _MOST_KICKS)
        careful = rng.random(walkers.count) < _CAREFUL_SHARE
        step = min(_QUARTER / kicks, longest) * rng.uniform(*_TURNS, walkers.count)
        step[careful] *= _CAREFUL
        fresh, centre = solver.noise(factor, rng), solver.centre(factor)
        place, speed = walkers.means - centre, solver.means(factor, fresh) - centre
        push, gain = np.zeros(place.shape), -walkers.correction
        for done in range(kicks):
            angle = step if done else step / 2
            cos, sin = np.cos(angle), np.sin(angle)
            place, speed = cos * place + sin * speed, cos * speed - sin * place
            kick = step * walkers.correction_slope(centre + place)
            change = solver.covariance_times(factor, kick)
            gain -= np.einsum("rw,rw->w", kick, speed) + np.einsum("rw,rw->w", kick, change) / 2  # kinetic energy
            speed += change
            push += np.sin((kicks - done - 0.5) * step) * kick
        gain += walkers.correction_at(centre + np.cos(step / 2) * place + np.sin(step / 2) * speed)
        moved = walkers.accepts(gain)
        push[:, ~moved] = 0
        walkers.noise = walkers.noise.turned(fresh, moved * kicks * step)  # `hold` adds the kicks' part to it
        walkers.effects = solver.effects(factor, walkers.noise, push)
        if adapting:
            self.step.learn(moved[~careful])
        return moved
