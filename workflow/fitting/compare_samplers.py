"""Run several samplers on one model, and set their answers and speeds side by side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.samplers.base import Samples
from ..estimators.samplers.diagnostics import standard_error
from ..keywords import grouped
from ..models.common.errors import InputError, names
from .recipe import Inputs, prepare
from .sampling import SAMPLERS, Sampling


def disagreement(first: Samples, second: Samples) -> np.ndarray:
    """Differences between two runs' posterior means, in Monte Carlo standard errors.

    Parameters are compared by their pooled ranks, because a standard deviation may have no finite variance.
    """
    from scipy.stats import rankdata

    shapes = [run.parameters.shape for run in (first, second)]
    pooled = np.vstack(
        [run.parameters.reshape(c * d, size) for run, (c, d, size) in zip((first, second), shapes, strict=True)]
    )
    ranks = np.split(rankdata(pooled, axis=0) if pooled.size else pooled, [shapes[0][0] * shapes[0][1]])
    varying = first.varying()
    a, b = (
        np.concatenate([r.reshape(s), run.outputs[:, :, varying]], axis=2)
        for r, s, run in zip(ranks, shapes, (first, second), strict=True)
    )
    return (a.mean(axis=(0, 1), dtype=float) - b.mean(axis=(0, 1), dtype=float)) / np.hypot(
        standard_error(a), standard_error(b)
    )


@grouped
def compare(
    model: Any,
    *tables: Any,
    samplers: Sequence[str] = ("collapsed", "gibbs", "nuts"),
    sampling: Sampling,
    inputs: Inputs,
) -> pd.DataFrame:
    """Run samplers side by side. It takes the model and its inputs as `fit` does.

    `rms_z` and `largest_z` measure each sampler's differences from the first, over all targets and
    parameters, in Monte Carlo standard errors. Agreement gives an rms near 1 and a largest below about 4.5.
    """
    if len(set(names(samplers))) < 2:
        raise InputError("Name at least two samplers to compare.")
    settings = {name: replace(sampling, seed=sampling.seed + k).settings(name) for k, name in enumerate(samplers)}
    built, rows, first = prepare(model, tables, inputs, settings[samplers[0]])[0], [], None
    for name, own in settings.items():
        samples = SAMPLERS[name](built, own)
        found = samples.judge(own.cores)
        z = np.array([np.nan]) if first is None else disagreement(first, samples)
        first = first or samples
        rows.append(
            {
                "sampler": name,
                "rms_z": np.sqrt(np.mean(z**2)),
                "largest_z": np.abs(z).max(),
                "r_hat": found.r_hat,
                "divergences": int(np.sum(samples.stats.get("diverging", 0))),
                "bulk_ess": found.bulk,
                "tail_ess": found.tail,
                "seconds": samples.seconds,
                "ess_per_second": found.bulk / samples.seconds,
            }
        )
    return pd.DataFrame(rows)
