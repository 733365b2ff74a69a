"""What all samplers share: their settings, their result, and the budget for stored draws."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from ...models.factory.system import System
from ..from_draws.summaries import ROUNDING
from ..solvers.marginal import SERIOUS_MASS, Marginal
from .diagnostics import Diagnostics, diagnose

Progress = Callable[[str, int, int], None]  # stage, done, and total or 0 if that is not known

DEFAULT_DRAWS = 1000
LEAST_DRAWS = 200
STORED_BYTES = 1.4e9
_WIDEST_START = 1.5  # from the mode, in any coordinate; further down a ridge, warm-up would be spent climbing back


def silent(stage: str, done: int, total: int) -> None:
    """A progress callback that shows nothing."""


@dataclass
class Settings:
    """With no `draws`, a sampler runs until it has converged or reached its cap."""

    seed: int
    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int = 1
    progress: Progress = silent


@dataclass
class Samples:
    parameters: Array  # (chains, draws, parameters): standard deviations, correlations, structure parameters
    outputs: Array  # (chains, draws, outputs)
    seconds: float  # of warm-up and sampling, without compilation
    stats: dict[str, Array] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    added: dict[str, Array] = field(default_factory=dict)  # further parameters, scales and an extension's variables

    def varying(self) -> Array:
        return varies(self.outputs)

    def converged(self, cores: int = 1) -> bool:
        """The parameters are judged first, since they are few and usually the slowest."""
        return diagnose(self.parameters).meet() and self.judge(cores).converged

    def judge(self, cores: int = 1) -> "Judgement":
        added = (own.reshape(*own.shape[:2], -1) for own in self.added.values())
        return judge(self.parameters, [self.outputs, *added], cores)


def varies(draws: Array) -> Array:
    """Which variables vary by more than rounding. Exact observations fix the others."""
    some = draws[:, :: max(draws.shape[1] // 4, 1)].reshape(-1, draws.shape[2])
    sizes = np.abs(some).max(axis=0)
    return some.std(axis=0, dtype=float) > ROUNDING * np.maximum(sizes, np.median(sizes))


@dataclass
class Judgement:
    """The worst figures over every parameter and estimate."""

    r_hat: float
    bulk: float
    tail: float
    converged: bool


def judge(parameters: Array, estimates: Iterable[Array], cores: int = 1) -> Judgement:
    """The parameters must meet the limits. Among many estimates with few draws, some miss them by chance, and may."""
    parts = []
    for draws in estimates:
        parts.append(diagnose(draws, cores))
        parts[-1].bulk[~varies(draws)] = np.nan
    few, many = diagnose(parameters), Diagnostics.join(parts)
    converged = few.meet() and (many.meet() or many.within_chance(*parameters.shape[:2]))
    return Judgement(*Diagnostics.join([few, many]).worst(), converged)


def storage(system: System, settings: Settings) -> tuple[int, Any]:
    """How many draws of each chain to keep, and in what precision.

    A large table is stored in single precision where that is far finer than its standard errors,
    and then with fewer draws. Past that, the request is refused before any work is done.
    """
    wanted, per_draw = settings.draws or DEFAULT_DRAWS, settings.chains * len(system.output_offset)
    if wanted * per_draw * 8 <= STORED_BYTES:
        return wanted, np.float64
    coarse = np.sqrt(system.covariance.diagonal().min()) > 1e-5 * np.abs(system.y).max()
    dtype = np.dtype(np.float32 if coarse else np.float64)
    return min(wanted, affordable_draws(len(system.output_offset), settings, dtype.itemsize)), dtype


def affordable_draws(values: int, settings: Settings, itemsize: int = 4) -> int:
    """How many draws of so many values a chain can keep. Too few are refused."""
    per_draw, least = settings.chains * max(values, 1) * itemsize, settings.draws or LEAST_DRAWS
    most = int(STORED_BYTES // per_draw)
    if most < least:
        raise InputError(
            f"Storing {settings.chains} chains of {least:,} draws of {values:,} values or more needs "
            f"{least * per_draw / 1e9:.1f} GB, and the limit is {STORED_BYTES / 1e9:g} GB, which holds {most:,} "
            "draws a chain. Ask for fewer draws or chains, or fit the table in parts with --by."
        )
    return most


def starting_points(marginal: Marginal, chains: int, rng: np.random.Generator) -> Array:
    """Starting points around each of the posterior's modes in turn, more dispersed than the posterior."""
    modes = [mode for mode in marginal.modes if mode.mass > SERIOUS_MASS]
    chosen = [modes[k % len(modes)] for k in rng.integers(len(modes)) + np.arange(chains)]
    reaches = np.array([np.minimum(2 * np.sqrt(np.diag(mode.covariance)), _WIDEST_START) for mode in chosen])
    return np.array([mode.point for mode in chosen]) + reaches * rng.uniform(-1, 1, reaches.shape)
