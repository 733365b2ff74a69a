"""Rank fits of one set of data by how well they predict it."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..models.common.errors import InputError, note
from .fitted import Fit, load


def rank_models(fits: Mapping[str, Fit] | Sequence[str | os.PathLike]) -> pd.DataFrame:
    """Rank fits of the same data by their leave-one-out log density, best first.

    `fits` maps names to fits, or lists saved folders. A `difference` within about two `difference_se`
    of zero does not tell two models apart.
    """
    if len(fits) < 2:
        raise InputError("Give at least two fits to rank.")
    tables, hidden = {}, {}
    for name in fits:
        fit = fits[name] if isinstance(fits, Mapping) else load(name)  # type: ignore[index]
        if not fit.converged:
            note(f"'{name}' has not converged, so its place is unreliable.")
        tables[str(name)] = fit.checks.residuals.set_index(["source", "label"]).sort_index()
        likelihoods = fit.model.system.likelihoods
        hidden[str(name)] = {getattr(own, "suppressed", None) for own in likelihoods if np.isnan(own.values).any()}
    (first_name, first), *others = tables.items()
    for name, table in others:
        same = table.index.equals(first.index) and hidden[name] == hidden[first_name]
        if not (same and np.allclose(table["value"], first["value"], rtol=1e-9, atol=0, equal_nan=True)):
            raise InputError(
                f"'{name}' and '{first_name}' were fitted to different measurements, so they cannot be ranked."
            )
    density = pd.DataFrame({name: table["log_density"] for name, table in tables.items()}).dropna()
    if density.empty:
        raise InputError("No measurement has a held-out density under all of these models, so they cannot be ranked.")
    if len(density) < len(first):
        note(f"{len(first) - len(density)} measurement(s) that some model cannot predict from the others are left out.")
    gaps, root = density.sub(density[density.sum().idxmax()], axis=0), np.sqrt(len(density))
    result = pd.DataFrame(
        {
            "elpd": density.sum(),
            "se": density.std() * root,
            "difference": gaps.sum(),
            "difference_se": gaps.std() * root,
            "unreliable_points": {name: int((table["pareto_k"] > 0.7).sum()) for name, table in tables.items()},
        }
    )
    return result.sort_values("elpd", ascending=False).rename_axis("fit").reset_index()
