"""From tables, sources and effects to a model's matrices.

A cell is one component in one domain. The cells run component by component.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Array, Sparse, csr, identity
from ..common.columns import as_text, labels, origin, plain_table
from ..common.errors import InputError, choose, listing, names
from ..common.keys import check_spelling, natural_order, row_labels, unique_labels
from ..common.parts import coefficients, expect
from ..common.periods import column_periods
from ..structures.base import Structure
from ..structures.maps import OnGraph
from .counts import Counts
from .effects import Effect, Fixed
from .links import Links
from .measuring import check_sizes_given, on_model_scale
from .model import Model, SourceInfo
from .priors import PowerPrior, Prior
from .records.assembly import with_records
from .records.source import Indicator, Records
from .sources import Measurements, SamplingCovariance, Source
from .system import Flat, Group, System, normal_coefficients
from .tails import Tails
from .targets import Aggregate, Change, Combination, Measured, Target, future_errors
from .transforms import Transform

TargetRequest = Combination | Aggregate | Change | Measured | Indicator
_TOO_LITTLE = "A model needs at least one domain, component, effect and source."


@dataclass
class Scales:
    """How the measurements relate to the components."""

    transform: Transform
    link: Transform
    per: float | None
    estimated_variances: bool


@dataclass
class _Regression:
    """All the fixed effects: their design over the cells, and each coefficient's prior (sd infinite if flat)."""

    design: Sparse
    means: Array
    sds: Array
    coefficients: list[str]
    formulas: list[str]


class Assembly:
    """The domains in order of label or period, over which sources, effects and targets become rows and columns."""

    def __init__(
        self,
        domains: pd.DataFrame,
        keys: str | Sequence[str] | None,
        components: str | Sequence[str],
        within: str | Sequence[str],
        scales: Scales,
        time_columns: Sequence[str],
    ) -> None:
        self.keys = list(domains.columns) if keys is None else names(keys)
        self.components, self.within, self.scales = names(components), names(within), scales
        self.transform = scales.transform
        if domains.empty or not self.components:
            raise InputError(_TOO_LITTLE)
        for key in self.keys:
            check_spelling(domains, key)
        unique_labels(domains, self.keys)
        found = {key: column_periods(domains, key) for key in self.keys if key in time_columns}
        self.periods = {key: own.times for key, own in found.items() if own}
        ranks = {
            key: labels(domains, key).map(as_text).map(own).rank(method="dense") for key, own in self.periods.items()
        }
        ordered = domains.iloc[natural_order(row_labels(domains.assign(**ranks), self.keys).tolist())]
        self.table = ordered.assign(**{key: labels(ordered, key) for key in {*self.keys, *self.within}})
        self.domains = plain_table(self.table)

    def model(
        self,
        effects: Sequence[Fixed | Effect],
        sources: Sequence[Source | Counts | Records],
        covariances: Sequence[SamplingCovariance],
        requests: Sequence[TargetRequest],
        prior: Prior | None,
    ) -> Model:
        if not sources or not effects:
            raise InputError(_TOO_LITTLE)
        measured = [self._read(source) for source in sources]
        random = [effect for effect in effects if isinstance(effect, Effect)]
        _distinct(self.components, "component")
        _distinct([source.name for source in measured], "source")
        _distinct([effect.name for effect in random], "effect")
        _distinct([*self.components, *(request.name for request in requests)], "target")

        observations = pd.concat([_observations(source) for source in measured], ignore_index=True)
        observed = csr(sparse.vstack([self._on_cells(m.measures, m.weights[m.seen]) for m in measured]))
        if self.scales.estimated_variances:
            check_sizes_given(measured)
        links = Links(self.components, measured, self.scales.link, self.scales.per)
        y, covariance, likelihoods = on_model_scale(measured, covariances, self.transform, links)
        targets, outputs = self._targets(requests, measured)
        for target in targets.values():
            target.link = links.of(target.measures or {}, target.name)
        regression = self._regression([effect for effect in effects if isinstance(effect, Fixed)])

        # The coefficients are outputs too, after the targets.
        count = len(regression.coefficients)
        a = csr(observed @ regression.design)
        c = csr(sparse.vstack([outputs @ regression.design, identity(count)]))
        outputs = csr(sparse.vstack([outputs, csr((count, outputs.shape[1]))]))
        groups = [self._group(effect, prior or PowerPrior(), observed, outputs) for effect in random]
        flat, with_priors = _split_by_prior(regression, a, c)
        offsets = a @ regression.means, c @ regression.means
        system = System(y, covariance, (*groups, *with_priors), flat, *offsets, likelihoods)

        maps = (part for effect in random for part in effect.structure.parts() if isinstance(part, OnGraph))
        model = Model(
            system,
            domains=self.domains,
            keys=self.keys,
            headers=dict(origin(self.table).headers),
            key_parts={key: own for key, own in origin(self.table).parts.items() if key in self.keys},
            periods=self.periods,
            components=self.components,
            sources={source.name: SourceInfo(source.measures, source.aggregated) for source in measured},
            observations=observations,
            targets=targets,
            coefficients=regression.coefficients,
            transform=self.transform,
            within=self.within,
            formulas=regression.formulas,
            graph=next((part.bind(self.table) for part in maps), None),
            measuring=csr(sparse.hstack([observed, csr((len(y), outputs.shape[0] - observed.shape[1]))])),
        )
        model = _with_any_records(model, sources, requests, prior)
        return model.with_targets(request for request in requests if isinstance(request, Aggregate | Change))

    def _read(self, source: Source | Counts | Records) -> Measurements:
        with source.blamed():
            if isinstance(source, Counts | Records):
                measured = source.read(self.table, self.keys)
            else:
                measured = source.read(self.table, self.keys, self.scales.estimated_variances)
            self._row(measured.measures)
        return measured

    def _on_cells(self, measures: Mapping[str, float], weights: Sparse) -> Sparse:
        """Rows over the (component, domain) cells, from rows over the domains."""
        return csr(sparse.kron(self._row(measures), weights, format="csr"))

    def _row(self, measures: Mapping[str, float]) -> Sparse:
        for component in measures:
            choose(component, self.components, "component")
        row = np.array([[measures.get(component, 0.0) for component in self.components]], dtype=float)
        if not (np.isfinite(row).all() and row.any()):
            raise InputError(f"The coefficients {dict(measures)} must be finite and not all zero.")
        return csr(row)

    def _targets(
        self, requests: Sequence[TargetRequest], measured: list[Measurements]
    ) -> tuple[dict[str, Target], Sparse]:
        """The targets that are rows of C, and those rows over the cells."""
        targets: dict[str, Target] = {}
        blocks: list[Sparse] = []
        everywhere, dimension = identity(len(self.domains)), "_".join(self.keys)
        for request in [*(Combination(c, {c: 1.0}) for c in self.components), *requests]:
            start = sum(block.shape[0] for block in blocks)
            with request.blamed():
                if isinstance(request, Combination):
                    measures = coefficients(request.measures, "Combination")
                    if self.transform and list(measures.values()) != [1]:
                        raise InputError(f"The combination '{request.name}' has no meaning under a transform.")
                    targets[request.name] = Target(request.name, self.domains, self.keys, dimension, start, measures)
                    blocks.append(self._on_cells(measures, everywhere))
                elif isinstance(request, Measured):
                    source, blank, noise = self._blanks(request, measured)
                    if len(blank):
                        rows, own = self.domains.iloc[blank], f"{request.name}_row"
                        targets[request.name] = Target(
                            request.name, rows, self.keys, own, start, source.measures, noise
                        )
                        targets[request.name].unit_sd_of = None if source.sizes is None else source.name
                        blocks.append(self._on_cells(source.measures, everywhere[blank]))
        return targets, csr(sparse.vstack(blocks))

    def _blanks(self, request: Measured, measured: list[Measurements]) -> tuple[Measurements, Array, Array]:
        """The source, the domains in which it is blank, and the `Target.noise` that it would have there."""
        by_name = {source.name: source for source in measured}
        choose(request.source, by_name, "source")
        source = by_name[request.source]
        if source.aggregated:
            raise InputError(f"'{request.name}' needs a source on the domains, not on aggregates.")
        if source.counted:
            raise InputError(f"'{request.name}' needs a source with standard errors, and '{source.name}' is a count.")
        se = np.full(len(self.domains), np.nan)
        se[source.weights.indices] = (
            source.se if source.sizes is None else np.where(source.sizes >= 1, source.sizes, np.nan) ** -0.5
        )
        blank = np.setdiff1d(np.arange(len(se)), source.weights.indices[source.seen])
        return source, blank, future_errors(self.domains, se, names(request.like))[blank] if len(blank) else se[:0]

    def _group(self, effect: Effect, default: Prior, observed: Sparse, outputs: Sparse) -> Group:
        with effect.blamed():
            expect(effect.structure, Structure, "The second argument of Effect")
            parts, terms = self._acted_on(effect), effect.structure.terms(self.table)
            by = names(effect.tails_by)
            tails = None if effect.tails is None else Tails.of(effect.tails, by, terms, self.table, self.keys)
        cells = [self._on_cells({part: 1.0}, identity(len(self.domains))).T for part in parts]
        return Group(
            effect.name,
            tuple(parts),
            tuple(terms),
            effect.prior or default,
            observed=tuple(csr(observed @ cell) for cell in cells),
            outputs=tuple(csr(outputs @ cell) for cell in cells),
            words=str(effect.structure),
            own_prior=effect.prior is not None,
            tails=tails,
        )

    def _regression(self, effects: list[Fixed]) -> _Regression:
        coefficients, formulas = [], []
        blocks, moments = [csr((len(self.components) * len(self.domains), 0))], [np.empty((2, 0))]
        for effect in effects:
            with effect.blamed():
                columns, design = effect.design(self.table)
                prior, parts = effect.prior_moments(columns), self._acted_on(effect)
            for part in parts:
                coefficients += [f"{part}: {column}" for column in columns]
                blocks.append(self._on_cells({part: 1.0}, csr(design.T)).T)
                moments.append(prior)
            kind = "flat prior" if effect.sd is None else f"normal prior, mean {effect.mean}, sd {effect.sd}"
            formulas.append(f"{', '.join(parts)} ~ {effect.formula} ({kind})")
        _distinct(coefficients, "fixed effect")
        means, sds = np.hstack(moments)
        return _Regression(csr(sparse.hstack(blocks)), means, sds, coefficients, formulas)

    def _acted_on(self, effect: Fixed | Effect) -> list[str]:
        parts = names(effect.components) or self.components
        for part in parts:
            choose(part, self.components, "component")
        return parts


def _with_any_records(
    model: Model, sources: Sequence[object], requests: Sequence[TargetRequest], prior: Prior | None
) -> Model:
    records = [source for source in sources if isinstance(source, Records)]
    wanted = [request for request in requests if isinstance(request, Indicator)]
    if not (records or wanted):
        return model
    if len(records) != 1 or not wanted or any(isinstance(own, Combination | Measured) for own in requests):
        raise InputError(
            "A model of records has one source that is Records(...). Its targets are one Indicator(...) or more, with "
            "any Aggregate of them."
        )
    with records[0].blamed():
        return with_records(model, records[0], wanted, prior)


def _split_by_prior(regression: _Regression, a: Sparse, c: Sparse) -> tuple[Flat, list[Group]]:
    """The flat coefficients, and a group with a known covariance for any that have a normal prior."""
    is_flat = np.isinf(regression.sds)
    flat = Flat(tuple(np.array(regression.coefficients)[is_flat].tolist()), a[:, is_flat], c[:, is_flat])
    if is_flat.all():
        return flat, []
    return flat, [normal_coefficients("regression", regression.sds[~is_flat], a[:, ~is_flat], c[:, ~is_flat])]


def _distinct(items: list[str], what: str) -> None:
    if repeated := sorted({item for item in items if items.count(item) > 1}):
        raise InputError(f"More than one {what} is named {listing(repeated)}.")


def _observations(source: Measurements) -> pd.DataFrame:
    seen = source.seen
    return pd.DataFrame(
        {
            "source": source.name,
            "label": source.labels[seen].to_numpy(),
            "domain": -1 if source.aggregated else source.weights.indices[seen].astype("int64"),
            "value": source.values[seen],
            "se": source.se[seen],
        }
    )
