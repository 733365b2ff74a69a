"""posterior.nc: an ArviZ DataTree, with a `composae` group that holds the model."""

import dataclasses
import io
import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..models.errors import InputError
from ..models.model import COEFFICIENTS
from ..posterior import Posterior, Reporting, Run
from . import codec
from .folders import recover

FORMAT_VERSION = 1
FILE_NAME = "posterior.nc"


def to_datatree(fit: Posterior) -> xr.DataTree:
    model, (chains, draws, _) = fit.model, fit.parameters.shape
    sample = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords: dict = dict(sample)
    variables: dict = {
        p.variable: (("chain", "draw"), fit.parameters[:, :, k]) for k, p in enumerate(model.system.parameters)
    }
    for target in model.targets.values():
        variables[target.name] = (("chain", "draw", target.dimension), fit.values[target.name])
        coords[target.dimension] = target.labels.to_numpy()
    for target in model.targets.values():
        for key in target.keys if target.dimension == "_".join(model.keys) else ():
            if key not in coords and key not in variables:
                coords[key] = (target.dimension, target.table[key].to_numpy())
    if model.coefficients:
        variables[COEFFICIENTS] = (("chain", "draw", "coefficient"), fit.values[COEFFICIENTS])
        coords["coefficient"] = np.array(model.coefficients, dtype=object)
    seen = model.observations
    rows = {"observation": (seen["source"] + ": " + seen["label"]).to_numpy(dtype=object)}
    groups = {
        "posterior": xr.Dataset(variables, coords, {"inference_library": "composae", "sample_dims": ["chain", "draw"]}),
        "observed_data": xr.Dataset({"y": ("observation", seen["value"].to_numpy())}, rows),
        "constant_data": xr.Dataset({"se": ("observation", seen["se"].to_numpy())}, rows),
    }
    if fit.stats:
        groups["sample_stats"] = xr.Dataset(
            {name: (("chain", "draw"), value) for name, value in fit.stats.items()}, sample
        )
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "composae_format_version": FORMAT_VERSION,
        "seed": str(fit.run.seed),
        "sampler": fit.run.sampler,
        "options": json.dumps(fit.run.options),
        "versions": json.dumps(fit.run.versions),
    }
    return tree


def checksum(array: np.ndarray) -> int:
    total = 0
    for chain in array:
        for start in range(0, len(chain), 50):
            total = zlib.crc32(np.ascontiguousarray(chain[start : start + 50]).tobytes(), total)
    return total


def _checksums(fit: Posterior) -> list[int]:
    return [checksum(array) for array in (fit.parameters, *(fit.values[name] for name in sorted(fit.values)))]


def identity(fit: Posterior) -> str:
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
    record = {
        "run": dataclasses.asdict(fit.run),
        "reporting": dataclasses.asdict(fit.reporting),
        "checksums": _checksums(fit),
    }
    tree = to_datatree(fit)
    tree["composae"] = xr.Dataset({"model": ("byte", np.frombuffer(codec.encode(fit.model, record), np.uint8))})
    with _PatientFile(path, "w+") as stream:
        try:
            tree.to_netcdf(stream, engine="h5netcdf")
        finally:
            if stream.error:
                raise stream.error


def read_posterior(source: str | os.PathLike) -> Posterior:
    path = Path(source)
    if path.is_dir():
        recover(path)
        path /= FILE_NAME
    if not path.is_file():
        raise InputError(f"There is no saved fit at '{path}'. Give the folder that `composae fit --out` wrote.")
    try:
        with path.open("rb") as stream, xr.open_datatree(stream, engine="h5netcdf", cache=False) as tree:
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
    model, record = codec.decode(tree["composae"]["model"].values.tobytes())
    posterior = tree["posterior"]
    parameters = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(model.system.parameters)))
    for k, parameter in enumerate(model.system.parameters):
        parameters[:, :, k] = posterior[parameter.variable].values
    values = {
        name: posterior[name].values for name in [*model.targets, *([COEFFICIENTS] if model.coefficients else [])]
    }
    stats = (
        {str(name): value.values for name, value in tree["sample_stats"].data_vars.items()}
        if "sample_stats" in tree
        else {}
    )
    fit = Posterior(model, parameters, values, stats, Run(**record["run"]), Reporting(**record["reporting"]))
    if _checksums(fit) != record["checksums"]:
        raise InputError(f"'{path}' is damaged: its draws do not match their checksums.")
    return fit
