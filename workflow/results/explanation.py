"""Why this number: split each posterior mean into its domain's own measurements and the rest."""

import numpy as np
import pandas as pd

from ..estimators.direct import own_rows
from ..estimators.from_draws.summaries import moments, slabs, spaced
from ..models.common.arrays import Array
from ..models.common.errors import InputError
from ..models.factory.transforms import Transform
from .draws import Draws
from .other_estimators import linear_target
from .posterior import Posterior, domains_of


def explain(fit: Posterior, name: str | None = None) -> pd.DataFrame:
    """Given the variance parameters the mean is linear in y. The weights are averaged over their draws."""
    model, target = fit.model, linear_target(fit, name, "The explanation")
    rows = own_rows(model)
    domain, source = np.nonzero(rows >= 0)
    if not len(domain):
        raise InputError("The explanation needs measurements that belong to single domains, and this model has none.")
    solver, points = fit.variance_draws.solver, fit.variance_draws.points
    count = int(np.clip(2e8 // (solver.cost + 1000 * len(model.system.y) + 1e6), 8, 200)) if points.size else 1
    parameters = fit.variance_draws.space.unpack(_stratified(points, count))
    weights = np.zeros(rows.shape)
    for k in range(parameters.batch):
        weights[domain, source] += (
            solver.weights(parameters[k : k + 1], target.start + domain, rows[domain, source]) / parameters.batch
        )
    mean = _mean_on_model_scale(fit.draws(target.name), model.transform)
    measured = np.where(rows >= 0, model.system.y[rows], np.nan)
    columns: dict[str, object] = {"mean": mean}
    for k, (label, info) in enumerate(model.sources.items()):
        if not info.aggregated:
            columns |= {
                f"value_{label}": measured[:, k],
                f"weight_{label}": weights[:, k],
                f"from_{label}": weights[:, k] * np.nan_to_num(measured[:, k]),
            }
    columns["from_other_domains"] = mean - np.nansum(weights * measured, axis=1)
    return domains_of(fit.model, target).frame(columns | ({"scale": model.transform.kind} if model.transform else {}))


def _stratified(points: np.ndarray, count: int) -> np.ndarray:
    """Some of the draws, shifted to have the mean of them all, which removes most of the subsampling error."""
    chosen = points[spaced(len(points), count)]
    return chosen - chosen.mean(axis=0) + points.mean(axis=0)


def _mean_on_model_scale(draws: Draws, transform: Transform) -> Array:
    if not transform:
        return draws.moments.mean
    with np.errstate(divide="ignore"):
        parts = slabs(draws.values.shape[1], len(draws.values))
        return np.concatenate([moments(transform.forward(draws.values[:, part]))[0] for part in parts])
