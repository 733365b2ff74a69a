"""Simulation-based calibration (Talts et al., 2018)."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.checks.uniformity import FALSE_ALARM, KEPT, p_value
from ..estimators.from_draws.summaries import spaced
from ..estimators.samplers.base import Samples, Settings
from ..estimators.simulation import prior_further, prior_point, simulate_model
from ..estimators.solvers.marginal import Marginal
from ..fitting.recipe import Inputs, prepare
from ..fitting.sampling import SAMPLERS, Sampling, usable_sampler
from ..keywords import grouped
from ..models.common.arrays import Array
from ..models.common.errors import InputError, listing, note
from ..models.factory.likelihoods.estimates import EstimateLikelihood
from ..models.factory.model import Model
from ..saving.codec import digest
from ..saving.folders import check_folder
from .replicates import failures_table, portable, replicate_stream, save_results
from .runner import fingerprint, run_replicates

_PRIOR_WIDTH = 0.5  # on a log scale: wide enough to vary the data, and narrow enough to keep them like the user's


@dataclass
class Calibration:
    """`ranks` has a row for each replicate, and `tests` a row for each quantity.

    `p_value` is for all the quantities at once. `passed` needs it above 0.01, and no failed replicate.
    """

    ranks: pd.DataFrame
    tests: pd.DataFrame
    failures: pd.DataFrame
    _name: str

    @property
    def p_value(self) -> float:
        return float(min(1.0, self.tests["p"].min() * len(self.tests)))

    @property
    def passed(self) -> bool:
        return self.p_value > FALSE_ALARM and self.failures.empty

    def plot(self) -> Any:
        from ..plots.studies import calibration_ranks

        return calibration_ranks(self.ranks)

    def save(self, folder: str | os.PathLike, *, format: str = "csv") -> list[Path]:
        tables = {"calibration": self.tests, "calibration_ranks": self.ranks, "failures": self.failures}
        return save_results(folder, self._name, tables, format, "calibration.png", self.plot)


@dataclass
class _Replicate:
    """Flat coefficients stay at zero, which is valid because the posterior shifts with them.

    So each quantity must be linear in them or free of them: a spread is taken around the regression.
    """

    model: Model
    sampler: str
    settings: Settings

    def __call__(self, index: int) -> dict[str, int]:
        rng, settings = replicate_stream(self.settings, index)
        space = Marginal(self.model.system).space
        point, further = prior_point(space, rng), prior_further(self.model.system, rng)
        outputs, scales, model = simulate_model(self.model, space.unpack(point), further, None, rng)
        samples = SAMPLERS[self.sampler](model, settings)
        count = samples.outputs.shape[0] * samples.outputs.shape[1]
        kept = spaced(count, KEPT)
        values = np.vstack([outputs, samples.outputs.reshape(count, -1)[kept]])
        natural = np.vstack([space.natural(point), samples.parameters.reshape(count, space.size)[kept]])
        quantities = {parameter.variable: natural[:, k] for k, parameter in enumerate(model.system.parameters)}
        if space.size:  # this one depends on the data, so it also catches a sampler that ignores them
            marginal = Marginal(model.system)
            quantities["log likelihood"] = marginal.log_likelihood(marginal.space.coordinates(natural))
        quantities |= _beyond_normal(model, samples, further | scales, kept, values)
        varying = samples.varying()
        for target in (t for t in model.targets.values() if t.linear and varying[t.outputs].all()):
            own = values[:, target.outputs]
            quantities |= {f"{target.name}[{target.labels[k]}]": own[:, k] for k in spaced(target.size, 2)}
            design = model.system.flat.outputs[target.outputs].toarray()
            if target.size > np.linalg.matrix_rank(np.column_stack([design, np.ones(target.size)])):
                residuals = own.T - design @ np.linalg.lstsq(design, own.T)[0]
                quantities[f"spread of {target.name}"] = residuals.std(axis=0)
        return {name: int((column[1:] < column[0]).sum()) for name, column in quantities.items()}


def _beyond_normal(
    model: Model, samples: Samples, true: dict[str, Array], kept: Array, values: Array
) -> dict[str, Array]:
    """The further parameters, each effect's first scale, and each likelihood. The truth comes first in each."""
    drawn = {name: np.append(own[0], samples.added[name].reshape(-1, len(own))[kept, 0]) for name, own in true.items()}
    quantities = dict(drawn)
    for own in model.system.likelihoods if model.measuring is not None else ():
        means = (model.measuring @ values.T)[own.rows]
        quantities[f"log likelihood of {own.source}"] = own.log_density(means, drawn).sum(axis=0)
    return quantities


def _with_proper_priors(model: Model) -> Model:
    """Under a link the posterior does not shift with the coefficients, and it never does with a unit sd."""
    system = model.system
    if system.linked and system.flat.names:
        sizes = np.sqrt(system.flat.observed.power(2).mean(axis=0))
        model = model.with_coefficient_prior(system.flat_basis @ system.flat_start, _PRIOR_WIDTH / sizes)
        note(
            f"For calibration, {listing(system.flat.names)} get normal priors around their values in this table. "
            "--coefficient-prior sets another."
        )
    likelihoods = list(system.likelihoods)
    for k, own in enumerate(likelihoods):
        if isinstance(own, EstimateLikelihood) and own.parameters:
            likelihoods[k] = replace(
                own, unit_prior=(float(np.log(own.first_guess()[own.variables[1]][0])), _PRIOR_WIDTH)
            )
            note(f"For calibration, the unit sd of '{own.source}' gets a log-normal prior around its value here.")
    return model.evolve(system=replace(model.system, likelihoods=tuple(likelihoods))) if likelihoods else model


@grouped
def calibrate(
    model: Any,
    *tables: Any,
    replicates: int = 200,
    sampler: str = "collapsed",
    scheduler: str | None = None,
    out: str | os.PathLike | None = None,
    sampling: Sampling,
    inputs: Inputs,
) -> Calibration:
    """Draw truths from the prior, refit, and test that they rank uniformly among the posterior draws.

    Every effect needs a proper prior. The arguments are as for `study`.
    """
    settings = sampling.settings(sampler, usual_draws=100 if sampler == "collapsed" else 250)
    if settings.chains * (settings.draws or 0) < 2 * KEPT:
        raise InputError(f"Calibration needs at least {2 * KEPT} draws over all the chains.")
    if out is not None:
        check_folder(Path(out), ["calibration.csv", "calibration_ranks.csv", "failures.csv", "calibration.png"])
    built = prepare(model, tables, inputs, settings)[0].of_effects()
    built.require_plain("Calibration")
    built = _with_proper_priors(built)
    sampler = usable_sampler(built, sampler)
    prior_point(Marginal(built.system).space, np.random.default_rng(0))  # refuses an improper prior
    key = fingerprint("calibration", digest(built), sampler, sampling.key())
    job = _Replicate(built, sampler, portable(settings))
    outcomes = run_replicates(
        job, replicates, key, None if out is None else Path(out), settings.cores, scheduler, settings.progress
    )
    ranks = pd.DataFrame([outcome.value for outcome in outcomes if outcome.error is None]).dropna(axis=1).astype(int)
    tests = pd.DataFrame({"quantity": ranks.columns, "p": [p_value(ranks[name].to_numpy()) for name in ranks]})
    return Calibration(ranks, tests, failures_table(outcomes), key)
