"""From a boundary file to what a fit keeps of it: each unit's outline, projected and snapped to a grid."""

import numpy as np
import pandas as pd

from ..models.common.arrays import Array
from ..models.common.errors import InputError, listing, note
from ..models.common.keys import near_matches
from ..models.factory.model import Model
from ..tables.boundaries import Boundaries
from ..tables.joining import loose_labels
from ..tables.roles import plain_name
from .layout import joined_cells, plural, unit_columns, unit_noun

Outlines = dict[str, list[list[int]]]  # by unit, each ring as x, y, x, y...; y runs down
NO_DATA = ""  # stands for the features that match no unit
_GRID = 1600  # steps along the longer side. Snapping moves both sides of a border alike, so it leaves no gaps.
_MOST_LISTED = 20


def outlines(model: Model, boundaries: Boundaries) -> Outlines:
    labels = _labels(model, boundaries)
    rings = [ring for own in boundaries.rings for ring in own]
    owners = np.repeat(labels, [len(own) for own in boundaries.rings])
    rings = _projected(rings, owners != NO_DATA)
    ours = np.vstack([ring for ring, owner in zip(rings, owners, strict=True) if owner != NO_DATA])
    corner, extent = np.array([ours[:, 0].min(), ours[:, 1].max()]), np.ptp(ours, axis=0)
    step = (extent.max() or 1) / _GRID
    found: Outlines = {}
    for ring, owner in zip(rings, owners, strict=True):
        points = np.round((ring - corner) * [1, -1] / step).astype(np.int64)
        if owner == NO_DATA and not ((points >= 0) & (points <= extent / step + 1)).all():
            continue
        if len(kept := _corners(points)) > 2:
            found.setdefault(owner, []).append(kept.ravel().tolist())
        elif owner not in found:  # too small for the grid, but it must not vanish
            found[owner] = [(points[0] + np.array([[0, 0], [2, 0], [2, 2], [0, 2]])).ravel().tolist()]
    return found


def _corners(points: Array) -> Array:
    """A ring without its repeated points, or those on a straight run."""
    points = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    before, after = points - np.roll(points, 1, axis=0), np.roll(points, -1, axis=0) - points
    return points[before[:, 0] * after[:, 1] != before[:, 1] * after[:, 0]]


def _projected(rings: list[Array], central: Array) -> list[Array]:
    """Lambert's azimuthal equal-area projection, about the middle of the `central` rings.

    Coordinates that cannot be degrees are taken to be projected already.
    """
    points = np.vstack(rings)
    if (np.abs(points).max(axis=0) > [360, 90]).any():
        return rings
    longitude, latitude = np.radians(points.T)
    sphere = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    directions, starts = np.column_stack(sphere), np.cumsum([0, *map(len, rings[:-1])])
    middle = directions[starts[central]].mean(axis=0)
    bearing, height = np.arctan2(middle[1], middle[0]), np.arctan2(middle[2], np.hypot(*middle[:2]))
    east = np.array([-np.sin(bearing), np.cos(bearing), 0])
    up = np.array([np.cos(height) * east[1], -np.cos(height) * east[0], np.sin(height)])
    stretch = np.sqrt(2 / np.maximum(1 + directions @ up, 1e-6))
    return np.split(stretch[:, None] * (directions @ np.column_stack([east, np.cross(up, east)])), starts[1:])


def _labels(model: Model, boundaries: Boundaries) -> Array:
    """Each feature's unit, by the property that matches the most."""
    columns, properties = unit_columns(model, model.target(None)), boundaries.properties.fillna("")
    units = joined_cells(columns).unique()
    offered = {f"'{name}'": pd.Index(properties[name], dtype=object) for name in properties}
    by_name = {plain_name(name): name for name in properties}
    namesakes = [by_name.get(plain_name(name), "") for name in columns]
    if all(namesakes):
        offered = {listing(namesakes): joined_cells(properties[namesakes]), **offered}
    found = {name: _matched(units, own) for name, own in offered.items()}
    counts = {name: len(set(own) - {NO_DATA}) for name, own in found.items()}
    best = [name for name in counts if counts[name] == max(counts.values()) > 0]
    nouns = plural(unit_noun(model))
    if not best:
        near = near_matches(units, (label for own in offered.values() for label in own))
        raise InputError(
            f"No property of {boundaries.name} holds the labels of the {nouns}, such as {listing(units, 3)}. Its "
            f"properties are {listing(properties.columns, 15) or 'none'}.{near}"
        )
    if best[0] != listing(namesakes) and any((found[name] != found[best[0]]).any() for name in best):
        raise InputError(
            f"The properties {listing(best, quote=False)} of {boundaries.name} all match the {nouns}, in different "
            "ways. Give your key column the name of the right one."
        )
    labels, spare = found[best[0]], offered[best[0]][found[best[0]] == NO_DATA].unique()
    drawn = {label for label, rings in zip(labels, boundaries.rings, strict=True) if rings} - {NO_DATA}
    if not drawn:
        raise InputError(f"The features of {boundaries.name} that match the {nouns} have no polygons.")
    if len(lacking := units[~units.isin(drawn)]):
        note(
            f"{len(lacking):,} of the {nouns} have no boundary in {boundaries.name}, and are not on the map: "
            f"{listing(lacking, _MOST_LISTED)}.{near_matches(lacking, spare)}"
        )
    if len(spare):
        note(f"{boundaries.name}, property {best[0]}: there are no estimates for {listing(spare, _MOST_LISTED)}.")
    if len(shared := pd.Index(labels)[pd.Index(labels).duplicated()].unique().difference([NO_DATA])):
        note(f"{boundaries.name}: several features are labelled {listing(shared)}, and all get that one's estimate.")
    return labels


def _matched(units: pd.Index, offered: pd.Index) -> Array:
    """Exactly, or else without regard to case, leading zeros or US states' postal codes."""
    ours, theirs = (
        loose_labels(pd.DataFrame({"label": own.where(own != "", "\0")}), ["label"]).str.lstrip("0")
        for own in (units, offered)
    )
    rows = units.get_indexer(offered)
    if ours.is_unique and theirs.nunique() == offered.nunique():
        rows = ours.get_indexer(theirs)
    return np.where(rows >= 0, units.to_numpy()[rows], NO_DATA)
