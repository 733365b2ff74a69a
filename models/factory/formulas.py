"""A formula's design matrix. The formula is code; the table's names and cells never are.

Each mention of a column is swapped for a placeholder before the formula is evaluated, and swapped back in the results.
"""

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..common.arrays import Array
from ..common.columns import (
    HIDDEN,
    as_text,
    as_typed,
    coded_labels,
    get,
    header,
    labels,
    missing_column,
    numbers,
    origin,
    refuse_rows,
)
from ..common.errors import InputError
from ..common.periods import times

MOST_COEFFICIENTS = 1000
_MOST_CELLS = 20_000_000
_PLACEHOLDER = "column{:04d}__"


@dataclass(frozen=True)
class _Mention:
    column: str
    categorical: bool  # whether it is the first argument of C()

    def text(self, in_call: bool) -> str:
        plain = self.column.isidentifier() and not keyword.iskeyword(self.column)
        return f"`{self.column}`" if in_call and not plain else self.column


def _is_syntax(name: str, columns: set[str]) -> bool:
    """Whether a column's name, unquoted, is also a formula over other columns, as 'x:z' and '1' may be."""
    variables = set(re.findall(r"\b[^\W\d][\w.]*(?![\w.]*\s*\()", name))
    operators = re.search(r"[-+:*/()^]", name)
    return name in ("0", "1") or bool(operators and variables and variables <= columns)


def _with_placeholders(formula: str, columns: Iterable[Any]) -> tuple[str, dict[str, _Mention]]:
    known = {name for name in columns if isinstance(name, str) and name}
    bare = sorted((own for own in known if own in formula and not _is_syntax(own, known)), key=len, reverse=True)
    either = "|".join(map(re.escape, bare)) or "(?!)"
    pattern = rf"""`(?P<quoted>[^`]+)`|(?<![\w.])(?P<bare>{either})(?!\w|\(|\s*=(?!=)|\.\w+(?![\w(]))|"[^"]*"|'[^']*'"""
    placeholders: dict[_Mention, str] = {}

    def swap(found: re.Match) -> str:
        name, before, after = found["quoted"] or found["bare"], formula[: found.start()], formula[found.end() :]
        if name is None or (found["bare"] and re.fullmatch(r"[\d.]+", name) and before.count("(") > before.count(")")):
            return found[0]  # a string, or a number in a calculation
        categorical = bool(re.search(r"\bC\(\s*$", before) and re.match(r"\s*[,)]", after))
        return placeholders.setdefault(_Mention(name, categorical), _PLACEHOLDER.format(len(placeholders)))

    return re.sub(pattern, swap, formula), {name: mention for mention, name in placeholders.items()}


def _restored(text: str, mentions: dict[str, _Mention]) -> str:
    def swap(found: re.Match) -> str:
        before = text[: found.start()]
        return mentions[found[0]].text(before.count("(") > before.count(")")) if found[0] in mentions else found[0]

    return re.sub(r"column\d{4}__", swap, text)


def _column_for(table: pd.DataFrame, name: str) -> str:
    if name not in table.columns:
        raise missing_column(table, name)
    return name + HIDDEN if name + HIDDEN in table.columns else name  # a formula is in the user's words


def mentioned_columns(formula: str, table: pd.DataFrame) -> list[str]:
    mentions = _with_placeholders(formula, table.columns)[1].values()
    return list(dict.fromkeys(_column_for(table, own.column) for own in mentions))


def _covariate(domains: pd.DataFrame, mention: _Mention) -> Array:
    name = _column_for(domains, mention.column)
    cells = as_typed(domains, name) if mention.categorical else get(domains, name)
    reason = (
        "every domain needs its covariates, even a predicted one. Fill it in, or leave the row out with --drop-row."
    )
    refuse_rows(domains, name, cells.isna(), reason)
    numeric = types.is_numeric_dtype(cells) or header(domains, name) in origin(domains).problems
    if mention.categorical or not numeric:
        return labels(domains, name).to_numpy()
    return times(domains, name) if header(domains, name) == header(domains, "year") else numbers(domains, name)


class Design:
    """The `names` and `values` of a formula's columns on one table, and the means to make the same ones on another."""

    def __init__(self, formula: str, table: pd.DataFrame) -> None:
        self.formula = formula
        self._spec: Any = None
        self._used: dict[str, _Mention] = {}
        self._levels: dict[str, Array] = {}  # of the categorical mentions
        if formula.strip() != "1":
            text, mentions = _with_placeholders(formula, table.columns)
            terms = [term.strip() for term in text.split("+")]
            plain = len(set(terms)) == len(terms) and all(term in mentions for term in terms)
            # Plain numbers are the usual case, which spares a slow import.
            if not (plain and all(_covariate(table, mentions[term]).dtype.kind == "f" for term in terms)):
                self.names, self.values = self._evaluated(text, mentions, table)
                self._refuse_infinite(table, self.values)
                return
            self._used = {term: mentions[term] for term in terms}
        self.names = ["Intercept", *(own.column for own in self._used.values())]
        self.values = self.on(table)

    def columns(self, table: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Those of another table that are needed: as categories, and as numbers."""
        found = {name: _column_for(table, own.column) for name, own in self._used.items()}
        return [found[name] for name in self._levels], [found[name] for name in found if name not in self._levels]

    def categories(self, table: pd.DataFrame) -> dict[str, list[str]]:
        """The first table's, by their column in this one."""
        return {_column_for(table, self._used[n].column): list(map(as_text, own)) for n, own in self._levels.items()}

    def on(self, table: pd.DataFrame) -> Array:
        """The values for a table that has no blanks, and no other categories than the first."""
        data: dict[str, Any] = {n: _covariate(table, own) for n, own in self._used.items() if n not in self._levels}
        if self._spec is None:
            return np.array([np.ones(len(table)), *data.values()]).T
        for name, levels in self._levels.items():
            codes, found = coded_labels(table, _column_for(table, self._used[name].column))
            places = pd.Index(map(as_text, levels)).get_indexer(found)
            data[name] = pd.Categorical.from_codes(places[codes], levels)
        with np.errstate(all="ignore"):
            matrix = self._spec.get_model_matrix(pd.DataFrame(data, range(len(table))), context={"np": np})
        values = np.asarray(matrix, dtype=float)
        self._refuse_infinite(table, values)
        return values

    def _refuse_infinite(self, table: pd.DataFrame, values: Array) -> None:
        reason = "the covariate is not a finite number. Change the formula, or use --drop-row."
        for name, column in zip(self.names, values.T, strict=True):
            refuse_rows(table, name, ~np.isfinite(column), reason)

    def _evaluated(self, text: str, mentions: dict[str, _Mention], table: pd.DataFrame) -> tuple[list[str], Array]:
        import formulaic

        try:
            parsed: Any = formulaic.Formula(text)
            if not isinstance(parsed, formulaic.SimpleFormula):
                raise InputError(f"Covariates are a right-hand side such as 'x + C(group)', not '{self.formula}'.")
            named = (name for name in sorted(parsed.required_variables) if name.isidentifier() or name in table)
            self._used = mentions | {name: _Mention(name, False) for name in named if name not in mentions}
            data = pd.DataFrame({name: _covariate(table, own) for name, own in self._used.items()}, range(len(table)))
            coded = [name for name in data if self._used[name].categorical or data[name].dtype.kind == "O"]
            self._levels = {name: np.sort(data[name].to_numpy()[~data[name].duplicated()]) for name in coded}
            levels = sum(map(len, self._levels.values()))
            if levels > MOST_COEFFICIENTS or levels * len(data) > _MOST_CELLS:
                raise InputError(
                    f"The covariates '{self.formula}' have {levels:,} categories over {len(data):,} domains, too many "
                    "for fixed effects. Use a random effect, Effect(name, Independent(column)), in their place."
                )
            with np.errstate(all="ignore"):
                matrix = parsed.get_model_matrix(data, na_action="ignore", context={"np": np})
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            cause = _restored(str(error).splitlines()[0], mentions)
            raise InputError(f"Cannot use the covariates '{self.formula}': {cause}") from None
        self._spec = matrix.model_spec
        return [_restored(name, mentions) for name in matrix.columns], np.asarray(matrix, dtype=float)
