"""Compare samplers on one model, and models on one set of data."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .estimators.diagnostics import standard_error
from .estimators.samplers.base import Progress, Samples
from .fitting import DEFAULT_SEED, SAMPLERS, make_settings, prepare
from .models.errors import InputError, names, note
from .result import Fit, load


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


def compare(
    model: Any,
    *tables: Any,
    samplers: Sequence[str] = ("collapsed", "gibbs", "nuts"),
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: int = DEFAULT_SEED,
    progress: Progress | None = None,
    **inputs: Any,
) -> pd.DataFrame:
    """Run samplers side by side. It takes the model and its inputs as `fit` does.

    `rms_z` and `largest_z` measure each sampler's differences from the first, over all targets and
    parameters, in Monte Carlo standard errors. Agreement gives an rms near 1 and a largest below about 4.5.
    """
    if len(set(names(samplers))) < 2:
        raise InputError("Name at least two samplers to compare.")
    settings = {
        name: make_settings(name, draws, tune, chains, cores, seed + k, progress) for k, name in enumerate(samplers)
    }
    built, rows, first = prepare(model, tables, **inputs)[0], [], None
    for name, own in settings.items():
        samples = SAMPLERS[name](built, own)
        r_hat, bulk, tail = samples.diagnose(5000).worst()
        z = np.array([np.nan]) if first is None else disagreement(first, samples)
        first = first or samples
        rows.append(
            {
                "sampler": name,
                "rms_z": np.sqrt(np.mean(z**2)),
                "largest_z": np.abs(z).max(),
                "r_hat": r_hat,
                "divergences": int(np.sum(samples.stats.get("diverging", 0))),
                "bulk_ess": bulk,
                "tail_ess": tail,
                "seconds": samples.seconds,
                "ess_per_second": bulk / samples.seconds,
            }
        )
    return pd.DataFrame(rows)


def rank_models(fits: Mapping[str, Fit] | Sequence[str | os.PathLike]) -> pd.DataFrame:
    """Rank fits of the same data by their leave-one-out log density, best first.

    `fits` maps names to fits, or lists saved folders. A `difference` within about two `difference_se`
    of zero does not tell two models apart.
    """
    if len(fits) < 2:
        raise InputError("Give at least two fits to rank.")
    tables = {}
    for name in fits:
        fit = fits[name] if isinstance(fits, Mapping) else load(name)  # type: ignore[index]
        if not fit.converged:
            note(f"'{name}' has not converged, so its place is unreliable.")
        tables[str(name)] = fit.checks.residuals.set_index(["source", "label"]).sort_index()
    (first_name, first), *others = tables.items()
    for name, table in others:
        if not (table.index.equals(first.index) and np.allclose(table["value"], first["value"], rtol=1e-9, atol=0)):
            raise InputError(
                f"'{name}' and '{first_name}' were fitted to different measurements, so they cannot be ranked."
            )
    density = pd.DataFrame({name: table["log_density"] for name, table in tables.items()}).dropna()
    if len(density) < len(first):
        note(f"{len(first) - len(density)} measurement(s) that some model cannot predict from the others are left out.")
    gaps, root = density.sub(density[density.sum().idxmax()], axis=0), np.sqrt(len(density))
    result = pd.DataFrame(
        {
            "elpd": density.sum(),
            "se": density.std() * root,
            "difference": gaps.sum(),
            "difference_se": gaps.std() * root,
            "unreliable_points": {name: int((table["pareto_k"] > 0.7).sum()) for name, table in tables.items()},
        }
    )
    return result.sort_values("elpd", ascending=False).rename_axis("fit").reset_index()
