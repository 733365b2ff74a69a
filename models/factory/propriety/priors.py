"""Priors that no data could mend, and flat coefficients that these data do not."""

import numpy as np

from ...common.errors import InputError, listing
from ...structures.factors import Unknown
from ..likelihoods.estimates import EstimateLikelihood
from ..priors import PowerPrior
from ..system import System

_RANK_TOLERANCE = 1e-9


def check_priors(system: System) -> None:
    seen: dict[str, Unknown] = {}
    for group in system.groups:
        try:
            group.prior.check(group.size)
        except InputError as error:
            raise InputError(f"Effect '{group.name}': {error}") from None
        for unknown in (unknown for term in group.terms for unknown in term.unknowns):
            if seen.setdefault(unknown.key, unknown) != unknown:
                raise InputError(f"The parameter '{unknown.name}' is given two different priors.")


def check_flat(system: System) -> None:
    """Refuse flat coefficients that the observations cannot tell apart."""
    if not system.flat.names:
        return
    design = system.flat.observed.toarray()
    lengths = np.linalg.norm(design, axis=0)
    _, values, vectors = np.linalg.svd(np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r"))
    null = vectors[int((values > _RANK_TOLERANCE).sum()) :]
    if len(null):
        involved = np.array(system.flat.names)[np.abs(null).max(axis=0) > 1e-6]
        raise InputError(
            f"The posterior is improper: the fixed effects {listing(involved)} are collinear, or not "
            "measured by any observation. Drop a covariate, supply the missing measurements, or give the "
            "coefficients a normal prior with Fixed(..., sd=...)."
        )


def why_improper(system: System) -> str:
    """Which priors cannot be drawn from, and how to give proper ones. Empty if all can."""
    effects = [group.name for group in system.groups if isinstance(group.prior, PowerPrior)]
    parts = [f"the variances of effect {listing(effects)}"] if effects else []
    parts += [f"the coefficients {listing(system.flat.names)}"] if system.flat.names else []
    estimates = [own for own in system.likelihoods if isinstance(own, EstimateLikelihood)]
    if units := [own.source for own in estimates if own.parameters and own.unit_prior is None]:
        return f"There is no prior to draw from, because the unit sd of {listing(units)} is uniform on the log scale."
    return " and ".join(parts) and (
        f"There is no prior to draw from, because it is improper for {' and for '.join(parts)}. Give both kinds a "
        "proper one: prior='half-normal(SCALE)' and coefficient_prior='normal(MEAN, SD)' to fit or build (--prior and "
        "--coefficient-prior), or in the model, prior=HalfNormal(SCALE) and Fixed(..., mean=MEAN, sd=SD)."
    )
