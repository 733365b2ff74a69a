"""What simulation studies and calibration share: seeds, failures, and writing the results."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.samplers.base import Settings, silent
from ..models.common.errors import note
from ..saving.folders import publish
from ..tables.writer import table_files
from .runner import Outcome


def replicate_stream(settings: Settings, index: int) -> tuple[np.random.Generator, Settings]:
    """A replicate's random numbers, and settings for its fit. They depend only on the seed and the index."""
    rng = np.random.default_rng([settings.seed, 4, index])
    return rng, replace(settings, seed=int(rng.integers(2**62)), cores=1)


def portable(settings: Settings) -> Settings:
    return replace(settings, cores=1, progress=silent)


def failures_table(outcomes: list[Outcome]) -> pd.DataFrame:
    failed = [(outcome.index, outcome.error) for outcome in outcomes if outcome.error]
    if failed:
        note(
            f"{len(failed)} of {len(outcomes)} replicates failed, and are listed in the failures. "
            f"The first said: {failed[0][1]}"
        )
    return pd.DataFrame(failed, columns=["replicate", "error"])


def save_results(
    folder: str | os.PathLike,
    run: str,
    tables: Mapping[str, pd.DataFrame],
    format: str,
    picture: str,
    plot: Callable[[], Any],
) -> list[Path]:
    files = table_files(tables, format)
    files[picture] = lambda path: plot().savefig(path, dpi=110)
    publish(Path(folder), files, f"{run}-{format}")
    return [Path(folder) / name for name in files]
