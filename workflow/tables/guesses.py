"""Which column is likely to play a role. A guess is only ever shown to the user."""

import re
from collections.abc import Collection
from itertools import combinations, pairwise

import pandas as pd

from ..models.common.columns import CONTROLLED, origin, said_of
from ..models.common.errors import InputError
from ..models.common.headers import words_of
from ..models.common.periods import is_period, read_periods
from ..models.factory.uncertainty import FORMS, role_of
from .roles import KEY_ROLES
from .rows import texts

# Searched in a header's words, in this order.
_NUMBER_WORDS = {
    "bias": r"\b(bias|audit)",
    "estimate": (
        r"\b(estimates?|est|rates?|percent(age)?|pct|prevalence|proportion|mean|average|value|reported|score"
        r"|undercount)\b|^e$|\d{3}p?e$"
    ),
    "n": r"^(n|sample( size)?|n obs|respondents)$",
    "trials": (
        r"\b(trials|operations|procedures|patients|admissions|discharges|denominator|at bats|tested|births"
        r"|attempts)\b"
    ),
    "exposure": r"\b(exposure|expected|population|pop|person years|households|residents)\b",
    "events": r"\b(events|deaths|cases|count|observed|hits|numerator|infections|successes|positives?)\b",
}
_ALSO = {
    "reported": "estimate",
    "undercount": "estimate",
    "population": "exposure",
    "exposure": "trials",
    "trials": "exposure",
}
_LABEL_WORDS = r"\b(code|fips|geo ?id|id|state|county|area|district|region|tract|ward|hospital)\b"
_PERIOD_WORDS = r"\b(year|fy|period|date|quarter|month|time|timeperiod)\b"
_NAME_WORDS = r"\b(name|area|state|county|district|ward|hospital|geography)\b"
_NO_MEASUREMENT = (*FORMS, "lower", "upper", "label", "period", "n")
_SAMPLED = 300  # distinct cells
_MOST_KEY_PARTS = 8  # columns, every two of which are tried as a key


def column_kind(table: pd.DataFrame, name: str) -> str:
    """'period', 'label', a form of uncertainty, one of `_NUMBER_WORDS`, or else 'number'."""
    words, cells = words_of(f"{name} {origin(table).described.get(name, '')}"), texts(table, name)
    distinct, numeric = [own for own in cells.unique()[:_SAMPLED] if own], table[name].dtype.kind in "if"
    timely = re.search(_PERIOD_WORDS, words) and not re.search(r"\bper(son)?\b", words)
    if distinct and (timely or not numeric) and all(map(is_period, distinct)) and (timely or not distinct[0].isdigit()):
        return "period"
    if not (numeric or name in origin(table).problems):
        return "label"
    said = said_of(table, name).kind or {"m": "moe", "sd": "se"}.get(words)
    if said and (
        said not in ("lower", "upper") or len(words.split()) < 3 or re.search(r"\b(ci|limit|bound|confidence)", words)
    ):
        return said
    kind = next((kind for kind, rule in _NUMBER_WORDS.items() if re.search(rule, words)), None)
    if table[name].dtype.kind != "f" and re.search(_LABEL_WORDS, words) and not kind:
        return "label"
    return kind or "number"


def kinds(table: pd.DataFrame) -> dict[str, str]:
    own = (name for name in table.columns if name not in origin(table).headers and not name.endswith(CONTROLLED))
    return {name: column_kind(table, name) for name in own}


def likely_roles(table: pd.DataFrame, role: str, of: str, taken: Collection[str]) -> dict[str, str]:
    """A column for the role. For the uncertainty of the measurement `of`, the role may be another form's, or two."""
    free = {name: kind for name, kind in kinds(table).items() if name not in taken}
    if of:
        return _uncertainty(table, of, free)
    if role in KEY_ROLES and role != "year":
        return {role: key} if (key := _key(table, role, free)) else {}
    kind = {"year": "period"}.get(role, "n" if role.endswith("_n") else role)
    named = [
        name
        for name in free
        if re.search(rf"\b{re.escape(words_of(role))}\b", words_of(name))
        and free[name] not in (*FORMS, "lower", "upper")
    ]
    alike = named or [name for wanted in (kind, _ALSO.get(kind)) for name in free if free[name] == wanted]
    if "estimate" in (kind, _ALSO.get(kind)):  # a measurement stands just before its uncertainty
        order = list(kinds(table).items())
        before = [
            a
            for (a, own), (_, then) in pairwise(order)
            if a in free and own not in _NO_MEASUREMENT and then in (*FORMS, "lower")
        ]
        alike = [name for name in before if name in alike] or alike or before
    return {role: alike[0]} if alike else {}


def _uncertainty(table: pd.DataFrame, of: str, free: dict[str, str]) -> dict[str, str]:
    """The nearest after the measurement, or failing that before it."""
    order = list(table.columns)
    start = order.index(origin(table).headers.get(of, of)) if origin(table).headers.get(of, of) in order else 0
    others = tuple(f"{name}_" for name in order if name != order[start])  # bias_se belongs to bias
    nearby = sorted(
        (name for name in free if not name.startswith(others)),
        key=lambda name: (order.index(name) < start, abs(order.index(name) - start)),
    )
    first = {free[name]: name for name in reversed(nearby)}
    if exact := next((name for name in nearby if free[name] in FORMS), None):
        return {role_of(of, free[exact]): exact}
    return {role_of(of, end): first[end] for end in ("lower", "upper")} if {"lower", "upper"} <= set(first) else {}


def _key(table: pd.DataFrame, role: str, free: dict[str, str]) -> str | None:
    """A column that tells the rows apart, with any period; failing that two; failing that the most varied."""
    cells = pd.DataFrame(
        {name: texts(table, name) for name, kind in kinds(table).items() if kind in ("label", "period")}
    )
    periods = [name for name in cells if column_kind(table, name) == "period"]
    labels = [name for name in cells if free.get(name) == "label"]

    def merit(name: str) -> tuple[bool, int, bool, bool]:
        words = words_of(f"{name} {origin(table).described.get(name, '')}")
        return (
            role == "eps" and role in words,
            cells[name].nunique(),
            not cells[name].str.contains(r"\d").all(),
            bool(re.search(_NAME_WORDS, words)),
        )

    ranked = sorted(labels, key=merit, reverse=True)
    for columns in ([ranked[0]], *combinations(labels[:_MOST_KEY_PARTS], 2)) if ranked else ():
        # A long file repeats every area for each sex or age, which is for --where. Parts of a code do not cross fully.
        crossed = (
            len(columns) > 1 and len(cells[list(columns)].drop_duplicates()) == cells[list(columns)].nunique().prod()
        )
        if not crossed and not cells.duplicated([*columns, *periods]).any():
            return ",".join(columns)
    return next(iter(ranked), None)


def step_of(table: pd.DataFrame, name: str) -> str:
    """How a column of periods would be read."""
    try:
        periods = read_periods([own for own in texts(table, name).unique() if own])
    except InputError as error:
        return str(error)
    return f"{periods.form}, a {periods.step} to a step" if periods else "plain numbers"
