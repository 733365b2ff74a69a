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
from ..common.columns import HIDDEN, as_typed, get, header, labels, missing_column, numbers, origin, refuse_rows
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


def _covariate(domains: pd.DataFrame, mention: _Mention) -> Array:
    name = mention.column
    if name not in domains.columns:
        raise missing_column(domains, name)
    name = name + HIDDEN if name + HIDDEN in domains.columns else name  # a formula is in the user's words
    cells = as_typed(domains, name) if mention.categorical else get(domains, name)
    reason = (
        "every domain needs its covariates, even a predicted one. Fill it in, or leave the row out with --drop-row."
    )
    refuse_rows(domains, name, cells.isna(), reason)
    numeric = types.is_numeric_dtype(cells) or header(domains, name) in origin(domains).problems
    if mention.categorical or not numeric:
        return labels(domains, name).to_numpy()
    return times(domains, name) if header(domains, name) == header(domains, "year") else numbers(domains, name)


def design_matrix(formula: str, domains: pd.DataFrame) -> tuple[list[str], Array]:
    """The names and values of the columns."""
    if formula.strip() == "1":
        return ["Intercept"], np.ones((len(domains), 1))
    text, mentions = _with_placeholders(formula, domains.columns)
    terms = [term.strip() for term in text.split("+")]
    if len(set(terms)) == len(terms) and all(term in mentions for term in terms):
        columns = [_covariate(domains, mentions[term]) for term in terms]
        if all(own.dtype.kind == "f" for own in columns):  # the usual case, which spares a slow import
            return ["Intercept", *(mentions[term].column for term in terms)], np.column_stack(
                [np.ones(len(domains)), *columns]
            )
    names, values = _evaluated(formula, text, mentions, domains)
    for name, column in zip(names, values.T, strict=True):
        refuse_rows(
            domains,
            name,
            ~np.isfinite(column),
            "the covariate is not a finite number. Change the formula, or use --drop-row.",
        )
    return names, values


def _evaluated(
    formula: str, text: str, mentions: dict[str, _Mention], domains: pd.DataFrame
) -> tuple[list[str], Array]:
    import formulaic

    try:
        parsed: Any = formulaic.Formula(text)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError(f"Covariates are a right-hand side such as 'x + C(group)', not '{formula}'.")
        named = (name for name in sorted(parsed.required_variables) if name.isidentifier() or name in domains)
        others = {name: _Mention(name, False) for name in named if name not in mentions}
        used = mentions | others
        data = pd.DataFrame({name: _covariate(domains, own) for name, own in used.items()}, range(len(domains)))
        levels = sum(data[name].nunique() for name in data if used[name].categorical or data[name].dtype.kind == "O")
        if levels > MOST_COEFFICIENTS or levels * len(data) > _MOST_CELLS:
            raise InputError(
                f"The covariates '{formula}' have {levels:,} categories over {len(data):,} domains, too many "
                "for fixed effects. Use a random effect, Effect(name, Independent(column)), in their place."
            )
        with np.errstate(all="ignore"):
            matrix = parsed.get_model_matrix(data, na_action="ignore", context={"np": np})
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(
            f"Cannot use the covariates '{formula}': {_restored(str(error).splitlines()[0], mentions)}"
        ) from None
    return [_restored(name, mentions) for name in matrix.columns], np.asarray(matrix, dtype=float)
