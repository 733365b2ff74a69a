"""The page that `compare` writes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..estimators.samplers.diagnostics import R_HAT, diagnose
from ..results.comparison import LARGEST_Z, Paths
from .assets import picture, templates
from .cells import table

HEADINGS = {
    "rms_z": "rms z",
    "largest_z": "max z",
    "bulk_ess": "bulk ESS",
    "tail_ess": "tail ESS",
    "ess_per_second": "ESS/s",
}
_MOST_POSTERIORS, _MOST_TRACES = 12, 3


def verdicts(scores: pd.DataFrame) -> list[tuple[str, bool]]:
    """Sentences, each with whether it is good news."""
    found = [
        (f"{row.sampler} has not converged (R-hat above {R_HAT}), so its z is unreliable. Raise --draws.", False)
        for row in scores[scores["r_hat"] > R_HAT].itertuples()
    ]
    if scores["largest_z"].max() < LARGEST_Z:
        return [*found, ("The samplers agree.", True)]
    return [*found, (f"The samplers DISAGREE: a difference exceeds {LARGEST_Z:g} standard errors.", False)]


def render_comparison(model: str, scores: pd.DataFrame, runs: Mapping[str, Paths]) -> str:
    from ..plots import comparison as plots

    names = [name for name in next(iter(runs.values())).chains if all(name in own.chains for own in runs.values())]
    sizes = [diagnose(np.dstack([own.chains[name] for name in names])).bulk for own in runs.values()]
    slowest = [names[k] for k in np.argsort(np.min(sizes, axis=0))]
    figures = {
        "speeds": plots.speeds(scores),
        "posteriors": plots.posteriors(runs, [name for name in names if name in slowest[:_MOST_POSTERIORS]]),
        **{
            name: getattr(plots, name)(runs, slowest[:_MOST_TRACES]) for name in ("traces", "ranks", "autocorrelations")
        },
    }
    shown = scores.assign(sampler=scores["sampler"].map(plots.NAMES), thinning=[own.thinning for own in runs.values()])
    return (
        templates()
        .get_template("comparison.html")
        .render(
            model=model,
            verdicts=verdicts(scores),
            scores=table(shown.rename(columns=HEADINGS)),
            pictures={name: picture(figure) for name, figure in figures.items()},
        )
    )
