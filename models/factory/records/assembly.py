"""Complete a model of records: the units' coefficients, variance and clusters, and the indicators as its targets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...common.arrays import Sparse, csr, diagonal, identity, indicators
from ...common.columns import header
from ...common.errors import InputError, listing, note
from ...structures.terms import Term
from ..model import Model
from ..priors import InverseWishart, PowerPrior, Prior
from ..system import Flat, Group, System
from ..targets import OverUnits, Target
from .prediction import Prediction
from .source import OF_POVERTY, Indicator, Records
from .summary import LinearMean, RecordSummary

UNIT, CLUSTER = "unit", "cluster"  # the effects' names


def with_records(model: Model, records: Records, requests: Sequence[Indicator], prior: Prior | None) -> Model:
    """`model` has the records' rows, which so far measure only their areas' component."""
    if model.transform:
        raise InputError("With Records, give the transform to Records, and not to the model.")
    if taken := {UNIT, CLUSTER} & {group.name for group in model.system.groups}:
        raise InputError(f"With Records, the effects {listing(sorted(taken))} are the records' own. Rename yours.")
    prediction = Prediction(records, model.domains, requests)
    prediction.component = model.targets[records.measures].outputs
    model = _with_units(model, records, prediction, prior or PowerPrior())
    single = records.scale.binary or bool((records.rows.sizes[records.rows.cells >= 0] == 1).any())
    summary = RecordSummary(
        records.column, records.scale, len(prediction.places), model.targets, records.keep_records, single
    )
    summary.units = prediction
    if prediction.linear and any(own.kind == "mean" for own in requests):
        summary.linear_mean = _linear_mean(prediction, len(model.system.output_offset))
    if records.cluster and prediction.drawn and prediction.cluster_numbers is None:
        note(
            f"The population has no column '{records.cluster}', so each of its units gets a cluster effect of its own. "
            "Where an area has few clusters, that makes its interval too narrow."
        )
    targets = {own.name: _target(own, model.targets[records.measures], prediction) for own in prediction.indicators}
    if len(targets) < len(requests):
        raise InputError("Each indicator needs a name of its own.")
    headers = model.headers | {records.column: header(records.table, records.column)}
    return model.evolve(targets=targets, records=summary, headers=headers)


def _with_units(model: Model, records: Records, prediction: Prediction, prior: Prior) -> Model:
    system, rows, part = model.system, records.rows, records.measures
    names = [f"{part}: {name}" for name in records.sample.design.names]
    new = [k for k, name in enumerate(names) if name != f"{part}: Intercept" or name not in model.coefficients]
    if repeated := {names[k] for k in new} & set(model.coefficients):
        raise InputError(f"{listing(sorted(repeated))} is both a Fixed effect and a covariate of the records.")
    cells = 0 if records.cluster is None else int(rows.cells.max()) + 1
    before, earlier = model.coefficient_outputs.start, len(model.coefficients)
    total = before + cells + earlier + len(new)
    prediction.clusters, prediction.coefficients = slice(before, before + cells), np.full(len(names), -1)
    prediction.coefficients[new] = total - len(new) + np.arange(len(new))

    def placed(outputs: np.ndarray) -> Sparse:
        return csr(indicators(outputs, total).T)

    moved = placed(np.concatenate([np.arange(before), before + cells + np.arange(earlier)]))
    own_rows = csr(indicators(np.flatnonzero(model.observations["source"] == records.column), len(system.y)).T)
    groups = [replace(group, outputs=tuple(csr(moved @ own) for own in group.outputs)) for group in system.groups]
    if cells:
        members = indicators(np.maximum(rows.cells, 0), cells, (rows.cells >= 0).astype(float))
        members.eliminate_zeros()
        sides = (csr(own_rows @ members),), (placed(before + np.arange(cells)),)
        words = f"independent, for each {records.cluster} in an area"
        groups.append(Group(CLUSTER, (part,), (Term.of(identity(cells)),), prior, *sides, words, own_prior=False))
    if rows.spare is not None:
        # A flat prior on the sd, times the likelihood of what the rows leave out, is this inverse Wishart.
        rest = InverseWishart(rows.spare[0] - 1, rows.spare[1])
        terms, unseen = (Term.of(diagonal(rows.sizes**-0.5)),), csr((total, len(rows.sizes)))
        words = "independent, for each record"
        groups.append(Group(UNIT, (part,), terms, rest, (own_rows,), (unseen,), words, spare=rows.spare))
    flat = Flat(
        (*system.flat.names, *(names[k] for k in new)),
        csr(sparse.hstack([system.flat.observed, own_rows @ csr(rows.design[:, new])])),
        csr(sparse.hstack([moved @ system.flat.outputs, placed(prediction.coefficients[new])])),
    )
    offsets = system.offset, moved @ system.output_offset
    return model.evolve(
        system=System(system.y, system.covariance, tuple(groups), flat, *offsets, system.likelihoods),
        coefficients=[*model.coefficients, *(names[k] for k in new)],
        formulas=[*model.formulas, f"each record's {part} ~ {records.covariates} (flat prior)"],
        measuring=None,
    )


def _linear_mean(prediction: Prediction, outputs: int) -> LinearMean | None:
    population, sample, sizes = prediction.population, prediction.sample, prediction.sizes
    if population is None or population.has_clusters:
        return None
    shares = prediction.includes_sample / sizes[prediction.places]
    summing = csr(indicators(prediction.places, len(sizes), shares).T)
    unsampled = 1 - summing.sum(axis=1)
    means = (population.totals / population.sizes[:, None])[prediction.in_population]
    design, own = means - summing @ sample.design.values, prediction.coefficients >= 0
    weights = indicators(np.arange(outputs)[prediction.component], outputs, unsampled)
    weights += csr(design[:, own]) @ indicators(prediction.coefficients[own], outputs)
    return LinearMean(summing @ sample.outcomes, csr(weights), np.maximum(unsampled, 0) / sizes)


def _target(indicator: Indicator, component: Target, prediction: Prediction) -> Target:
    scale, outcomes = prediction.scale, prediction.sample.outcomes
    lowest = 0.0 if outcomes.min() >= 0 else -np.inf
    limits = (-np.inf, np.inf) if indicator.kind == "own" else (lowest, 1.0 if scale.binary else np.inf)
    if indicator.kind in (*OF_POVERTY, "gini"):
        limits = (0.0, 1.0 if indicator.kind == "head_count" or lowest == 0 else np.inf)
    unknown = np.full((2, component.size), np.nan)
    over_units = OverUnits(indicator.kind, indicator.poverty_line, limits, prediction.sampled, *unknown)
    return Target(indicator.name, component.table, component.keys, component.dimension, over_units=over_units)
