"""Likelihoods that stay positive as the predictor runs to infinity: a count of zero, or an estimate near zero.

Such rows bound no variance. A flat coefficient escapes if it can move only them, each the way that it allows.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from scipy import linalg

from ...common.arrays import Array
from ...common.errors import InputError, listing
from ..likelihoods.counts import CountLikelihood
from ..priors import PowerPrior
from ..system import System

# Under a link the likelihood never reaches zero. A plateau this far below the peak, in log likelihood, has under
# 1e-4 of the mass if the coefficients are cut off 30 units out, and no chain finds it.
_NEGLIGIBLE = 16.0
_BOUNDING = 2.0  # an estimate two standard errors from zero bounds a variance much as an event does
_TOLERANCE = 1e-7
_WAY_ON = "--coefficient-prior 'normal(MEAN, SD)'"


def _escapes(system: System) -> tuple[Array, Array]:
    signs, costs = np.ones(len(system.y)), np.full(len(system.y), np.inf)
    for likelihood in system.linked:
        signs[likelihood.rows], costs[likelihood.rows] = likelihood.escape()
    return signs, costs


@contextmanager
def bounding_rows(system: System) -> Iterator[System]:
    """The normal model of the rows that bound the variances. A refusal of it says which rows did not count."""
    rows = np.flatnonzero(_escapes(system)[1] > _BOUNDING)
    if len(rows) == len(system.y):
        yield system
        return
    counted = (
        f"Only {len(rows):,} of the {len(system.y):,} measurements bound a variance: a count of zero does not, nor "
        "one of every trial, nor an estimate within two standard errors of its link's limit."
    )
    improper = any(isinstance(group.prior, PowerPrior) for group in system.groups)
    if improper and len(rows) <= len(system.flat.names):
        raise InputError(f"The posterior is improper. {counted} Use a proper prior, such as --prior 'half-normal(1)'.")
    try:
        yield system.stand_in().with_rows(rows) if improper else system
    except InputError as error:
        raise InputError(f"{error} {counted}") from None


def check_escapes(system: System, observations: pd.DataFrame) -> None:
    """Try the cheapest ray. While that costs too much, pin its dearest row and look among the others."""
    if not (system.linked and system.flat.names):
        return
    signs, costs = _escapes(system)
    design = signs[:, None] * (system.flat.observed @ system.flat_basis).toarray()
    pinned = costs > _NEGLIGIBLE
    while (ray := _cheapest_ray(design, costs, pinned)) is not None:
        moved = (design @ ray > _TOLERANCE * np.abs(design @ ray).max()) & ~pinned
        if costs[moved].sum() <= _NEGLIGIBLE:
            raise _refusal(system, observations[moved], system.flat_basis @ ray, signs[moved])
        pinned[np.argmax(np.where(moved, costs, -1))] = True


def _cheapest_ray(design: Array, costs: Array, pinned: Array) -> Array | None:
    """Coefficients that leave the pinned rows alone, and move some of the others their own way and none against it."""
    held = np.linalg.qr(np.vstack([design[pinned], np.zeros(design.shape[1])]), mode="r")
    free = linalg.null_space(held, rcond=_TOLERANCE)
    if not free.size or pinned.all():
        return None
    from scipy.optimize import linprog  # slow to import, and seldom needed

    moves = design[~pinned] @ free
    total = moves.sum(axis=0, keepdims=True)
    found = linprog(costs[~pinned] @ moves, -moves, np.zeros(len(moves)), total, [len(moves)], bounds=(None, None))
    return free @ found.x if found.success else None


def _refusal(system: System, moved: pd.DataFrame, coefficients: Array, signs: Array) -> InputError:
    sizes = np.abs(coefficients) * abs(system.flat.observed).max(axis=0).toarray().ravel()
    involved = listing(np.array(system.flat.names)[sizes > 1e3 * _TOLERANCE * sizes.max()])
    source = next(own for own in system.linked if own.source == moved["source"].iloc[0])
    rows = f"in every row of '{source.source}'" if len(moved) >= len(source.values) else f"in {listing(moved['label'])}"
    if not isinstance(source, CountLikelihood):
        cause = f"the estimates {rows} are, even together, too near the limit of the {source.link.kind} link"
    elif (signs < 0).all() and len(moved) >= len(source.values):
        cause = f"there are no events in any row of '{source.source}'"
    else:
        kinds = [words for words, sign in (("no events", -1), ("nothing but events", 1)) if sign in signs]
        cause = f"there are {' or '.join(kinds)} {rows}, which the covariates separate from any others"
    return InputError(
        f"The posterior is improper: {cause}. That leaves the coefficients {involved} without a bound. Drop or merge "
        f"a covariate's categories, add data, or give the coefficients a proper prior with {_WAY_ON}."
    )
