"""A model as JSON and plain arrays in one zip archive. Reading it runs no code and needs no pickle."""

import dataclasses
import hashlib
import io
import json
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..models.factory.hierarchical_normal import Assembled, HierarchicalNormal
from ..models.factory.model import Model
from .schema import from_record, to_record


class _Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, tuple):
            return {"is": "tuple", "items": self(list(value))}
        if isinstance(value, dict):
            return {"is": "dict", "items": {key: self(item) for key, item in value.items()}}
        if isinstance(value, pd.DataFrame):
            columns = {
                name: [None if pd.isna(x) else str(x) for x in cells]
                if cells.dtype.kind == "O"
                else self(cells.to_numpy())
                for name, cells in value.items()
            }
            return {"is": "table", "index": self(value.index.to_numpy()), "columns": columns}
        if sparse.issparse(value):
            matrix = sparse.csr_array(value, copy=True)
            matrix.sum_duplicates()
            return {
                "is": "sparse",
                "shape": self(list(matrix.shape)),
                "parts": self([matrix.data, matrix.indices, matrix.indptr]),
            }
        if not dataclasses.is_dataclass(value):
            name = f"a{len(self.arrays)}"
            self.arrays[name] = np.asarray(value)
            return {"is": "array", "name": name}
        name, stored = to_record(value)
        return {"is": name, "fields": {key: self(item) for key, item in stored.items()}}


class _Decoder:
    def __init__(self, arrays: Any, version: int) -> None:
        self.arrays, self.version = arrays, version

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        match value["is"]:
            case "tuple":
                return tuple(self(value["items"]))
            case "dict":
                return {key: self(item) for key, item in value["items"].items()}
            case "array":
                return self.arrays[value["name"]]
            case "sparse":
                matrix = sparse.csr_array(tuple(self(value["parts"])), shape=tuple(value["shape"]))
                matrix.check_format(full_check=True)
                return matrix
            case "table":
                index = pd.Index(self(value["index"]))
                columns = {
                    n: pd.Series(self(c), index, object if isinstance(c, list) else None)
                    for n, c in value["columns"].items()
                }
                return pd.DataFrame(columns, index)
        stored = {name: self(item) for name, item in value["fields"].items()}
        return from_record(value["is"], stored, self.version)


def encode(model: Model, record: dict[str, Any]) -> bytes:
    encoder, buffer = _Encoder(), io.BytesIO()
    text = json.dumps({"model": encoder(model), "record": record})
    arrays: dict[str, Any] = {"description": np.frombuffer(text.encode(), np.uint8), **encoder.arrays}
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def digest(model: Model) -> str:
    encoder = _Encoder()
    total = hashlib.sha256(json.dumps(encoder(model), sort_keys=True).encode())
    for array in encoder.arrays.values():
        total.update(array.tobytes())
    return total.hexdigest()


def decode(blob: bytes, version: int) -> tuple[HierarchicalNormal, dict[str, Any]]:
    with np.load(io.BytesIO(blob), allow_pickle=False) as arrays:
        described = json.loads(arrays["description"].tobytes())
        return Assembled(_Decoder(arrays, version)(described["model"])), described["record"]
