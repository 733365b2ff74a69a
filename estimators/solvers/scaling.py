"""Heavy tails multiply an effect by a scale for each level, so the solver's entries depend on those scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...models.common.arrays import Array, Sparse, csr, indicators
from .elimination import Entries

NO_LEVEL = -1


@dataclass
class Split:
    """Rows over the domains, cut into parts that each lie in one level. Only a row on an aggregate has several."""

    parts: list[Sparse]
    rows: Array
    levels: Array
    gather: Sparse  # adds the parts up again

    @classmethod
    def of(cls, parts: Sequence[Sparse], levels: Array) -> "Split":
        entries, count = [sparse.coo_array(part) for part in parts], int(levels.max()) + 1
        keys = [own.row.astype(np.int64) * count + levels[own.col] for own in entries]
        distinct = np.unique(np.concatenate(keys))
        cut = [
            csr(sparse.coo_array((own.data, (np.searchsorted(distinct, key), own.col)), (len(distinct), len(levels))))
            for own, key in zip(entries, keys, strict=True)
        ]
        rows = distinct // count
        return cls(cut, rows, distinct % count, csr(indicators(rows, parts[0].shape[0]).T))


@dataclass
class Scaling:
    """Each of a piece's coefficients times the scales of up to two levels, for the combinations that occur."""

    which: Array
    first: Array
    second: Array

    @classmethod
    def of(cls, entries: Entries, first: Array, second: Array) -> tuple["Scaling", Entries]:
        """With the entries, which now name these coefficients."""
        distinct, which = np.unique(np.array([entries.which, first, second]), axis=1, return_inverse=True)
        return cls(*distinct), replace(entries, which=which.ravel())

    def __call__(self, coefficients: Array, scales: Array) -> Array:
        padded = np.vstack([scales, np.ones(scales.shape[1])])  # the last row is for NO_LEVEL
        return coefficients[self.which] * padded[self.first] * padded[self.second]
