"""posterior.nc: an ArviZ DataTree, with a `composae` group that holds the model."""

import io
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..models.common.errors import InputError
from ..models.factory.model import COEFFICIENTS
from ..results.arviz_data import attributes
from ..results.arviz_groups import Variables, saved_groups
from ..results.posterior import Posterior
from . import codec
from .folders import recover
from .schema import FORMAT_VERSION, from_record, to_record

FILE_NAME = "posterior.nc"


def file_attributes(fit: Posterior) -> dict[str, Any]:
    return {"composae_format_version": FORMAT_VERSION, **attributes(fit)}


def _write_group(group: Any, variables: Variables, coords: Variables) -> None:
    """As xarray would write it, but a chain at a time, and without the second that xarray takes to import."""
    import h5py

    everything = coords | variables
    group.dimensions = {d: n for dims, values in everything.values() for d, n in zip(dims, values.shape, strict=True)}
    for name, (dims, values) in everything.items():
        flags = values.dtype == bool
        dtype = h5py.string_dtype() if values.dtype == object else np.int8 if flags else values.dtype
        variable = group.create_variable(name, dims, dtype)
        for part in range(len(values)) if values.ndim == 3 else [slice(None)]:
            variable[part] = values[part]
        if flags:
            variable.attrs["dtype"] = "bool"
        labels = [key for key, (own, _) in coords.items() if own != (key,) and own[0] in dims]
        if labels and name in variables:
            variable.attrs["coordinates"] = " ".join(labels)


def checksum(array: np.ndarray) -> int:
    total = 0
    for chain in array:
        for start in range(0, len(chain), 50):
            total = zlib.crc32(np.ascontiguousarray(chain[start : start + 50]).tobytes(), total)
    return total


def _checksums(fit: Posterior) -> list[int]:
    values = (fit.values[name] for name in sorted(fit.values))
    return [checksum(array) for array in (fit.parameters, *values, *fit.added.values())]


def draws_key(fit: Posterior) -> str:
    """The same for every summary of the same draws."""
    return f"{checksum(fit.parameters):08x}{checksum(fit.values[fit.model.target(None).name]):08x}"


class _PatientFile(io.FileIO):
    """Keeps a write error for later. HDF5 may crash the process when it meets a full disk."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = error
            return 0


def write_posterior(fit: Posterior, path: Path) -> None:
    import h5netcdf  # slow to import

    record: dict[str, Any] = dict(map(to_record, (fit.run, fit.reporting))) | {"checksums": _checksums(fit)}
    record |= {"stats": list(fit.stats), "added": list(fit.added)}
    groups = saved_groups(fit)
    blob = np.frombuffer(codec.encode(fit.model.shareable(), record), np.uint8)
    with _PatientFile(path, "w+") as stream:
        try:
            with h5netcdf.File(stream, "w") as file:
                file.attrs.update(file_attributes(fit))
                for name, group in groups.items():
                    _write_group(file.create_group(name), group.variables, group.coords)
                _write_group(file.create_group("composae"), {"model": (("byte",), blob)}, {})
        finally:
            if stream.error:
                raise stream.error


def read_posterior(source: str | os.PathLike) -> Posterior:
    import xarray

    path = Path(source)
    if path.is_dir():
        recover(path)
        path /= FILE_NAME
    if not path.is_file():
        raise InputError(f"There is no saved fit at '{path}'. Give the folder that `composae fit --out` wrote.")
    try:
        with path.open("rb") as stream, xarray.open_datatree(stream, engine="h5netcdf", cache=False) as tree:
            return _restore(tree, path)
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # HDF5, zip and JSON each have errors of their own
        raise InputError(f"'{path}' is damaged and cannot be read ({type(error).__name__}: {error}).") from None


def _restore(tree: Any, path: Path) -> Posterior:
    version = tree.attrs.get("composae_format_version")
    if version is None:
        raise InputError(f"'{path}' was not written by composae.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {version}, from a newer composae; "
            f"this one reads up to {FORMAT_VERSION}. Upgrade composae."
        )
    model, record = codec.decode(tree["composae"]["model"].values.tobytes(), version)
    posterior = tree["posterior"]
    parameters = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(model.system.parameters)))
    for k, parameter in enumerate(model.system.parameters):
        parameters[:, :, k] = posterior[parameter.variable].values
    values = {
        name: posterior[name].values for name in [*model.targets, *([COEFFICIENTS] if model.coefficients else [])]
    }
    recorded = record.get("stats", tree["sample_stats"].data_vars if "sample_stats" in tree else ())
    stats = {str(name): tree["sample_stats"][name].values for name in recorded}
    added = {name: posterior[name].values for name in record.get("added", ())}
    run, reporting = (from_record(name, record[name], version) for name in ("run", "reporting"))
    fit = Posterior(model, parameters, values, stats, run, reporting, added=added)
    if _checksums(fit) != record["checksums"]:
        raise InputError(f"'{path}' is damaged: its draws do not match their checksums.")
    return fit
