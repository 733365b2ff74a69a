"""The hierarchical-normal factory: from tables, sources and effects to the model's matrices."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .arrays import Array, Sparse, csr, diagonal, identity
from .columns import labels, origin, plain_table, refuse_rows
from .effects import Effect, Fixed
from .errors import InputError, choose, listing, names
from .keys import check_spelling, natural_order, unique_labels
from .matrices import MatrixGroup, from_matrices
from .model import Model, SourceInfo
from .neighbours import OnGraph
from .priors import FixedTau, PowerPrior, Prior
from .sources import Measurements, SamplingCovariance, Source
from .system import Flat, Group, System
from .targets import Aggregate, Change, Combination, Measured, Target, future_errors
from .terms import Term
from .transforms import Transform

_prior_override: ContextVar[Prior | None] = ContextVar("prior", default=None)


@contextmanager
def default_prior(prior: Prior | None) -> Iterator[None]:
    """Within the block, effects that name no prior take this one, whatever their model says."""
    token = _prior_override.set(prior)
    try:
        yield
    finally:
        _prior_override.reset(token)


class HierarchicalNormal(Model):
    """Y | X ~ N(A X, V) and X_g ~ N(0, tau_g ⊗ U_g), in the analyst's words.

    Args:
        domains: A row for each domain, with any columns that effects and targets name.
        components: The unknown quantities in each domain. Each is a target.
        effects: The parts that add up to the components.
        sources: The measurements.
        keys: The columns that identify a domain; by default all of them.
        covariances: Covariance between the errors of different sources.
        targets: Further things to report.
        prior: The prior of effects that name none; by default `PowerPrior()`.
        transform: "log", "logit" or "arcsine", to model the measurements on that scale.
        percent: Whether proportions under logit or arcsine are given in percent.
        within: Columns whose groups are constrained and ranked apart, such as "year".
    """

    def __init__(
        self,
        domains: pd.DataFrame,
        components: str | Sequence[str],
        effects: Sequence[Fixed | Effect],
        sources: Sequence[Source],
        *,
        keys: str | Sequence[str] | None = None,
        covariances: Sequence[SamplingCovariance] = (),
        targets: Sequence[Combination | Aggregate | Change | Measured] = (),
        prior: Prior | None = None,
        transform: str | None = None,
        percent: bool = False,
        within: str | Sequence[str] = (),
    ) -> None:
        self.keys = list(domains.columns) if keys is None else names(keys)
        self.components, self.within = names(components), names(within)
        self.transform = Transform.named(transform, percent)
        if domains.empty or not sources or not effects or not self.components:
            raise InputError("A model needs at least one domain, component, effect and source.")
        _expect(effects, (Fixed, Effect), "effects")
        _expect(sources, (Source,), "sources")
        _expect(targets, (Combination, Aggregate, Change, Measured), "targets")
        for key in self.keys:
            check_spelling(domains, key)
        order = natural_order(unique_labels(domains, self.keys).tolist())
        domains = domains.iloc[order]
        domains = domains.assign(**{key: labels(domains, key) for key in {*self.keys, *self.within}})
        self.domains = plain_table(domains)
        self.headers = dict(origin(domains).headers)

        measured = [source.read(domains, self.keys) for source in sources]
        _distinct(self.components, "component")
        _distinct([m.name for m in measured], "source")
        _distinct([e.name for e in effects if isinstance(e, Effect)], "effect")
        _distinct([*self.components, *(target.name for target in targets)], "target")
        self.sources = {m.name: SourceInfo(m.measures, m.aggregated) for m in measured}
        self.observations = pd.concat([_observations(m) for m in measured], ignore_index=True)
        observed = csr(sparse.vstack([self._on_cells(m.measures, m.weights[m.seen]) for m in measured]))
        y, covariance = self._data(measured, covariances)
        outputs = self._bind_targets(targets, measured)
        chosen = _prior_override.get() or prior or PowerPrior()
        self.system = self._system(domains, effects, chosen, y, covariance, observed, outputs)
        self.targets = self.with_targets(t for t in targets if isinstance(t, Aggregate | Change)).targets
        parts = [part for effect in effects if isinstance(effect, Effect) for part in effect.structure.parts()]
        self.graph = next((part.bind(domains) for part in parts if isinstance(part, OnGraph)), None)
        self.validate()

    @classmethod
    def from_matrices(
        cls, y: Any, A: Any, V: Any, groups: Sequence[MatrixGroup], C: Any = None, labels: Any = None
    ) -> "HierarchicalNormal":
        """The model from the paper's matrices.

        The columns of A and C follow `groups`, and within a group run component by component. V is a
        matrix or its diagonal. C defaults to the identity, and `labels` names its rows. A NaN in y is
        a missing observation.
        """
        model = cls.__new__(cls)
        model.__dict__.update(from_matrices(y, A, V, groups, C, labels, _prior_override.get()).__dict__)
        return model

    def _on_cells(self, measures: Mapping[str, float], weights: Sparse) -> Sparse:
        """Rows over the (component, domain) cells, from rows over the domains."""
        for component in measures:
            choose(component, self.components, "component")
        row = np.array([[measures.get(component, 0.0) for component in self.components]], dtype=float)
        if not (np.isfinite(row).all() and row.any()):
            raise InputError(f"The coefficients {dict(measures)} must be finite and not all zero.")
        return csr(sparse.kron(csr(row), weights, format="csr"))

    def _data(self, measured: list[Measurements], between: Sequence[SamplingCovariance]) -> tuple[Array, Sparse]:
        """y and V on the model's scale."""
        blocks: list[list[Any]] = [[m.covariance if m is n else None for n in measured] for m in measured]
        for pair in between:
            for name in (pair.first, pair.second):
                choose(name, self.sources, "source")
            i, j = (list(self.sources).index(name) for name in (pair.first, pair.second))
            if blocks[i][j] is not None:
                raise InputError(f"The covariance of '{pair.first}' with '{pair.second}' is given twice.")
            blocks[i][j] = pair.block(measured[i], measured[j])
            blocks[j][i] = blocks[i][j].T
        for m in measured if self.transform else ():
            if m.aggregated or list(m.measures.values()) != [1]:
                raise InputError(
                    f"transform={self.transform.kind} needs every source to measure one target directly, but "
                    f"'{m.name}' measures {'an aggregate' if m.aggregated else listing(m.measures)}. An additive "
                    "bias or an average does not stay so on another scale. Fit on the original scale."
                )
        for m in measured:
            refuse_rows(m.table, m.column, *self.transform.outside(m.values))
        values = self.observations["value"].to_numpy()
        slope = diagonal(self.transform.slope(values))
        return self.transform.forward(values), csr(slope @ sparse.block_array(blocks) @ slope)

    def _bind_targets(self, requests: Sequence[Any], measured: list[Measurements]) -> Sparse:
        """Set the targets that are rows of C, and return those rows over the cells."""
        self.targets = {}
        blocks: list[Sparse] = []
        everywhere, dimension = identity(len(self.domains)), "_".join(self.keys)
        for request in [*(Combination(c, {c: 1.0}) for c in self.components), *requests]:
            start = sum(block.shape[0] for block in blocks)
            if isinstance(request, Combination):
                if self.transform and list(request.measures.values()) != [1]:
                    raise InputError(f"The combination '{request.name}' has no meaning under a transform.")
                target = Target(request.name, self.domains, self.keys, dimension, start, dict(request.measures))
                blocks.append(self._on_cells(request.measures, everywhere))
            elif isinstance(request, Measured):
                choose(request.source, self.sources, "source")
                source = next(m for m in measured if m.name == request.source)
                if source.aggregated:
                    raise InputError(f"'{request.name}' needs a source on the domains, not on aggregates.")
                se = np.full(len(self.domains), np.nan)
                se[source.weights.indices] = source.se
                blank = np.setdiff1d(np.arange(len(se)), source.weights.indices[source.seen])
                if not len(blank):
                    continue
                noise = future_errors(self.domains, se, names(request.like))[blank]
                rows, own = self.domains.iloc[blank], f"{request.name}_row"
                target = Target(request.name, rows, self.keys, own, start, source.measures, noise)
                blocks.append(self._on_cells(source.measures, everywhere[blank]))
            else:
                continue
            self.targets[request.name] = target
        return csr(sparse.vstack(blocks))

    def _system(
        self,
        domains: pd.DataFrame,
        effects: Sequence[Fixed | Effect],
        prior: Prior,
        y: Array,
        covariance: Sparse,
        observed: Sparse,
        outputs: Sparse,
    ) -> System:
        regression, means, sds = self._regression(domains, [e for e in effects if isinstance(e, Fixed)])
        count, flat = len(means), np.isinf(sds)
        a, c = csr(observed @ regression), csr(sparse.vstack([outputs @ regression, identity(count)]))
        outputs = csr(sparse.vstack([outputs, csr((count, outputs.shape[1]))]))
        groups = []
        for effect in (e for e in effects if isinstance(e, Effect)):
            parts = self._acted_on(effect)
            cells = [self._on_cells({part: 1.0}, identity(len(domains))).T for part in parts]
            groups.append(
                Group(
                    effect.name,
                    tuple(parts),
                    tuple(effect.structure.terms(domains)),
                    effect.prior or prior,
                    tuple(csr(observed @ cell) for cell in cells),
                    tuple(csr(outputs @ cell) for cell in cells),
                    str(effect.structure),
                )
            )
        if not flat.all():
            terms, words = (Term.of(diagonal(sds[~flat])),), "normal priors on coefficients"
            groups.append(Group("regression", ("all",), terms, FixedTau(1.0), (a[:, ~flat],), (c[:, ~flat],), words))
        flat_part = Flat(tuple(np.array(self.coefficients)[flat].tolist()), a[:, flat], c[:, flat])
        return System(y, covariance, tuple(groups), flat_part, a @ means, c @ means)

    def _regression(self, domains: pd.DataFrame, effects: list[Fixed]) -> tuple[Sparse, Array, Array]:
        """The design over the cells, and each coefficient's prior mean and sd (infinite if flat)."""
        self.coefficients, self.formulas = [], []
        blocks, moments = [csr((len(self.components) * len(domains), 0))], [np.empty((2, 0))]
        for effect in effects:
            columns, design = effect.design(domains)
            pair = (effect.mean, np.inf if effect.sd is None else effect.sd)
            if any(np.shape(value) not in ((), (len(columns),)) for value in pair):
                raise InputError(f"Fixed('{effect.formula}') needs one mean and sd, or one for each of {columns}.")
            prior = np.array([np.broadcast_to(value, len(columns)) for value in pair], dtype=float)
            if not (np.isfinite(prior[0]).all() and (prior[1] > 0).all()):
                raise InputError(f"Fixed('{effect.formula}') needs a finite mean and a positive sd.")
            for part in self._acted_on(effect):
                self.coefficients += [f"{part}: {column}" for column in columns]
                blocks.append(self._on_cells({part: 1.0}, csr(design.T)).T)
                moments.append(prior)
            kind = "flat prior" if effect.sd is None else f"normal prior, mean {effect.mean}, sd {effect.sd}"
            self.formulas.append(f"{', '.join(self._acted_on(effect))} ~ {effect.formula} ({kind})")
        _distinct(self.coefficients, "fixed effect")
        means, sds = np.hstack(moments)
        return csr(sparse.hstack(blocks)), means, sds

    def _acted_on(self, effect: Fixed | Effect) -> list[str]:
        parts = names(effect.components) or self.components
        for part in parts:
            choose(part, self.components, "component")
        return parts


def _expect(items: Sequence[Any], kinds: tuple[type, ...], what: str) -> None:
    for item in items:
        if not isinstance(item, kinds):
            allowed = " or ".join(kind.__name__ for kind in kinds)
            raise InputError(f"Each of `{what}` must be a {allowed}, not a {type(item).__name__}.")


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
