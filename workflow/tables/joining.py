"""Match one table's rows to another's by their labels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..models.common.columns import CONTROLLED, header, origin
from ..models.common.errors import InputError, listing, note
from ..models.common.keys import match, row_labels, unique_labels
from .roles import KEY_ROLES, find_column
from .rows import texts, with_own_origin

_POSTAL_CODES = {
    "alabama": "al", "alaska": "ak", "arizona": "az", "arkansas": "ar", "california": "ca", "colorado": "co",
    "connecticut": "ct", "delaware": "de", "district of columbia": "dc", "florida": "fl", "georgia": "ga",
    "hawaii": "hi", "idaho": "id", "illinois": "il", "indiana": "in", "iowa": "ia", "kansas": "ks",
    "kentucky": "ky", "louisiana": "la", "maine": "me", "maryland": "md", "massachusetts": "ma", "michigan": "mi",
    "minnesota": "mn", "mississippi": "ms", "missouri": "mo", "montana": "mt", "nebraska": "ne", "nevada": "nv",
    "new hampshire": "nh", "new jersey": "nj", "new mexico": "nm", "new york": "ny", "north carolina": "nc",
    "north dakota": "nd", "ohio": "oh", "oklahoma": "ok", "oregon": "or", "pennsylvania": "pa",
    "rhode island": "ri", "south carolina": "sc", "south dakota": "sd", "tennessee": "tn", "texas": "tx",
    "utah": "ut", "vermont": "vt", "virginia": "va", "washington": "wa", "west virginia": "wv", "wisconsin": "wi",
    "wyoming": "wy", "american samoa": "as", "guam": "gu", "northern mariana islands": "mp", "puerto rico": "pr",
    "virgin islands": "vi", "u.s. virgin islands": "vi",
}  # fmt: skip


def loose_labels(table: pd.DataFrame, keys: Sequence[str]) -> pd.Index:
    folded = {key: texts(table, key).str.casefold() for key in keys}
    return row_labels(pd.DataFrame({key: own.map(_POSTAL_CODES).fillna(own) for key, own in folded.items()}), keys)


def matching_rows(table: pd.DataFrame, other: pd.DataFrame, keys: Mapping[str, list[str]], name: str) -> np.ndarray:
    """The row of `other` for each of the table's, given the other's columns for each of its keys.

    Labels may differ in case, or be US states' names and postal codes.
    """
    other = other.assign(**{",".join(own): row_labels(other, own) for own in keys.values() if len(own) > 1})
    ours, theirs = list(keys), [",".join(own) for own in keys.values()]
    wanted, offered = row_labels(table, ours), unique_labels(other, theirs)
    if wanted.isin(offered).all():
        return offered.get_indexer(wanted)
    loose_wanted, loose_offered = loose_labels(table, ours), loose_labels(other, theirs)
    sound = loose_offered.is_unique and loose_wanted.nunique() == wanted.nunique()
    rows = loose_offered.get_indexer(loose_wanted) if sound else offered.get_indexer(wanted)
    if (rows < 0).any():
        try:
            match(wanted[rows < 0], offered.delete(rows[rows >= 0]), name, str(origin(other)))
        except InputError as error:
            raise InputError(f"{error} Correct the labels, or leave rows out with --drop-row.") from None
    first = np.argmax(wanted != offered[rows])
    note(
        f"{origin(other)} is joined without regard to case or US states' postal codes: '{wanted[first]}' is "
        f"'{offered[rows[first]]}'."
    )
    return rows


def _shared_keys(table: pd.DataFrame, other: pd.DataFrame) -> dict[str, list[str]]:
    """The table's key columns, each with the other's for it. With no usual key, all their common columns of labels."""

    def theirs(name: str) -> list[str]:
        for names in ([header(table, name)], [name], origin(table).parts.get(name, [""])):
            if all(found := [find_column(other, own) for own in names]):
                return [own for own in found if own]
        return []

    keys = {name: found for name in KEY_ROLES if name in table and (found := theirs(name))}
    if set(keys) <= {"year"}:
        labels = (name for name in table if table[name].dtype.kind == "O" and name not in origin(table).headers)
        keys |= {name: found for name in labels if (found := theirs(name))}
    return keys


def with_columns_of(table: pd.DataFrame, with_roles: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame | None:
    """The table with the other's further columns; None if they share no labels."""
    keys = _shared_keys(with_roles, other)
    if not keys:
        return None
    rows = matching_rows(with_roles, other, keys, str(origin(table)))
    used = {name for own in keys.values() for name in own}
    added = [
        name
        for name in other.columns
        if name not in {*used, *origin(with_roles).chosen} and not find_column(table, name)
    ]
    result, known = with_own_origin(table), origin(other)
    found = origin(result)
    for name in added:
        result[name] = other[name].iloc[rows].set_axis(table.index)
        if name in known.typed:
            found.typed[name] = known.typed[name].reindex(other.index[rows]).set_axis(table.index)
        found.inherit(name, known, name)
    shown = listing(name for name in added if not name.endswith(CONTROLLED))
    found.notes += [
        *known.notes,
        f"{known} adds the columns {shown or '(none)'}, by {listing(header(with_roles, key) for key in keys)}.",
    ]
    return result
