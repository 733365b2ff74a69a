"""Many records as a few rows of y that have the same likelihood.

Normal outcomes rotate into three independent parts: each cell's mean, a contrast within cells for each covariate, and
what is left, which tells only of the unit variance. Yes-or-no outcomes are counted for each kind of unit in a cell.
"""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array, csr, indicators
from ...common.columns import where
from ...common.errors import InputError
from ...common.records import combined_codes
from .outcome_scale import OutcomeScale
from .sample import LEAST_SPARE, Sample

_CONSTANT = 1e-9  # of a covariate's size: less variation than this within cells is rounding


@dataclass
class Rows:
    """A contrast has a size of 1 and the cell -1. `spare` has the degrees of freedom left, and their sum of squares."""

    values: Array
    design: Array
    sizes: Array
    cells: Array
    spare: tuple[float, float] | None = None


def reduced(sample: Sample, scale: OutcomeScale) -> Rows:
    return _counted(sample) if scale.binary else _rotated(sample, scale.forward(sample.outcomes))


def _counted(sample: Sample) -> Rows:
    kinds = combined_codes([sample.cells, *sample.design.values.T])
    first = np.unique(kinds, return_index=True)[1]
    events, trials = np.bincount(kinds, sample.outcomes), np.bincount(kinds).astype(float)
    return Rows(events, sample.design.values[first], trials, sample.cells[first])


def _rotated(sample: Sample, values: Array) -> Rows:
    design, cells, sizes = sample.design.values, sample.cells, np.bincount(sample.cells)
    averaging = csr(indicators(cells, len(sizes), 1 / sizes[cells]).T)
    means, mean_design = averaging @ values, averaging @ design
    within, within_design = values - means[cells], design - mean_design[cells]
    norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    directions, lengths, _ = np.linalg.svd(within_design / norms, full_matrices=False)
    directions = directions[:, lengths > _CONSTANT]
    contrasts, count = directions.T @ within, directions.shape[1]
    freedom, squares = len(values) - len(sizes) - count, float(((within - directions @ contrasts) ** 2).sum())
    cell = "area" if sample.clusters is None else "cluster"
    if freedom < LEAST_SPARE or squares <= (_CONSTANT * values.std()) ** 2 * len(values):
        raise InputError(
            f"{where(sample.table, sample.column)}: too few records differ from the others in their {cell}, once the "
            f"covariates are allowed for, to tell the units' variance from the {cell}s'. With one figure for each "
            "area, use the model fay-herriot."
        )
    contrast_design = directions.T @ within_design
    contrast_design[:, np.linalg.norm(within_design, axis=0) <= _CONSTANT * norms] = 0
    return Rows(
        np.concatenate([means, contrasts]),
        np.vstack([mean_design, contrast_design]),
        np.concatenate([sizes, np.ones(count)]),
        np.concatenate([np.arange(len(sizes)), np.full(count, -1)]),
        (float(freedom), squares),
    )
