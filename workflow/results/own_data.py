"""What a domain's own measurements say about a target, with no model."""

from dataclasses import replace

import numpy as np

from ..estimators import direct
from ..estimators.from_draws.summaries import natural_range
from ..models.common.arrays import Array, csr, diagonal
from ..models.factory.measuring import with_diagonal
from ..models.factory.model import Model
from ..models.factory.records.source import ADJUSTED
from ..models.factory.system import System
from ..models.factory.targets import Target


def direct_estimates(model: Model, target: Target, corrected: bool = True) -> tuple[Array, Array]:
    """Estimates from each domain's own measurements, and their standard errors, on the original scale."""
    if model.records is not None:
        return _from_records(model, target, corrected)
    linear, values = linearised(model, target, corrected)
    se = linear.evaluate(_as_published(model.system))[1]
    # A count of zero is not exact, whatever the usual formula says.
    return values, np.where(
        se == 0, np.nan, se
    ) if model.system.linked and model.system.covariance.diagonal().all() else se


def _from_records(model: Model, target: Target, corrected: bool) -> tuple[Array, Array]:
    """An adjusted mean has no direct estimate, and its uncorrected one is the plain mean."""
    if (own := target.over_units) is not None:
        lacking = np.nan if corrected and own.kind == ADJUSTED else 0.0
        return own.direct + lacking, own.direct_se + lacking
    assert target.parent is not None and target.weights is not None
    values, se = _from_records(model, model.targets[target.parent], corrected)
    return target.weights @ values, np.sqrt(target.weights.power(2) @ se**2)


def _as_published(system: System) -> System:
    """With each stand-in replaced by its row's own estimate, on the data's scale if it has a link."""
    if not system.likelihoods:
        return system
    y, variances = system.y.copy(), system.covariance.diagonal()
    for own in system.likelihoods:
        y[own.rows], se = own.direct()
        variances[own.rows] = se**2
    return replace(system, y=y, covariance=with_diagonal(system.covariance, variances))


def _under_links(model: Model, target: Target, linear: direct.Linear) -> tuple[direct.Linear, Array]:
    """A rate that one row measures is that row's. Any other is combined on the link's scale, which has no zero."""
    published, scale = _as_published(model.system).y, model.scale(target)
    y, slopes, linked = published.copy(), np.ones(len(published)), np.zeros(len(published))
    with np.errstate(all="ignore"):
        for own in model.system.linked:
            inside = np.where(own.link.outside(published[own.rows])[0], np.nan, published[own.rows])
            y[own.rows], slopes[own.rows], linked[own.rows] = own.link.forward(inside), own.link.slope(inside), 1
        single = (np.diff(linear.matrix.indptr) == 1) & np.isclose(linear.matrix @ linked, 1) & bool(scale)
        values = np.where(single, linear.matrix @ published, scale.back(linear.matrix @ y))
        available = linear.available & np.isfinite(values)
        outer = np.where(available & ~single, 1 / scale.slope(values), 0)
    matrix = diagonal(single & available) @ linear.matrix + diagonal(outer) @ linear.matrix @ diagonal(
        np.nan_to_num(slopes)
    )
    return direct.Linear(csr(matrix), available), np.where(available, values, np.nan)


def linearised(model: Model, target: Target, corrected: bool = True) -> tuple[direct.Linear, Array]:
    """How the direct estimates move with y, to first order, and their values."""
    if target.parent is not None and target.weights is not None:
        parent, values = linearised(model, model.targets[target.parent], corrected)
        available = abs(target.weights) @ ~parent.available == 0
        return direct.Linear(csr(target.weights @ parent.matrix), available), np.where(
            available, target.weights @ np.nan_to_num(values), np.nan
        )
    if not (target.linear and target.measures):
        return direct.Linear(csr((target.size, len(model.system.y))), np.zeros(target.size, bool)), np.full(
            target.size, np.nan
        )
    linear = (direct.direct if corrected else direct.uncorrected)(model, target)
    if model.system.linked or target.link:
        return _under_links(model, target, linear)
    values = model.transform.back(linear.evaluate(model.system)[0])
    slope = diagonal(np.nan_to_num(1 / model.transform.slope(values)))
    return direct.Linear(csr(slope @ linear.matrix), linear.available), values


def predicted(model: Model, target: Target) -> Array:
    """Whether no measurement of its own domain bears on a value; for an aggregate, whether that holds of any part."""
    if target.parent is not None and target.weights is not None:
        return abs(target.weights) @ predicted(model, model.targets[target.parent]) > 0
    if target.over_units is not None:
        return target.over_units.sampled == 0
    if not target.linear:
        return np.ones(target.size, dtype=bool)
    if not target.measures:
        return _has_unseen_effect(model.system)[target.outputs]
    wanted = {component for component, weight in target.measures.items() if weight}
    bearing = [any(source.measures.get(component) for component in wanted) for source in model.sources.values()]
    return np.count_nonzero(direct.own_rows(model)[:, bearing] >= 0, axis=1) == 0


def _has_unseen_effect(system: System) -> Array:
    """For a model made of matrices, which has no domains: the outputs with an effect that is in no observation."""
    found = np.zeros(len(system.output_offset), dtype=bool)
    for group in system.groups:
        for observed, outputs in zip(group.observed, group.outputs, strict=True):
            found |= abs(outputs) @ (abs(observed).sum(axis=0) == 0) > 0
    return found


def possible_range(model: Model, target: Target) -> tuple[float, float] | None:
    """The transform's range, or else the one that the measurements keep to. None if there are none."""
    if target.over_units is not None:
        return target.over_units.limits
    if model.scale(target) and target.parent is None and not (target.link and target.noise is not None):
        return model.scale(target).range
    for corrected in (True, False):
        values = direct_estimates(model, target, corrected)[0]
        if np.isfinite(values).any():
            return natural_range(np.nanmin(values), np.nanmax(values))
    return None
