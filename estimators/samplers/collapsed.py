"""The collapsed sampler: Metropolis-Hastings on the variance parameters alone, then X given each draw.

Warm-up fits an independence proposal by adaptive importance sampling. Such proposals do not depend
on the chain's state, so they are evaluated in large batches. Random-walk moves between them let a
chain enter and leave any region that the proposal covers badly. The kernel is fixed while the kept
draws are made, so the chain's stationary distribution is the exact posterior.
"""

import time

import numpy as np
from numba import njit

from ...models.arrays import Array
from ...models.model import Model
from ..diagnostics import LEAST_ESS, diagnose
from ..marginal import Marginal, threads
from ..solvers.lanes import WIDTH
from .base import DEFAULT_DRAWS, Samples, Settings, storage
from .proposal import Proposal

MOST_ATTEMPTS = 5
MOST_THINNING = 200
_MOST_ROUNDS = 12
_LONG_ROUND = 2000
_DEAR = 1e5  # multiplications for each evaluation
_MOST_POOLED = 6000


@njit(cache=True, nogil=True)
def _accept(current: Array, weights: Array, thresholds: Array, held: Array) -> None:
    """Run each chain along its proposals. `held` gets the one in hand after each step, or -1 for none yet."""
    for chain in range(len(current)):
        weight, index = current[chain], -1
        for step in range(weights.shape[1]):
            if weights[chain, step] + thresholds[chain, step] > weight:
                weight, index = weights[chain, step], step
            held[chain, step] = index


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _tempered(log_weights: Array, least: float) -> Array:
    """Importance weights, flattened just enough to have `least` effective points."""
    power = 1.0
    while _effective(weights := np.exp(power * (log_weights - log_weights.max()))) < least and power > 1e-6:
        power *= 0.7
    return weights / weights.sum()


class Chains:
    """All the chains, which share a proposal and move in step."""

    def __init__(self, marginal: Marginal, settings: Settings, rng: np.random.Generator) -> None:
        self.marginal, self.settings, self.rng = marginal, settings, rng
        self.evaluations, self.acceptance = 0, 0.0
        self.proposal = Proposal.around(*marginal.mode())
        self.pool: list[tuple[Array, Array]] = []

    def _propose(self, count: int) -> tuple[Array, Array, Array]:
        """Points, their log posterior, and their log importance weights."""
        points = self.proposal.sample(count, self.rng)
        density = self.marginal.log_posterior(points)
        self.evaluations += count
        return points, density, density - self.proposal.log_density(points)

    def _learn(self, points: Array, log_weights: Array) -> None:
        weights = _tempered(log_weights, 4 * points.shape[1] + 8)
        lifted = weights * np.clip(weights * len(weights), 1, 10) ** 0.25  # chains stick where weights are high
        self.pool.append((points, lifted / lifted.sum() * _effective(weights)))

    def _refit(self) -> None:
        points, weights = (np.concatenate(part) for part in zip(*self.pool[-3:], strict=True))
        # Dropping light points at random, and raising the survivors' weights, keeps the fit cheap and unbiased.
        floor = max(0.3 * weights.mean(), weights.sum() / _MOST_POOLED)
        kept = self.rng.random(len(weights)) * floor < weights
        self.proposal = Proposal.fit(points[kept], np.maximum(weights[kept], floor), self.rng)

    def _adapt(self, count: int) -> tuple[Array, Array, Array]:
        """One round of importance sampling, after which the proposal is fitted again."""
        points, density, log_weights = self._propose(count)
        self._learn(points, log_weights)
        self._refit()
        # An independence sampler accepts E min(w, w') / E w of its proposals.
        weights = np.sort(np.exp(log_weights - log_weights.max()))[::-1]
        self.acceptance = float(weights @ (2 * np.arange(count) + 1) / (count * weights.sum()))
        return points, density, log_weights

    def warm_up(self, draws: int) -> None:
        """Adapt until the proposal stops improving, then start each chain from its own point."""
        size = self.marginal.space.size
        count, best = WIDTH * -(-(self.settings.tune or 200 + 100 * size) // WIDTH), 0.0
        for round_ in range(_MOST_ROUNDS):
            self.settings.progress("Warming up", round_, _MOST_ROUNDS)
            points, density, log_weights = self._adapt(count)
            efficiency = _effective(np.exp(log_weights - log_weights.max())) / count
            if round_ and (efficiency > 0.5 or (round_ >= 3 and 0.15 < efficiency < 1.1 * best)):
                break
            best = max(best, efficiency)
            count += WIDTH * (count // 48) if round_ and efficiency < 0.15 else 0
        # A full-length run would reach far ridges that small rounds miss, and stick there. Where
        # repeating the run would be dear, look for them first.
        dear = draws >= DEFAULT_DRAWS and self.marginal.solver.cost > _DEAR
        for _ in range(2 if dear and self.acceptance < 0.7 else 0):
            count = max(count, _LONG_ROUND)
            points, density, log_weights = self._adapt(count)
        start = self.rng.choice(count, self.settings.chains, p=_tempered(log_weights, count / 4))
        self.points, self.density = points[start], density[start]
        self.spread = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=_tempered(log_weights, 4 * size + 8))))

    def _walk(self) -> None:
        """A symmetric move: along the posterior's shape, or a heavy-tailed jump in one coordinate."""
        chains, size = self.points.shape
        move = self.rng.standard_normal((chains, size)) @ self.spread.T * 2 / np.sqrt(size)
        if self.rng.random() < 0.5:
            axis = np.eye(size)[self.rng.integers(size, size=chains)] * np.linalg.norm(self.spread, axis=1)
            move = axis * 2 * self.rng.standard_t(2, (chains, 1))
        density = self.marginal.log_posterior(self.points + move)
        accepted = density + self.rng.standard_exponential(chains) > self.density
        self.points = self.points + move * accepted[:, None]
        self.density = np.where(accepted, density, self.density)

    def run(self, draws: int, thin: int, walks: int) -> Array:
        """Keep every `thin`th state, with `walks` random-walk moves after each stretch of proposals."""
        chains, size = self.points.shape
        stretch = int(np.clip(max(8 * self.marginal.step, 256) // (chains * thin), 1, max(draws // 6, 8)))
        kept: list[Array] = []
        seen: list[tuple[Array, Array]] = []
        for done in range(0, draws, stretch):
            self.settings.progress("Sampling variances", done, draws)
            steps = min(stretch, draws - done) * thin
            points, density, log_weights = self._propose(chains * steps)
            if len(seen) * chains * steps < 100_000:
                seen.append((points, log_weights))
            current, held = (self.density - self.proposal.log_density(self.points), np.empty((chains, steps), np.int64))
            _accept(current, log_weights.reshape(chains, steps), self.rng.standard_exponential(held.shape), held)
            held = held[:, thin - 1 :: thin]
            index = np.where(held < 0, np.arange(chains)[:, None], chains + np.arange(chains)[:, None] * steps + held)
            kept.append(np.vstack([self.points, points])[index])
            self.points, self.density = kept[-1][:, -1], np.append(self.density, density)[index[:, -1]]
            for _ in range(walks):
                self._walk()
        self._learn(*(np.concatenate(part) for part in zip(*seen, strict=True)))
        return np.concatenate(kept, axis=1).reshape(chains, draws, size)

    def sample(self, draws: int) -> tuple[Array, int]:
        """The kept points and their thinning. A run that has not converged becomes further warm-up."""
        self.warm_up(draws)
        thin = int(np.clip(np.ceil(1.4 * (2 / self.acceptance - 1)), 2, MOST_THINNING // 4))
        for attempt in range(1 if self.settings.draws else MOST_ATTEMPTS):
            if attempt:
                self._refit()
                thin = min(2 * thin, MOST_THINNING)
            self.run(8, thin, 0)
            self.pool.pop()
            points = self.run(draws, thin, 4**attempt if attempt < 3 else 32)
            if self.settings.draws or self._converged(points):
                break
        return points, thin

    def _converged(self, points: Array) -> bool:
        """With a margin, so that the targets, which follow these parameters, pass as well."""
        natural = self.marginal.space.natural(points.reshape(-1, points.shape[2])).reshape(points.shape)
        r_hat, bulk, tail = diagnose(natural).worst()
        draws = points.shape[0] * points.shape[1]
        return r_hat <= 1.007 and min(bulk, tail) >= max(min(1.25 * LEAST_ESS, 0.7 * draws), 0.25 * draws)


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
    draws, dtype = storage(model.system, settings)
    began, rng = time.perf_counter(), np.random.Generator(np.random.SFC64(settings.seed))
    with threads(settings.cores) as mapper:
        marginal = Marginal(model.system, mapper)
        details: dict[str, object] = {"solver": marginal.solver.name}
        points = np.empty((settings.chains * draws, 0))
        if marginal.space.size:
            chains = Chains(marginal, settings, rng)
            kept, thin = chains.sample(draws)
            points = kept.reshape(-1, marginal.space.size)
            details |= {"thinning": thin, "acceptance": round(chains.acceptance, 3), "evaluations": chains.evaluations}
        outputs = draw_outputs(marginal, points, dtype, settings, rng)
    parameters = marginal.space.natural(points).reshape(settings.chains, draws, marginal.space.size)
    return Samples(parameters, outputs.reshape(settings.chains, draws, -1), time.perf_counter() - began, {}, details)
