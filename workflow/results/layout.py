"""How a model's domains are laid out: as units, perhaps followed over periods, and what the user calls them."""

import re

import pandas as pd

from ..models.common.columns import as_text
from ..models.common.headers import words_of
from ..models.factory.model import Model
from ..models.factory.records.source import OF_POVERTY
from ..models.factory.targets import Target
from .domains import Domains

_TIME_NAMES = ("year", "time", "period")
_NOT_NOUNS = re.compile(r"\b(names?|id|codes?|fips|geo ?id|labels?|abbr\w*|number|no|key|index)\b")
_SPELLED_OUT = {"eps": "evaluation poststratum"}
_INDICATORS = {"head_count": "share with", "gap": "poverty gap in", "gini": "Gini coefficient of"}
_PLAIN_WORDS = re.compile(r"[^\W\d_]{3,}(?: [^\W\d_]+){0,3}")
_ABBREVIATION = re.compile(r"^[^aeiouy]+$|(name|num|id|cd|nm)$|^geo")


def time_key(model: Model) -> str | None:
    """The key column that counts time, if the domains are units followed over time."""
    counted = [key for key in model.keys if model.domains[key].dtype.kind == "i"]
    named = [*model.periods, *(key for key in counted if key in model.within or key.lower() in _TIME_NAMES)]
    return named[0] if named and len(model.keys) > 1 else None


def time_line(model: Model, labels: pd.Series) -> pd.Series:
    """Where each period's label lies in time."""
    times = model.periods.get(time_key(model) or "")
    return labels.map(as_text).map(times) if times else labels


def unit_columns(model: Model, target: Target) -> pd.DataFrame:
    """A target's key columns other than time, under the user's names."""
    keys = [key for key in target.keys if key != time_key(model)]
    return Domains(target.table, keys, model.headers, model.key_parts).frame({})


def joined_cells(columns: pd.DataFrame) -> pd.Index:
    """Each row's cells as one text, as the report's tables join them."""
    cells = zip(*(columns[name].map(as_text) for name in columns), strict=True)
    return pd.Index([", ".join(row) for row in cells] or ["all"] * len(columns), dtype=object)


def noun(model: Model, key: str) -> str:
    """The user's header where it reads as a noun, as 'County Name' does and 'GEO_ID' does not."""
    header = (model.key_parts.get(key) or [model.headers.get(key, key)])[-1]
    words = " ".join(_NOT_NOUNS.sub("", words_of(header)).split())
    chosen = words if _PLAIN_WORDS.fullmatch(words) and not _ABBREVIATION.search(words) else key.replace("_", " ")
    return _SPELLED_OUT.get(chosen, chosen)


def unit_noun(model: Model) -> str:
    keys = [key for key in model.keys if key != time_key(model)]
    return noun(model, keys[0]) if len(keys) == 1 else "domain"


def plural(word: str) -> str:
    for ending, replacement in ((r"(?<=[^aeiou])y$", "ies"), (r"(?<=strat)um$", "a"), (r"(s|x|ch|sh)$", r"\1es")):
        if re.search(ending, word):
            return re.sub(ending, replacement, word)
    return word + "s"


def quantity(model: Model, target: Target) -> str:
    """A target's name in words. The plain `value` takes the header of the column that measures it."""
    if model.records is not None and target.over_units is not None:
        outcome, line = model.headers.get(model.records.source, model.records.source), target.over_units.poverty_line
        below = f" below {line:,.6g}" if target.over_units.kind in OF_POVERTY else ""
        return f"{_INDICATORS.get(target.over_units.kind, target.name.replace('_', ' '))} {outcome}{below}"
    if target.name != "value":
        return target.name.replace("_", " ")
    header = model.headers.get(next(iter(model.sources)), "estimate")
    return header.lower() if _PLAIN_WORDS.fullmatch(header) and header[1:].islower() else header
