"""Effects: the parts that add up to each component's value in each domain."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..common.arrays import Array
from ..common.columns import HIDDEN, get, header, labels, missing_column, numbers, origin, positive_weights, refuse_rows
from ..common.errors import InputError
from ..common.parts import Written, expect
from ..structures.base import Structure
from .priors import Prior, as_prior

MOST_COEFFICIENTS = 1000
_MOST_CELLS = 20_000_000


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
        columns, values = self._evaluate(domains)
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

    def _evaluate(self, domains: pd.DataFrame) -> tuple[list[str], Array]:
        if self.formula.strip() == "1":
            return ["Intercept"], np.ones((len(domains), 1))
        import formulaic  # slow to import, and not needed for an intercept

        try:
            formula: Any = formulaic.Formula(self.formula)
            if not isinstance(formula, formulaic.SimpleFormula):
                raise InputError(f"Covariates are a right-hand side such as 'x + C(group)', not '{self.formula}'.")
            data = pd.DataFrame(index=range(len(domains)))
            for name in sorted(formula.required_variables | self._mentioned(domains)):
                data[name] = self._covariate(domains, name)
            levels = sum(data[name].nunique() for name in data if self._is_categorical(name, data[name]))
            if levels > MOST_COEFFICIENTS or levels * len(data) > _MOST_CELLS:
                raise InputError(
                    f"The covariates '{self.formula}' have {levels:,} categories over {len(data):,} domains, too many "
                    "for fixed effects. Use a random effect, Effect(name, Independent(column)), in their place."
                )
            with np.errstate(all="ignore"):
                matrix = formula.get_model_matrix(data, na_action="ignore", context={"np": np})
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise InputError(f"Cannot use the covariates '{self.formula}': {str(error).splitlines()[0]}") from None
        values = np.asarray(matrix, dtype=float)
        for name, column in zip(matrix.columns, values.T, strict=True):
            refuse_rows(domains, name, ~np.isfinite(column), "the covariate is not a finite number.")
        return list(matrix.columns), values

    def _mentioned(self, domains: pd.DataFrame) -> set[str]:
        """Columns inside stateful transforms such as scale(x), which formulaic does not list."""
        return set(re.findall(r"\w+\b(?!\s*[(=])", re.sub(r"`[^`]*`", "", self.formula))) & {
            name for name in domains.columns if isinstance(name, str) and name.isidentifier()
        }

    def _is_categorical(self, name: str, cells: pd.Series | None = None) -> bool:
        marked = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.formula)
        return bool(marked) or (cells is not None and not types.is_numeric_dtype(cells))

    def _covariate(self, domains: pd.DataFrame, name: str) -> Array:
        if name not in domains.columns:
            raise missing_column(domains, name)
        categorical = self._is_categorical(name)
        name = name + HIDDEN if name + HIDDEN in domains.columns else name  # a formula is in the user's words
        cells = get(domains, name)
        refuse_rows(domains, name, cells.isna(), "every domain needs its covariates, even a predicted one.")
        numeric = types.is_numeric_dtype(cells) or header(domains, name) in origin(domains).problems
        return numbers(domains, name) if numeric and not categorical else labels(domains, name).to_numpy()
