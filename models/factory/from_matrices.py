"""The lower entry to the factory, which takes the paper's A, V, U and C."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..common.arrays import Sparse, csr, decompose, diagonal, identity
from ..common.errors import InputError, listing, names
from ..common.keys import unique_labels
from ..structures.terms import Term
from .model import Model, SourceInfo
from .priors import PowerPrior, Prior, as_prior
from .system import Flat, Group, System
from .targets import Target
from .transforms import Transform


@dataclass
class MatrixGroup:
    """A block of X with covariance tau ⊗ U, or `MatrixGroup(name, flat=p)`: p coefficients with a flat prior."""

    name: str
    U: Any = None
    components: int | Sequence[str] = 1
    prior: Prior | None = None
    flat: int = 0


def _matrix(value: Any, name: str, rows: int | None, columns: int) -> Sparse:
    shape = value.shape if sparse.issparse(value) else np.shape(value)
    if len(shape) != 2 or shape[1] != columns or rows not in (None, shape[0]):
        raise InputError(f"{name} has shape {shape}, and must have shape ({rows or 'any'}, {columns}).")
    return csr(value if sparse.issparse(value) else np.asarray(value, dtype=float))


def _components(group: MatrixGroup) -> tuple[str, ...]:
    if isinstance(group.components, int):
        return tuple(str(m + 1) for m in range(group.components))
    return tuple(names(group.components))


def model_from_matrices(y: Any, A: Any, V: Any, groups: Sequence[MatrixGroup], C: Any, labels: Any) -> Model:
    values = np.asarray(y, dtype=float)
    if values.ndim != 1 or np.isinf(values).any() or np.isnan(values).all():
        raise InputError("y must be a vector of finite numbers, with NaN for a missing observation.")
    for group in groups:
        if (group.U is None) == (group.flat == 0):
            raise InputError(f"Group '{group.name}' needs either U or flat.")
    widths = [g.flat or np.shape(g.U)[0] * len(_components(g)) for g in groups]
    seen = np.flatnonzero(~np.isnan(values))
    a = _matrix(A, "A", len(values), sum(widths))[seen]
    c = identity(sum(widths)) if C is None else _matrix(C, "C", None, sum(widths))
    v = _matrix(diagonal(V) if np.ndim(V) == 1 else V, "V", len(values), len(values))[seen][:, seen]
    for name, matrix in (("A", a), ("C", c)):
        if not np.isfinite(matrix.data).all():
            raise InputError(f"{name} has missing or infinite entries.")
    decompose(v, "V")

    random, flat_names, flat_columns = [], [], []
    for group, columns in zip(groups, np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1]), strict=True):
        if group.flat:
            flat_names += [f"{group.name}[{i}]" for i in range(group.flat)]
            flat_columns += list(columns)
            continue
        size, what = np.shape(group.U)[0], f"U of group '{group.name}'"
        term = Term.of(decompose(_matrix(group.U, what, size, size), what).root)
        parts = columns.reshape(-1, size)
        observed, outputs = (tuple(matrix[:, part] for part in parts) for matrix in (a, c))
        prior, own = as_prior(group.prior) or PowerPrior(), group.prior is not None
        words = "a supplied matrix"
        random.append(Group(group.name, _components(group), (term,), prior, observed, outputs, words, own))
    flat = Flat(tuple(flat_names), a[:, flat_columns], c[:, flat_columns])

    if labels is not None and len(labels) != c.shape[0]:
        raise InputError(f"There are {len(labels)} labels for {c.shape[0]} rows of C.")
    rows = pd.DataFrame({"row": range(c.shape[0]) if labels is None else [str(label) for label in labels]})
    unique_labels(rows, ["row"])
    observations = {"source": "y", "label": seen.astype(str), "domain": -1, "value": values[seen]}
    return Model(
        System(values[seen], v, tuple(random), flat, np.zeros(len(seen)), np.zeros(c.shape[0])),
        domains=rows,
        keys=["row"],
        headers={},
        components=[],
        sources={"y": SourceInfo({}, True)},
        observations=pd.DataFrame(observations | {"se": np.sqrt(v.diagonal())}),
        targets={"value": Target("value", rows, ["row"], "row")},
        coefficients=[],
        transform=Transform(),
        within=[],
        formulas=[f"flat coefficients {listing(flat_names)}"] if flat_names else [],
        measuring=a if C is None else None,
    )
