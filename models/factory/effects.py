"""Effects: the parts that add up to each component's value in each domain."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.columns import positive_weights
from ..common.errors import InputError
from ..common.parts import Written, expect
from ..structures.base import Structure
from .formulas import Design
from .priors import Prior, as_prior


@dataclass
class Effect(Written):
    """A random effect with covariance tau ⊗ U: U from the structure, tau between the components.

    It acts on every component unless `components` names some. With no `prior` it takes the model's.
    A PyMC distribution, such as `pm.Exponential.dist(2)`, is a prior on each standard deviation.

    `tails` gives it Student t tails, with these degrees of freedom or "estimated". Each of its levels then has a scale
    of its own, or with `tails_by` each label of those columns.
    """

    name: str
    structure: Structure
    _: KW_ONLY
    components: str | Sequence[str] | None = None
    prior: Prior | None = None
    tails: float | str | None = None
    tails_by: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        expect(self.name, str, "The first argument of Effect, its name,")
        self.prior = as_prior(self.prior)


@dataclass
class Fixed(Written):
    """A regression on the domains' columns, such as "1" or "income + C(region)", for each component.

    The coefficients have a flat prior, or a normal one if `sd` is given. `mean` and `sd` are one
    number, or one for each column of the design. `sum_to_zero` names a column of weights: the
    intercept is dropped and the covariates are centred, so that the effect's weighted sum is zero.
    """

    formula: str = "1"
    _: KW_ONLY
    components: str | Sequence[str] | None = None
    mean: Any = 0.0
    sd: Any = None
    sum_to_zero: str | None = None

    def design(self, domains: pd.DataFrame) -> tuple[list[str], Array]:
        """The names and values of the design's columns."""
        design = Design(self.formula, domains)
        columns, values = design.names, np.ascontiguousarray(design.values)
        if self.sum_to_zero is None:
            return columns, values
        kept = [i for i, column in enumerate(columns) if column != "Intercept"]
        weights = positive_weights(domains, self.sum_to_zero)
        return [columns[i] for i in kept], (values - weights @ values / weights.sum())[:, kept]

    def prior_moments(self, columns: list[str]) -> Array:
        """The prior mean and sd of each column's coefficient, as two rows. A flat prior's sd is infinite."""
        pair = (self.mean, np.inf if self.sd is None else self.sd)
        if any(np.shape(value) not in ((), (len(columns),)) for value in pair):
            raise InputError(f"Fixed('{self.formula}') needs one mean and sd, or one for each of {columns}.")
        moments = np.array([np.broadcast_to(value, len(columns)) for value in pair], dtype=float)
        if not (np.isfinite(moments[0]).all() and (moments[1] > 0).all()):
            raise InputError(f"Fixed('{self.formula}') needs a finite mean and a positive sd.")
        return moments
