"""From the sources' measurements to y, V and the likelihoods, on the model's scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Sparse, csr, diagonal
from ..common.columns import MissingColumn, origin, refuse_rows, role_advice
from ..common.errors import InputError, choose, listing, note
from .likelihoods.base import Likelihood
from .likelihoods.estimates import EstimateLikelihood
from .links import Links
from .sources import Measurements, SamplingCovariance
from .transforms import Transform
from .uncertainty import role_of

_BEYOND = 5.0  # standard errors outside a link's range, which no sampling error explains


def on_model_scale(
    measured: Sequence[Measurements], between: Sequence[SamplingCovariance], transform: Transform, links: Links
) -> tuple[Array, Sparse, tuple[Likelihood, ...]]:
    """Rows that have a likelihood get its stand-in."""
    if transform and links:
        raise InputError("A model of counts has a link, and so takes no transform.")
    values, slopes, likelihoods, start = [], [], [], 0
    for source in measured:
        scale = _check_transform(source, transform)
        link = links.of(source.measures, source.name)
        if link and not source.counted:
            _check_link(source, link)
            scale = scale if source.covariance.count_nonzero() else _check_transform(source, link)  # if it is exact
        own = source.values[source.seen]
        values.append(scale.forward(own))
        slopes.append(scale.slope(own))
        if likelihood := _likelihood(source, link, values[-1], slopes[-1]):
            _refuse_covariance(source, between)
            likelihoods.append(replace(likelihood, start=start))
        start += len(own)
    slope = diagonal(np.concatenate(slopes))
    covariance = csr(slope @ _sampling_covariance(measured, between) @ slope)
    return *with_stand_ins(np.concatenate(values), covariance, likelihoods), tuple(likelihoods)


def with_stand_ins(y: Array, covariance: Sparse, likelihoods: Sequence[Likelihood]) -> tuple[Array, Sparse]:
    if not likelihoods:
        return y, covariance
    y, variances = y.copy(), covariance.diagonal()
    for likelihood in likelihoods:
        y[likelihood.rows], variances[likelihood.rows] = likelihood.stand_in()
    return y, with_diagonal(covariance, variances)


def with_diagonal(covariance: Sparse, variances: Array) -> Sparse:
    return csr(covariance - diagonal(covariance.diagonal()) + diagonal(variances))


def _likelihood(source: Measurements, link: Transform | None, values: Array, slopes: Array) -> Likelihood | None:
    if source.likelihood is not None:
        return replace(source.likelihood, link=link or source.likelihood.link)
    if source.sizes is None and not (link and source.covariance.count_nonzero()):
        return None
    sizes, freedom = (None if own is None else own[source.seen] for own in (source.sizes, source.freedom))
    se = source.se[source.seen] * slopes
    return EstimateLikelihood(source.name, 0, link or Transform(), values, se, sizes, freedom)


def _check_transform(source: Measurements, transform: Transform) -> Transform:
    if transform and (source.aggregated or list(source.measures.values()) != [1]):
        raise InputError(
            f"transform={transform.kind} needs every source to measure one target directly, but "
            f"'{source.name}' measures {'an aggregate' if source.aggregated else listing(source.measures)}. An "
            "additive bias or an average does not stay so on another scale. Fit on the original scale."
        )
    refuse_rows(source.table, source.column, *transform.outside(source.values))
    return transform


def _check_link(source: Measurements, link: Transform) -> None:
    if source.aggregated or source.covariance.count_nonzero() > np.count_nonzero(source.covariance.diagonal()):
        raise InputError(
            f"Under a link each measurement is of one domain, with an independent error, but '{source.name}' has "
            f"{'aggregates' if source.aggregated else 'a covariance matrix'}. Fit on the original scale."
        )
    if source.sizes is None and source.covariance.count_nonzero():
        reason = "under a link, an exact value among others needs a source of its own. Leave out the row, or the link."
        refuse_rows(source.table, source.column, source.seen & (source.se == 0), reason)
    (low, high), reach = link.range, _BEYOND * np.fmax(source.se, np.nanmedian(source.se))
    percent = " If these are percentages, add --set percent=true." if high == 1 else ""
    reason = f"under link={link.kind} a true value lies between {low:g} and {high:g}, and this is far outside.{percent}"
    refuse_rows(source.table, source.column, (source.values < low - reach) | (source.values > high + reach), reason)


def _refuse_covariance(source: Measurements, between: Sequence[SamplingCovariance]) -> None:
    if any(source.name in (pair.first, pair.second) for pair in between):
        raise InputError(
            f"The errors of '{source.name}' cannot covary with another source's, since they are not normal with known "
            "variances. Leave out the SamplingCovariance."
        )


def _sampling_covariance(measured: Sequence[Measurements], between: Sequence[SamplingCovariance]) -> Sparse:
    sources = [source.name for source in measured]
    blocks: list[list[Any]] = [[m.covariance if m is n else None for n in measured] for m in measured]
    for pair in between:
        with pair.blamed():
            for name in (pair.first, pair.second):
                choose(name, sources, "source")
            i, j = sources.index(pair.first), sources.index(pair.second)
            if blocks[i][j] is not None:
                raise InputError(f"The covariance of '{pair.first}' with '{pair.second}' is given twice.")
            blocks[i][j] = pair.block(measured[i], measured[j])
            blocks[j][i] = blocks[i][j].T
    return sparse.block_array(blocks)


def check_sizes_given(measured: Sequence[Measurements]) -> None:
    """Under variances=estimated, a source with no sample sizes keeps its standard errors. One must have them."""
    known = [source for source in measured if source.sizes is None and not source.counted]
    roles = [role_of(source.column, "n") for source in known]
    if all(source.sizes is None for source in measured):
        lacking = [
            (source, role) for source, role in zip(known, roles, strict=True) if source.covariance.count_nonzero()
        ]
        if not lacking:
            raise InputError("variances=estimated needs a source with standard errors, some of them above zero.")
        table, role = lacking[0][0].table, lacking[0][1]
        wanted = listing((role for _, role in lacking), separator=" or ")
        message = f"variances=estimated needs the sample sizes, and {origin(table)} has no column {wanted}."
        raise MissingColumn(f"{message} {role_advice(role)}", str(origin(table)), role)
    for source, role in zip(known, roles, strict=True):
        why = f"has no column '{role}'" if source.covariance.count_nonzero() else "is exact"
        note(f"The source '{source.name}' {why}, so its standard errors are taken as known.")
