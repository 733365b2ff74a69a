"""What all samplers share: their settings, their result, and the budget for stored draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...models.common.arrays import Array
from ...models.common.errors import InputError
from ...models.factory.system import System
from ..from_draws.summaries import spaced
from .diagnostics import Diagnostics, diagnose

Progress = Callable[[str, int, int], None]  # stage, done, and total or 0 if that is not known

DEFAULT_DRAWS = 1000
LEAST_DRAWS = 200
STORED_BYTES = 1.4e9
MOST_MONITORED = 300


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

    def varying(self) -> Array:
        """Which outputs vary by more than rounding. Exact observations fix the others."""
        some = self.outputs[0, :10]
        return some.std(axis=0, dtype=float) > 1e-11 * np.abs(some).max()

    def diagnose(self, most: int = MOST_MONITORED) -> Diagnostics:
        """For all the parameters, then up to `most` evenly spaced outputs."""
        varying = np.flatnonzero(self.varying())
        return diagnose(
            np.concatenate([self.parameters, self.outputs[:, :, varying[spaced(len(varying), most)]]], axis=2)
        )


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
    most = int(STORED_BYTES // (per_draw * dtype.itemsize))
    if most < (settings.draws or LEAST_DRAWS):
        need = (settings.draws or LEAST_DRAWS) * per_draw * dtype.itemsize
        raise InputError(
            f"Storing {settings.chains} chains of {settings.draws or LEAST_DRAWS:,} draws of "
            f"{len(system.output_offset):,} values needs {need / 1e9:.1f} GB, and the limit is "
            f"{STORED_BYTES / 1e9:g} GB, which holds {most:,} draws a chain. Ask for fewer draws or chains, or "
            "fit the table in parts with --by."
        )
    return min(wanted, most), dtype
