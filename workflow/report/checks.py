"""What the statistician's sections hold: model checks, the sampler's diagnostics, and the model's parameters."""

from typing import Any

import numpy as np
import pandas as pd

from ..results.findings.misfit import ALARM_RATE
from ..results.findings.records import RecordChecks
from ..results.model_checks import OUTLIER_RATE
from ..results.results import Results
from . import charts
from .assets import picture
from .cells import table

_MOST_SCALES = 10
_MOST_COEFFICIENTS = 200
_RESIDUALS_SHOWN = (5, 50)  # the fewest and the most
_UNRELIABLE = 0.7  # Pareto k


def model_checks(fit: Results) -> dict[str, Any]:
    from .. import plots

    checks = fit.checks
    if isinstance(checks, RecordChecks):
        found = checks.tables
        largest = found["areas"].sort_values("residual", key=abs, ascending=False).head(_RESIDUALS_SHOWN[0])
        shown = {name: table(own) for name, own in (found | {"areas": largest}).items() if name != "records"}
        shown |= {name: table(found[name], mixed_units=True) for name in ("agreement", "covariates")}
        return {"held_out": None, "tables": shown, "charts": charts.record_residuals(found)}
    return {
        "rates": {"outlier": OUTLIER_RATE, "alarm": ALARM_RATE},
        "held_out": _held_out(checks.predictions) if checks.holds_out else None,
        "replicates": picture(plots.predictive(fit)),
        "predictive": table(checks.predictive),
        "moran": table(checks.moran),
        "sensitivity": table(checks.sensitivity),
    }


def _held_out(residuals: pd.DataFrame) -> dict[str, Any]:
    largest = residuals.dropna(subset="residual").sort_values("residual", key=abs, ascending=False)
    largest = largest.head(int(np.clip(largest["outlier"].sum(), *_RESIDUALS_SHOWN)))
    columns = ["label", "source", "value", "expected", "residual"]
    return {
        "largest": table(largest[[*columns, "outlier"]]),
        "outliers": table(largest.loc[largest["outlier"], columns]) | {"total": int(residuals["outlier"].sum())},
        "charts": charts.residuals(residuals),
        "unchecked": int(residuals["residual"].isna().sum()),
        "unreliable": int((residuals["pareto_k"] > _UNRELIABLE).sum()),
    }


def sampler(fit: Results) -> dict[str, Any]:
    from arviz_stats import summary

    from .. import plots
    from ..plots.sampler import MOST_PANELS, monitored, thinning

    diagnostics = summary(monitored(fit), kind="diagnostics", round_to="none").rename_axis("parameter").reset_index()
    wanted = {"trace": True, "ess": True, "energy": "energy" in fit.stats}
    pictures = {name: picture(getattr(plots, name)(fit)) for name, needed in wanted.items() if needed}
    # ArviZ simulates the limits of its rank plot, which takes longer than the fit.
    thinned = monitored(fit)["posterior"].isel(draw=slice(None, None, thinning(fit)))
    several = list(thinned.data_vars)[: MOST_PANELS * (len(fit.parameters) > 1)]
    ranks = [charts.chain_ranks(str(name), thinned[name].values) for name in several]
    return {"diagnostics": table(diagnostics), "pictures": pictures, "ranks": ranks}


def parameters(fit: Results) -> dict[str, Any]:
    return {
        "components": table(_stable(fit.components)),
        "coefficients": table(_stable(fit.coefficients).head(_MOST_COEFFICIENTS), mixed_units=True),
        "scales": table(_largest_scales(fit)),
    }


def _stable(summary: pd.DataFrame) -> pd.DataFrame:
    """A table of parameters, without diagnostics, and with no mean or sd where they are unstable."""
    if "unstable" in summary:
        summary.loc[summary["unstable"], ["mean", "sd"]] = np.nan
    return summary.drop(columns=["ess", "r_hat", "unstable"], errors="ignore")


def _largest_scales(fit: Results) -> pd.DataFrame:
    rows, scales = [], fit.scales
    for index, tails in fit.model.system.tailed.items():
        own = scales[scales["effect"] == fit.model.system.groups[index].name]
        rows.append(own[["effect", "scale", "lower", "upper"]].assign(level=np.array(tails.labels)[tails.levels]))
    columns = ["effect", "level", "scale", "lower", "upper"]
    return pd.concat(rows).drop_duplicates().nlargest(_MOST_SCALES, "scale")[columns] if rows else pd.DataFrame()
