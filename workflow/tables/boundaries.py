"""Areas' boundaries from GeoJSON, a shapefile or a GeoPackage, and which of them touch."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..models.common.arrays import Array
from ..models.common.columns import as_text
from ..models.common.errors import InputError
from ..models.structures.adjacency import NEIGHBOUR
from .grids import MOST_BYTES

SUFFIXES = (".geojson", ".shp", ".gpkg")
_THROUGH_GDAL = (".shp", ".gpkg", ".zip")
_SAME_POINT = 1e-8  # of the map's extent: corners this close are one, whatever rounding each polygon had


@dataclass(repr=False)
class Boundaries:
    """`properties` has a row of text for each feature, and `rings` its outlines as arrays of (x, y)."""

    name: str
    properties: pd.DataFrame
    rings: list[list[Array]]

    def __repr__(self) -> str:
        return f"{self.name}: {self.properties.to_csv()} {sum(ring.sum() for own in self.rings for ring in own)}"


def read_boundaries(source: Any) -> Boundaries:
    """From a file, a GeoJSON mapping, or an object with `__geo_interface__` such as a GeoDataFrame."""
    if isinstance(source, Boundaries):
        return source
    if not isinstance(source, str | os.PathLike):
        return from_geojson(getattr(source, "__geo_interface__", source), "the map")
    path = Path(source)
    if not path.is_file():
        raise InputError(f"There is no boundary file '{path}'.")
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"{path.name} is larger than {MOST_BYTES // 10**6} MB, the limit. Use a coarser edition.")
    if path.suffix.lower() in _THROUGH_GDAL:
        return from_geojson(_through_gdal(path), path.name)
    try:
        return from_geojson(json.loads(path.read_bytes()), path.name)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} cannot be read as GeoJSON ({str(error)[:100]}).") from None


def _through_gdal(path: Path) -> dict[str, Any]:
    try:
        import pyogrio
        import shapely
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs an extra: pip install 'composae[maps]'. Or give GeoJSON."
        ) from None
    try:
        layers = [
            name for name, kind in pyogrio.list_layers(path) if kind and "Point" not in kind and "Line" not in kind
        ]
        found = pyogrio.raw.read(path, layer=layers[0]) if len(layers) == 1 else None
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path.name} cannot be read; it may be damaged, or lack its other files ({error}).") from None
    if found is None:
        raise InputError(f"{path.name} has {len(layers)} layers of polygons. Save the one that you want by itself.")
    described, _, shapes, columns = found
    rows = pd.DataFrame(dict(zip(described["fields"], columns, strict=True)), range(len(shapes))).to_dict("index")
    geometries = (getattr(shape, "__geo_interface__", None) for shape in shapely.from_wkb(shapes))
    return {"features": [{"properties": rows[k], "geometry": own} for k, own in enumerate(geometries)]}


def from_geojson(found: Any, name: str) -> Boundaries:
    if not (isinstance(found, dict) and isinstance(found.get("features"), list)):
        raise InputError(f"{name} is not a GeoJSON FeatureCollection. TopoJSON must be converted first.")
    rows, rings = [], []
    for number, feature in enumerate(found["features"], 1):
        try:
            rings.append(_rings(feature.get("geometry")))
            rows.append({"id": feature.get("id"), **(feature.get("properties") or {})})
        except (AttributeError, KeyError, TypeError, ValueError, IndexError):
            raise InputError(f"{name}, feature {number}: its coordinates or properties are damaged.") from None
    if not any(rings):
        raise InputError(f"{name} holds no polygons.")
    properties = pd.DataFrame(rows, dtype=object).map(lambda cell: as_text(cell).strip(), na_action="ignore")
    return Boundaries(name, properties.dropna(axis=1, how="all").astype(object), rings)


def _rings(geometry: Any) -> list[Array]:
    kind = geometry["type"] if geometry else None
    if kind == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    if kind not in ("Polygon", "MultiPolygon"):
        return []
    polygons = geometry["coordinates"] if kind == "MultiPolygon" else [geometry["coordinates"]]
    rings = [np.array(ring, dtype=float)[:, [0, 1]] for polygon in polygons for ring in polygon if len(ring)]
    if not all(np.isfinite(ring).all() for ring in rings):
        raise ValueError
    return rings


def touching_pairs(boundaries: Boundaries) -> pd.DataFrame:
    """Each property of a feature, beside that of each feature with which it shares a corner. An island has itself."""
    count = len(boundaries.rings)
    points = np.vstack([ring for own in boundaries.rings for ring in own])
    owners = np.repeat(np.arange(count), [sum(map(len, own)) for own in boundaries.rings])
    snapped = np.round(points / (_SAME_POINT * (np.ptp(points, axis=0).max() or 1)))
    corners = pd.factorize(snapped @ np.array([1, 1j]))[0]
    has = sparse.csr_array((np.ones(len(corners)), (owners, corners)), shape=(count, corners.max() + 1))
    first, second = sparse.csr_array(has @ has.T + sparse.eye_array(count)).nonzero()
    labels = boundaries.properties.dropna(axis=1)
    if labels.columns.empty:
        raise InputError(f"{boundaries.name} has no property that labels every feature.")
    sides = labels.iloc[first], labels.iloc[second].add_prefix(NEIGHBOUR)
    return pd.concat([side.reset_index(drop=True) for side in sides], axis=1)
