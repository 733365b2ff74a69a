"""The model as matrices. Every solver and sampler works from this and knows no table.

Y | X ~ N(offset + A X, V),    X_g ~ N(0, tau_g ⊗ U_g),    outputs = output_offset + C X

Some rows of y may have another likelihood. There y and V hold a normal stand-in, which only guides the samplers.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Decomposition, Sparse, csr, decompose, diagonal
from ..structures.factors import Unknown
from ..structures.terms import Term, merged
from .likelihoods.base import Likelihood
from .priors import FixedTau, Prior
from .tails import Tails

_MOST_MERGED = 500


@dataclass
class Group:
    """One effect. `observed[m]` and `outputs[m]` are the columns of A and C for component m."""

    name: str
    components: tuple[str, ...]
    terms: tuple[Term, ...]
    prior: Prior
    observed: tuple[Sparse, ...]
    outputs: tuple[Sparse, ...]
    words: str = ""
    own_prior: bool = True  # if not, it has the model's, which a fit may replace
    tails: Tails | None = None
    # Further measurements of its variance alone, as degrees of freedom and a sum of squares. Its prior has them in it.
    spare: tuple[float, float] | None = None

    @property
    def size(self) -> int:
        return len(self.components)

    @property
    def estimated(self) -> bool:
        return not isinstance(self.prior, FixedTau)

    @property
    def scale_variable(self) -> str:
        return f"{self.name}_scale"

    @property
    def tails_variable(self) -> str:
        return f"{self.name}_tails"


def normal_coefficients(name: str, sds: Array, observed: Sparse, outputs: Sparse) -> Group:
    """Coefficients with normal priors, as a group whose covariance is known. Their means go in the offsets."""
    terms, words = (Term.of(diagonal(sds)),), "normal priors on coefficients"
    return Group(name, ("all",), terms, FixedTau(1.0), (observed,), (outputs,), words)


@dataclass
class Flat:
    """The columns of A and C whose coefficients have a flat prior."""

    names: tuple[str, ...]
    observed: Sparse
    outputs: Sparse


@dataclass(frozen=True)
class Parameter:
    """A row of components.csv."""

    effect: str
    name: str

    @property
    def variable(self) -> str:
        return f"{self.effect}_{self.name}"


@dataclass
class System:
    y: Array
    covariance: Sparse
    groups: tuple[Group, ...]
    flat: Flat
    offset: Array
    output_offset: Array
    likelihoods: tuple[Likelihood, ...] = ()
    # Work that does not depend on y, shared by the copies that `with_data` makes.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}

    def with_data(self, y: Array) -> "System":
        other = replace(self, y=y)
        other.cache = self.cache
        return other

    @property
    def normal(self) -> bool:
        """Whether X is normal given the variance parameters."""
        return not (self.likelihoods or self.tailed)

    @property
    def tailed(self) -> dict[int, Tails]:
        """By the group's position."""
        return {index: group.tails for index, group in enumerate(self.groups) if group.tails}

    @property
    def linked(self) -> list[Likelihood]:
        """The likelihoods that no variances could make normal in X."""
        return [likelihood for likelihood in self.likelihoods if likelihood.link]

    def stand_in(self) -> "System":
        """The normal model nearest to this one: its y and V taken at face value, and no tails."""
        if self.normal:
            return self
        return replace(self, likelihoods=(), groups=tuple(replace(group, tails=None) for group in self.groups))

    @cached_property
    def further_parameters(self) -> list[Parameter]:
        """Those of the tails and the likelihoods. A sampler gives their draws by name, with the scales."""
        tails = [Parameter(self.groups[index].name, "tails") for index, own in self.tailed.items() if own.df is None]
        return tails + [Parameter(own.source, name) for own in self.likelihoods for name in own.parameters]

    @property
    def noise(self) -> Decomposition:
        if "noise" not in self.cache:
            self.cache["noise"] = decompose(self.covariance, "The sampling covariance")
        return self.cache["noise"]

    @cached_property
    def unknowns(self) -> dict[str, tuple[Unknown, str]]:
        """Each structure parameter by key, with the first effect that uses it."""
        found: dict[str, tuple[Unknown, str]] = {}
        for group in self.groups:
            for term in group.terms:
                for unknown in term.unknowns:
                    found.setdefault(unknown.key, (unknown, group.name))
        return found

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Each estimated group's standard deviations and correlations, then the structure parameters."""
        found = []
        for group in (group for group in self.groups if group.estimated):
            parts = group.components
            found += [Parameter(group.name, f"sd_{part}") for part in parts]
            for i, j in zip(*np.tril_indices(group.size, -1), strict=True):
                found.append(Parameter(group.name, "corr" if group.size == 2 else f"corr_{parts[j]}_{parts[i]}"))
        for unknown, effect in self.unknowns.values():
            plain = Parameter(effect, unknown.name)
            found.append(Parameter(effect, f"{unknown.name}_{unknown.column}") if plain in found else plain)
        return found

    @property
    def flat_basis(self) -> Sparse:
        """T such that the flat columns of A T are well conditioned, whatever the covariates' units.

        Dense columns are made orthogonal. Sparse ones are only scaled, so that they stay sparse.
        """
        if "flat_basis" not in self.cache:
            design = self.flat.observed.tocsc()
            rows = len(self.y)
            basis = np.diag(np.sqrt(rows / np.asarray(design.multiply(design).sum(axis=0)).ravel()))
            dense = np.flatnonzero(np.diff(design.indptr) > 0.3 * rows)
            if len(dense):
                triangle = np.linalg.qr(design[:, dense].toarray() / np.sqrt(rows), mode="r")
                basis[np.ix_(dense, dense)] = np.linalg.inv(triangle)
            self.cache["flat_basis"] = csr(basis)
        return self.cache["flat_basis"]

    @cached_property
    def flat_start(self) -> Array:
        """Least-squares coefficients in `flat_basis`. Working around them avoids cancellation."""
        design = self.flat.observed @ self.flat_basis
        return np.linalg.solve((design.T @ design).toarray(), design.T @ (self.y - self.offset))

    @cached_property
    def residual(self) -> Array:
        return self.y - self.offset - self.flat.observed @ (self.flat_basis @ self.flat_start)

    @cached_property
    def scales(self) -> list[Array]:
        """A rough size for each group's standard deviations, in the units of the data."""
        spread = self.residual**2 + np.median(self.covariance.diagonal())
        scales = []
        for group in self.groups:
            typical = sum(term.loading.multiply(term.loading).sum(axis=1) for term in group.terms)
            seen = np.array([part.multiply(part) @ typical for part in group.observed])
            ratios = [spread[row > 0].mean() / row[row > 0].mean() if row.any() else 1.0 for row in seen]
            scales.append(np.sqrt(np.where(np.array(ratios) > 0, ratios, 1.0)))
        return scales

    def merged(self) -> "System":
        """The same model with each small group's constant terms as one of full rank."""
        if "merged" not in self.cache:
            groups = [
                replace(g, terms=merged(g.terms)) if g.observed[0].shape[1] <= _MOST_MERGED else g for g in self.groups
            ]
            result = self.cache["merged"] = replace(self, groups=tuple(groups))
            result.cache["merged"] = result
        return self.cache["merged"].with_data(self.y)

    def with_rows(self, rows: Array) -> "System":
        """The model of some of the observations, which must include all that have a likelihood."""
        groups = tuple(replace(g, observed=tuple(part[rows] for part in g.observed)) for g in self.groups)
        flat = replace(self.flat, observed=self.flat.observed[rows])
        covariance = self.covariance[rows][:, rows]
        likelihoods = tuple(replace(own, start=int(np.searchsorted(rows, own.start))) for own in self.likelihoods)
        return System(self.y[rows], covariance, groups, flat, self.offset[rows], self.output_offset, likelihoods)

    def observing(self, combinations: Sparse, variances: Array) -> "System":
        """The model with further independent observations of combinations of the outputs."""

        def extended(observed: Sparse, outputs: Sparse) -> Sparse:
            return csr(sparse.vstack([observed, combinations @ outputs]))

        groups = tuple(replace(g, observed=tuple(map(extended, g.observed, g.outputs))) for g in self.groups)
        offset = combinations @ self.output_offset
        return System(
            np.concatenate([self.y, offset]),
            csr(sparse.block_diag([self.covariance, sparse.diags_array(variances)])),
            groups,
            replace(self.flat, observed=extended(self.flat.observed, self.flat.outputs)),
            np.concatenate([self.offset, offset]),
            self.output_offset,
        )

    def fitted(self) -> "System":
        """The model whose outputs are the observations' means, A X."""
        groups = tuple(replace(group, outputs=group.observed) for group in self.groups)
        return replace(
            self, groups=groups, flat=replace(self.flat, outputs=self.flat.observed), output_offset=self.offset
        )

    def reporting(self, combinations: Sparse) -> "System":
        """The model whose outputs are these combinations of its own."""
        groups = tuple(replace(g, outputs=tuple(csr(combinations @ own) for own in g.outputs)) for g in self.groups)
        flat = replace(self.flat, outputs=csr(combinations @ self.flat.outputs))
        return replace(self, groups=groups, flat=flat, output_offset=combinations @ self.output_offset)

    def central_values(self) -> dict[str, float]:
        """A generic value for each structure parameter."""
        return {key: float(unknown.value(0.55)) for key, (unknown, _) in self.unknowns.items()}
