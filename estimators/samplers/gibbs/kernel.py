"""The Gibbs sampler of Zaslavsky's paper, with interweaving (Yu and Meng, 2011).

One sweep:

1. X given tau and y, which is jointly normal.
2. tau given X: inverse Wishart, corrected to the prior by a Metropolis step.
3. Interweaved only: tau given the standardised effects L^-1 X and y. Step 2 crawls where a variance
   is near zero and this step does not. Exact observations would pin tau here, so with them this
   step has X integrated out.

Structure parameters are drawn before step 1, with X integrated out. Chains are the leading axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....models.common.arrays import Array
from ....models.factory.priors import InverseWishart, PowerPrior
from ....models.factory.system import System
from ...solvers.marginal import SERIOUS_MASS, Marginal
from ...solvers.patterns import precision_pattern
from ...solvers.pieces import Lift, mix

_SLICE_WIDTH = 4.0
_WIDEST_START = 1.5  # from the mode, in any coordinate; further down a ridge, warm-up would be spent climbing back


@dataclass
class State:
    points: Array  # (chains, coordinates)
    effects: list[Array]  # for each term, x = L w: (M, size, chains)
    flat: Array  # (coefficients, chains)


def slice_step(density: Callable[[Array], Array], points: Array, axis: int, rng: np.random.Generator) -> Array:
    """Update one coordinate of each row by slice sampling with shrinkage (Neal, 2003).

    A rejection alone decides the next trial, so several trials are laid out and evaluated at once.
    `density` maps (chains, trials, coordinates) to (chains, trials).
    """
    chains, here = len(points), points[:, axis]
    low = here - _SLICE_WIDTH * rng.random(chains)
    high, drop = low + _SLICE_WIDTH, rng.standard_exponential((chains, 1))
    result, waiting = points.copy(), np.ones(chains, dtype=bool)
    while waiting.any():
        trials = np.repeat(points[:, None], 8, axis=1)
        for k, position in enumerate(rng.random((7, chains)), 1):
            trial = trials[:, k, axis] = low + (high - low) * position
            low, high = np.where(trial < here, trial, low), np.where(trial < here, high, trial)
        values = density(trials)
        inside = (values[:, 1:] >= values[:, :1] - drop) | (trials[:, 1:, axis] == here[:, None])
        found = waiting & inside.any(axis=1)
        result[found] = trials[found, 1 + inside[found].argmax(axis=1)]
        waiting &= ~found
    return result


def inverse_wishart_root(df: float, scale: Array, rng: np.random.Generator) -> Array:
    """Cholesky factors of inverse Wishart draws, by Bartlett's decomposition."""
    chains, size, _ = scale.shape
    bartlett = np.tril(rng.standard_normal(scale.shape), -1)
    bartlett[:, range(size), range(size)] = np.sqrt(rng.chisquare(df - np.arange(size)[::-1], (chains, size)))
    return np.linalg.cholesky(scale) @ np.linalg.inv(bartlett)


class GibbsKernel:
    def __init__(self, system: System, interweave: bool = True) -> None:
        self.marginal = Marginal(system.merged())
        self.system, self.space, self.interweave = self.marginal.system, self.marginal.space, interweave
        groups = self.system.groups
        self.terms = [(index, term) for index, group in enumerate(groups) for term in group.terms]
        self.observed = [Lift(groups[index].observed, term) for index, term in self.terms]
        self.outputs = [Lift(groups[index].outputs, term) for index, term in self.terms]
        self.precisions = [None if term.white else precision_pattern(term.factors) for _, term in self.terms]
        self.flat = self.system.flat.observed @ self.system.flat_basis
        self.exact = bool(self.system.noise.null.shape[0])

    def start(self, chains: int, rng: np.random.Generator) -> Array:
        """Starting points around each of the posterior's modes in turn, more dispersed than the posterior."""
        modes = [mode for mode in self.marginal.modes if mode.mass > SERIOUS_MASS]
        chosen = [modes[k % len(modes)] for k in rng.integers(len(modes)) + np.arange(chains)]
        reaches = np.array([np.minimum(2 * np.sqrt(np.diag(mode.covariance)), _WIDEST_START) for mode in chosen])
        return np.array([mode.point for mode in chosen]) + reaches * rng.uniform(-1, 1, reaches.shape)

    def sweep(self, points: Array, rng: np.random.Generator) -> State:
        first = 0 if self.interweave and self.exact else self.space.structure.start
        for axis in range(first, self.space.size):
            points = slice_step(self._marginal_density, points, axis, rng)
        state = self.draw_effects(points, rng)
        for index in self.space.slices:
            state = self.draw_tau(state, index, rng)
            if self.interweave and not self.exact:
                state = self.redraw_tau(state, index, rng)
        return state

    def _marginal_density(self, trials: Array) -> Array:
        return self.marginal.log_posterior(trials.reshape(-1, self.space.size)).reshape(trials.shape[:2])

    def draw_effects(self, points: Array, rng: np.random.Generator) -> State:
        parameters = self.space.unpack(points)
        draw = self.marginal.solver.draw(parameters, rng)
        effects = [mix(parameters.roots[index], w) for (index, _), w in zip(self.terms, draw.latent, strict=True)]
        return State(points, effects, draw.flat)

    def scatter(self, state: State, index: int) -> tuple[Array, int]:
        """S = X' U⁺ X for each chain, and the number of independent effects behind it."""
        total, count = 0.0, 0
        for (owner, term), x, precision in zip(self.terms, state.effects, self.precisions, strict=True):
            if owner != index:
                continue
            count += term.size
            if precision is None:
                total = total + np.einsum("mnc,knc->cmk", x, x)
            else:
                e = precision.entries
                weights = e.values[:, None] * precision.weights(self.space.unpack(state.points))[e.which]
                total = total + np.einsum("mec,kec->cmk", x[:, e.rows] * weights, x[:, e.columns])
        return np.asarray(total), count

    def draw_tau(self, state: State, index: int, rng: np.random.Generator) -> State:
        """tau given X, whose density is prior(tau) |tau|^(-r/2) exp(-tr(S tau^-1) / 2)."""
        group, own = self.system.groups[index], state.points[:, self.space.slices[index]]
        (scatter, count), size, prior = self.scatter(state, index), group.size, group.prior
        if isinstance(prior, InverseWishart):
            own = self.space.group_coordinates(
                index, inverse_wishart_root(prior.df + count, scatter + prior.matrix(size), rng)
            )
        elif isinstance(prior, PowerPrior) and count >= size and (df := self.degrees(count, size, prior)) >= size:
            for _ in range(1 if size == 1 else 3):
                trial = self.space.group_coordinates(index, inverse_wishart_root(df, scatter, rng))
                # |R| is the product of 1 - tanh^2 over the correlation coordinates.
                log_ratio = 2 * np.log(np.cosh(own[:, size:]) / np.cosh(trial[:, size:])).sum(axis=1)
                accepted = prior.exponents(size)[1] * log_ratio + rng.standard_exponential(len(own)) > 0
                own = np.where(accepted[:, None], trial, own)
        else:

            def likelihood(root: Array) -> Array:
                inverse = np.linalg.inv(root)
                logdet = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)
                return -count * logdet - (inverse @ scatter[:, None] * inverse).sum(axis=(2, 3)) / 2

            own = self._slice_group(index, own, likelihood, rng)
        return self._with_group(state, index, own)

    @staticmethod
    def degrees(count: int, size: int, prior: PowerPrior) -> float:
        return count - 2 * prior.exponents(size)[0] - size - 1

    def redraw_tau(self, state: State, index: int, rng: np.random.Generator) -> State:
        """tau = L L' given w = L^-1 X. The observations are linear in the entries of L."""
        size, own = self.system.groups[index].size, state.points[:, self.space.slices[index]]
        root, mine = (self.space.root(index, own), [k for k, (owner, _) in enumerate(self.terms) if owner == index])
        white = {k: mix(np.linalg.inv(root), state.effects[k]) for k in mine}
        rows, columns = np.tril_indices(size)
        unit = np.eye(size)[:, :, None, None]
        regressors = [
            sum(self.observed[k](unit[m] * white[k][j]) for k in mine) for m, j in zip(rows, columns, strict=True)
        ]
        fitted = self.flat @ state.flat + sum(lift(x) for lift, x in zip(self.observed, state.effects, strict=True))
        design = np.array([self.system.noise.whiten @ regressor for regressor in regressors])
        rest = self.system.noise.whiten @ (self.system.residual[:, None] - fitted)
        gram, score = np.einsum("inc,jnc->cij", design, design), np.einsum("inc,nc->ci", design, rest)

        def likelihood(trial: Array) -> Array:
            change = (trial - root[:, None])[:, :, rows, columns]
            return ((score[:, None] - change @ gram / 2) * change).sum(axis=2)

        own = self._slice_group(index, own, likelihood, rng)
        effects = [mix(self.space.root(index, own), white[k]) if k in white else x for k, x in enumerate(state.effects)]
        return self._with_group(replace(state, effects=effects), index, own)

    def _slice_group(
        self, index: int, own: Array, likelihood: Callable[[Array], Array], rng: np.random.Generator
    ) -> Array:
        for axis in range(own.shape[1]):
            own = slice_step(partial(self._group_density, index, likelihood), own, axis, rng)
        return own

    def _group_density(self, index: int, likelihood: Callable[[Array], Array], trials: Array) -> Array:
        flat = trials.reshape(-1, trials.shape[2])
        root = self.space.root(index, flat)
        prior = self.space.group_log_prior(index, flat).reshape(trials.shape[:2])
        return prior + likelihood(root.reshape(*trials.shape[:2], *root.shape[1:]))

    def _with_group(self, state: State, index: int, own: Array) -> State:
        points = state.points.copy()
        points[:, self.space.slices[index]] = own
        return replace(state, points=points)

    def outputs_of(self, state: State) -> Array:
        """(chains, outputs)."""
        coefficients = self.system.flat_basis @ (state.flat + self.system.flat_start[:, None])
        effects = sum(lift(x) for lift, x in zip(self.outputs, state.effects, strict=True))
        return (self.system.flat.outputs @ coefficients + effects).T + self.system.output_offset
