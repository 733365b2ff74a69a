"""The saved format: which objects a saved fit holds, under what names, and with which fields.

`RECORDS` lists the fields that every file of the present version has. A class may have more, each
with a default. Such a field is written only when it differs from its default, and an older file
reads as that default, so adding one needs no change here.

To rename, remove or retype a listed field, or to change what it means or a later field's default:
raise `FORMAT_VERSION`, add the step from the old version to `MIGRATIONS`, and add a fit of the new
version to tests/saved_fits.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from ..models.common.errors import InputError, listing
from ..models.factory.extensions import Extension
from ..models.factory.likelihoods.counts import CountLikelihood
from ..models.factory.likelihoods.estimates import EstimateLikelihood
from ..models.factory.model import Model, SourceInfo
from ..models.factory.priors import BoundaryAvoiding, FixedTau, HalfT, InverseWishart, PowerPrior
from ..models.factory.pymc_prior import PyMCPrior
from ..models.factory.records.outcome_scale import OutcomeScale
from ..models.factory.records.summary import LinearMean, RecordSummary
from ..models.factory.system import Flat, Group, System
from ..models.factory.tails import Tails
from ..models.factory.targets import OverUnits, Target
from ..models.factory.transforms import Transform
from ..models.structures.factors import Identity, Markov, Stationary, Unknown
from ..models.structures.terms import Term
from ..results.posterior import Reporting, Run

FORMAT_VERSION = 1

Fields = dict[str, Any]
# From a version to the next: takes a record's name and fields, and returns them as that next version has them.
MIGRATIONS: dict[int, Callable[[str, Fields], tuple[str, Fields]]] = {}

# An object takes the first name that fits, so a subclass comes before its parent.
RECORDS: dict[str, tuple[type, str]] = {
    "model": (
        Model,
        "system domains keys headers components sources observations targets coefficients transform within "
        "formulas graph",
    ),
    "source": (SourceInfo, "measures aggregated"),
    "target": (Target, "name table keys dimension start measures noise parent weights"),
    "transform": (Transform, "kind whole"),
    "system": (System, "y covariance groups flat offset output_offset"),
    "group": (Group, "name components terms prior observed outputs words"),
    "flat": (Flat, "names observed outputs"),
    "term": (Term, "loading factors spread average"),
    "unknown": (Unknown, "name low high log column"),
    "identity": (Identity, "size unknown"),
    "stationary": (Stationary, "kind distances unknown"),
    "markov": (Markov, "base slope unknown"),
    "boundary_avoiding": (BoundaryAvoiding, ""),
    "power": (PowerPrior, "alpha gamma"),
    "half_t": (HalfT, "scale df eta"),
    "inverse_wishart": (InverseWishart, "df scale"),
    "fixed_tau": (FixedTau, "tau"),
    "pymc_prior": (PyMCPrior, "words power_at_zero draws"),
    "extension": (Extension, "name"),
    "counts": (CountLikelihood, "source start link values sizes suppressed"),
    "estimates": (EstimateLikelihood, "source start link values se sizes freedom unit_prior"),
    "tails": (Tails, "df levels labels"),
    "records": (RecordSummary, "source scale count effects keep has_single_records"),
    "outcome_scale": (OutcomeScale, "power shift binary"),
    "linear_mean": (LinearMean, "offset weights error_share"),
    "over_units": (OverUnits, "kind poverty_line limits sampled direct direct_se"),
    "run": (
        Run,
        "model sampler seed seconds r_hat bulk_ess tail_ess divergences tables options arguments model_text "
        "details versions notes",
    ),
    "reporting": (Reporting, "level thresholds weights within"),
}


def to_record(value: Any) -> tuple[str, Fields]:
    """An object's name in the format, and the fields to store."""
    name = next(name for name, (kind, _) in RECORDS.items() if isinstance(value, kind))
    kind, listed = RECORDS[name]
    stored = {own: getattr(value, own) for own in listed.split()}
    for later in (own for own in fields(kind) if own.init and own.name not in stored):
        default = later.default_factory() if callable(later.default_factory) else later.default
        found = getattr(value, later.name)
        if not (type(found) is type(default) and found == default):
            stored[later.name] = found
    return name, stored


def from_record(name: str, stored: Fields, version: int) -> Any:
    """The object that a file of this version describes."""
    for step in range(version, FORMAT_VERSION):
        name, stored = MIGRATIONS[step](name, stored)
    unknown = set(stored) - {own.name for own in fields(RECORDS[name][0])} if name in RECORDS else {name}
    if unknown:
        raise InputError(f"This fit was saved by a newer composae, and uses {listing(unknown)}. Upgrade composae.")
    return RECORDS[name][0](**stored)
