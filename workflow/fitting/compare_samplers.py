"""Run several samplers on one model, and set their answers and speeds side by side."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.samplers.base import Samples, silent
from ..estimators.samplers.diagnostics import standard_error
from ..keywords import grouped
from ..models.common.errors import InputError, collect_notes, names, note
from ..report.comparison import render_comparison
from ..results.comparison import Paths
from ..saving.folders import check_folder, publish_beside
from ..tables.writer import table_files
from .recipe import Inputs, prepare
from .sampling import SAMPLERS, Sampling

USUAL = ("collapsed", "gibbs", "nuts")
EVERY = (*USUAL, "gibbs-plain")
FILES = ("compare.html", "compare.csv")
_REHEARSAL = 10  # draws


def disagreement(first: Samples, second: Samples) -> np.ndarray:
    """Differences between two runs' posterior means, in Monte Carlo standard errors.

    Parameters are compared by their pooled ranks, because a standard deviation may have no finite variance.
    """
    from scipy.stats import rankdata

    further = [name for name, own in first.added.items() if own.ndim == 2]
    both = [np.dstack([run.parameters, *(run.added[name] for name in further)]) for run in (first, second)]
    shapes = [own.shape for own in both]
    pooled = np.vstack([own.reshape(c * d, size) for own, (c, d, size) in zip(both, shapes, strict=True)])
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
    samplers: Sequence[str] = USUAL,
    out: str | os.PathLike | None = None,
    sampling: Sampling,
    inputs: Inputs,
) -> pd.DataFrame:
    """Run samplers side by side. It takes the model and its inputs as `fit` does.

    `rms_z` and `largest_z` measure each sampler's differences from the first, over all targets and
    parameters, in Monte Carlo standard errors. Agreement gives an rms near 1 and a largest below about 4.5.
    With `out` the table and a page of plots are written there, and the usual samplers are joined by plain Gibbs.
    """
    usual, samplers = samplers is USUAL, EVERY if out is not None and samplers is USUAL else samplers
    if len(set(names(samplers))) < 2:
        raise InputError("Name at least two samplers to compare.")
    if out is not None:
        check_folder(Path(out), FILES)
    settings = {name: replace(sampling, seed=sampling.seed + k).settings(name) for k, name in enumerate(samplers)}
    built, described, _ = prepare(model, tables, inputs, settings[samplers[0]])
    built = built.of_effects()
    if built.needs_pymc:
        raise InputError("Part of this model is written in PyMC, so NUTS alone can sample it. There is no comparison.")
    if usual and built.system.linked:
        note(
            f"The Gibbs samplers are left out: with {' and '.join(built.departures)} the conditionals are not standard."
        )
        settings = {name: own for name, own in settings.items() if not name.startswith("gibbs")}
    rows, first, paths = [], None, {}
    for name, own in settings.items():
        if name != "nuts":  # load the compiled code, so that every sampler's time is without compilation
            with collect_notes():
                SAMPLERS[name](built, replace(own, draws=_REHEARSAL, tune=_REHEARSAL * 5, progress=silent))
        samples = SAMPLERS[name](built, own)
        rows.append({"sampler": name, **_scores(samples, first, own.cores)})
        paths[name], first = Paths.of(built, samples), first or samples
    table = pd.DataFrame(rows)
    if out is not None:
        page = render_comparison(described["model"], table, paths)
        files = table_files({"compare": table}, "csv") | {FILES[0]: lambda path: path.write_text(page, "utf-8")}
        publish_beside(Path(out), files)
    return table


def _scores(samples: Samples, first: Samples | None, cores: int) -> dict[str, float]:
    found = samples.judge(cores)
    z = np.array([np.nan]) if first is None else disagreement(first, samples)
    return {
        "rms_z": np.sqrt(np.mean(z**2)),
        "largest_z": np.abs(z).max(),
        "r_hat": found.r_hat,
        "divergences": int(np.sum(samples.stats.get("diverging", 0))),
        "bulk_ess": found.bulk,
        "tail_ess": found.tail,
        "seconds": samples.seconds,
        "ess_per_second": found.bulk / samples.seconds,
    }
