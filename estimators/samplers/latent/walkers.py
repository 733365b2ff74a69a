"""The state of many chains that move in step, one in each lane of the solver, and their move on the variances.

Write X as the stand-in's draw from noise. The posterior of the variances and the noise is then

    prior(variances) * the stand-in's marginal likelihood * N(noise) * exp(correction),

where the correction is the log of the true likelihoods over their sites'. With the noise held, the variances move
almost as if X were integrated out (Murray and Adams, 2010), and exactly so where no row has a link.
"""

from dataclasses import replace

import numpy as np

from ....models.common.arrays import Array
from ...solvers.conditional import ConditionalSolver, Noise
from ...solvers.parameters import Parameters, Space


class Walkers:
    """The last axis of each array is the walker, except in `points`.

    `effects` is out of date from the first `offer` until they are drawn again, and `factor` from any change to the
    state until `hold`.
    """

    def __init__(
        self,
        solver: ConditionalSolver,
        space: Space,
        points: Array,
        further: dict[str, Array],
        rng: np.random.Generator,
    ) -> None:
        self.solver, self.space, self.system, self.rng = solver, space, solver.system, rng
        self.points, self.count, self.linked = points, len(points), solver.system.linked
        self.further = {name: np.resize(value, self.count) for name, value in further.items()}
        self.scales = {index: np.tile(own, self.count) for index, own in solver.scales.items()}
        self.variances = solver.variances
        self.factor = solver.factorise(self.parameters())
        self._spare = solver.factorise(self.parameters())
        self.noise: Noise = solver.noise(self.factor, rng)
        self.effects = solver.effects(self.factor, self.noise)
        self.means, self.stale = self.effects.means, False
        self.log_prior, self.correction = space.log_prior(points), self.correction_at(self.means)

    def parameters(self) -> Parameters:
        return replace(self.space.unpack(self.points), scales=self.scales, variances=self.variances)

    def accepts(self, log_ratio: Array) -> Array:
        return log_ratio + self.rng.standard_exponential(log_ratio.shape) > 0

    def correction_at(self, means: Array) -> Array:
        total = np.zeros(self.count)
        for likelihood in self.linked:
            rows, own = likelihood.rows, means[likelihood.rows]
            gaps = own - self.solver.y[rows]
            gaps *= gaps
            total += (
                likelihood.log_likelihood(own, self.further).sum(axis=0) + 0.5 / self.solver.variances[rows, 0] @ gaps
            )
        return total

    def correction_slope(self, means: Array) -> Array:
        slope = np.zeros(means.shape)
        for likelihood in self.linked:
            rows, own = likelihood.rows, means[likelihood.rows]
            slope[rows] = (
                likelihood.slope(own, self.further) + (own - self.solver.y[rows]) / self.solver.variances[rows]
            )
        return slope

    def row_log_likelihoods(self, means: Array) -> Array:
        """They have meaning only for rows with independent errors."""
        result = (means - self.solver.y) ** 2 / (-2 * self.variances)
        for likelihood in self.linked:
            result[likelihood.rows] = likelihood.log_likelihood(means[likelihood.rows], self.further)
        return result

    def hold(self) -> None:
        """Pass from the effects to the noise behind them. With no link the noise does not matter."""
        if self.stale:
            self.factor = self.solver.factorise(self.parameters(), self.factor)
            self.log_prior, self.stale = self.space.log_prior(self.points), False
            self.noise = self.solver.noise(self.factor, self.rng) if self.linked else self.noise
        if self.linked:
            self.noise = self.solver.noise_behind(self.factor, self.effects, self.noise)
            self.means, self.correction = self.effects.means, self.correction_at(self.effects.means)

    def offer(self, points: Array, log_ratio: Array | float, scales: dict[int, Array] | None = None) -> Array:
        """A Metropolis step, which returns who moved. `log_ratio` has the proposal's terms, and the scales' prior."""
        parameters = replace(self.space.unpack(points), scales=self.scales | (scales or {}), variances=self.variances)
        proposed, log_prior = self.solver.factorise(parameters, self._spare), self.space.log_prior(points)
        gain = proposed.log_likelihood - self.factor.log_likelihood + log_prior - self.log_prior + log_ratio
        if self.linked:
            means = self.solver.means(proposed, self.noise)
            correction = self.correction_at(means)
            moved = self.accepts(gain + correction - self.correction)
            self.means = np.where(moved, means, self.means)
            self.correction = np.where(moved, correction, self.correction)
        else:
            moved = self.accepts(gain)
        self.factor.accept(proposed, moved)
        self.points, self.scales = np.where(moved[:, None], points, self.points), dict(self.factor.parameters.scales)
        self.log_prior = np.where(moved, log_prior, self.log_prior)
        return moved

    def draw_effects(self) -> None:
        """Exact only where no row has a link."""
        self.effects = self.solver.effects(self.factor, self.solver.noise(self.factor, self.rng))
