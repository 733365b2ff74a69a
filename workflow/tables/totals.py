"""Rows that are a total or a parent of the others, found from their words, their codes or their values."""

import re
import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..models.common.columns import origin, said_of
from ..models.common.errors import listing
from .rows import texts

_TOTAL = re.compile(
    r"(?i)((grand|sub|national|state|us|u\.s\.)[ -]?)?totals?\b.*|all( \w+s)?|sum|overall|average|nation(al"
    r"|wide)?( average)?"
    r"|united states|u\.s\.a?\.?|usa?|(state|county|city|district|region|province)[ -]?wide( average| total)?"
    r"|\w[\w ]{0,30} [(]?(total|overall)[)]?|(entire|whole) (state|country|county)"
)
_FEWEST_CHILDREN = 4
_MOST_SUSPECTS = 60  # one for each state; more than that is some other pattern
_FAR_SMALLER = 0.6  # a parent's standard error over the smallest child's
_NEAR_POOLED = 1.5  # the factor within which it is what its children's would give
_CENTRAL = [0.1, 0.9]  # quantiles; even a weighted average of the rows seldom leaves them


def parent_rows(table: pd.DataFrame) -> dict[str, pd.Index]:
    """By the label that would drop them."""
    columns = [name for name in table if table[name].dtype.kind in "Oi" and name not in origin(table).headers]
    cells = {name: texts(table, name) for name in columns if table[name].dtype.kind == "O" or _is_code(table, name)}
    names = [own for own in cells.values() if own.nunique() > 3]
    found = {
        label: table.index[own == label] for own in names for label in own.unique() if _TOTAL.fullmatch(label[:80])
    }
    worded = [own for own in names if not own[:50].str.contains(r"\d").all()]
    worded = [own for own in worded if own.is_unique] or [own for own in names if own.is_unique] or worded
    shown = max(worded or names or [texts(table, table.columns[0])], key=pd.Series.nunique)
    by_rule = [
        *(_parent_codes(own) & _stands_out(table) for own in names),
        *_named_by_children(shown, list(cells.values())),
    ]
    for rows in (*by_rule, *(() if found else _by_values(table))):
        labels = shown[rows].unique()
        if len(labels) <= _MOST_SUSPECTS:
            found |= {label: table.index[shown == label] for label in labels if label}
    return found


def total_note(table: pd.DataFrame, label: str, rows: pd.Index) -> str:
    quoted = shlex.quote(label) if "'" in label else f"'{label}'"
    return (
        f"{origin(table)}, row {listing(rows, quote=False)}: '{label}' looks like a total, and is being treated as one "
        f"more domain. To leave it out, add --drop-row {quoted}."
    )


def _is_code(table: pd.DataFrame, name: str) -> bool:
    return name == table.columns[0] or bool(re.search(r"(?i)code|fips|geo|\bid\b|area|county", str(name)))


def _parent_codes(cells: pd.Series) -> np.ndarray:
    """99000 among 99001 and 99003, or 99 among them. In a plain sequence, 100 follows 99 and is no parent."""
    codes = cells.str.replace(r"^\d{7}US", "", regex=True)
    distinct = set(codes.unique()) - {""}
    if not all(re.fullmatch(r"[A-Z]{0,3}[0-9]{1,15}", code) for code in distinct):
        return np.zeros(len(cells), dtype=bool)
    parents = set()
    for cut in (2, 3):
        children = pd.Series(
            [code[:-cut] for code in distinct if len(code) > cut and code[-cut:].strip("0")]
        ).value_counts()
        for prefix in children.index[children >= _FEWEST_CHILDREN]:
            letters = prefix.rstrip("0123456789")
            digits = prefix.removeprefix(letters)
            follows = letters + str(int(digits + "0" * cut) - 1).zfill(len(digits) + cut) in distinct
            counted = not letters and len(digits) < 2
            parents |= set() if follows or counted else {prefix, prefix + "0" * cut} & distinct
    return codes.isin(parents).to_numpy() & (len(parents) < len(distinct) / _FEWEST_CHILDREN)


def _stands_out(table: pd.DataFrame) -> np.ndarray:
    """A parent's uncertainty is among the smallest for a rate, and well above the usual for a total."""
    for name in table.select_dtypes("number"):
        if said_of(table, name).kind in ("se", "moe", "cv", "var"):
            values = table[name].astype(float)
            return (values.isna() | (values <= values.quantile(0.25)) | (values > 2 * values.median())).to_numpy()
    return np.ones(len(table), dtype=bool)


def _named_by_children(shown: pd.Series, columns: list[pd.Series]) -> Iterator[np.ndarray]:
    """England among the areas whose country is England. One county with its state's name is not enough."""
    for cells in columns:
        counts = cells[cells != shown].value_counts()
        groups = counts.index[counts >= _FEWEST_CHILDREN]
        named = shown.isin(groups) & (shown != "") & ~shown.str.isdigit()
        few = shown[named].nunique() * _FEWEST_CHILDREN < shown.nunique()  # unlike a list of neighbours
        if cells is not shown and few and shown[named].nunique() > len(groups) / 2:
            yield named.to_numpy()


def _by_values(table: pd.DataFrame) -> Iterator[np.ndarray]:
    """A row that is the sum of all the others, or whose standard error is that of their average."""
    for name in table.select_dtypes("number") if len(table) > _FEWEST_CHILDREN else ():
        values = table[name].to_numpy(float, na_value=np.nan)
        usable = np.sort(values[values > 0])
        if len(usable) <= _FEWEST_CHILDREN or (values < 0).any() or not np.isfinite(usable).all():
            continue
        if np.isclose(usable[-1], usable[:-1].sum(), rtol=1e-6, atol=0):
            yield values == usable[-1]
        if said_of(table, name).kind in ("se", "moe") and usable[0] < _FAR_SMALLER * usable[1]:
            best, plain = (usable[1:] ** -2.0).sum() ** -0.5, np.sqrt((usable[1:] ** 2).sum()) / len(usable[1:])
            if best / _NEAR_POOLED < usable[0] < min(plain, _NEAR_POOLED * best) * _NEAR_POOLED:
                yield (values == usable[0]) & _is_central(table, name)


def _is_central(table: pd.DataFrame, uncertainty: str) -> np.ndarray:
    """An average lies among its parts. The estimates are taken to be the numbers just before their uncertainty."""
    numeric = list(table.select_dtypes("number"))
    if not (position := numeric.index(uncertainty)):
        return np.ones(len(table), dtype=bool)
    values = table[numeric[position - 1]].astype(float)
    return (values.between(*values.quantile(_CENTRAL)) | values.isna()).to_numpy()
