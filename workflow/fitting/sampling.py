"""`fit`: choose a sampler, run it, and record how it went."""

import platform
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np

from ..estimators.samplers.base import Progress, Samples, Settings, judge, silent
from ..estimators.samplers.collapsed.sampler import sample_collapsed
from ..estimators.samplers.gibbs.sampler import sample_gibbs
from ..estimators.threads import usual_cores
from ..keywords import grouped
from ..models.common.errors import InputError, choose, collect_notes, note
from ..models.factory.model import Model
from ..results.choices import Choices, revise
from ..results.convergence import meets_limits
from ..results.findings.records import RecordChecks
from ..results.posterior import Reporting, Run, target_values
from ..results.records import over_population
from .fitted import Fit
from .recipe import Inputs, prepare
from .settings import settings_of

DEFAULT_SEED = 1
_LEAST = {"draws": 10, "tune": 50, "chains": 1, "cores": 1, "seed": 0}


def _sample_nuts(model: Model, settings: Settings) -> Samples:
    from ..estimators.samplers.nuts import sample_nuts

    return sample_nuts(model, settings)


SAMPLERS: dict[str, Callable[[Model, Settings], Samples]] = {
    "collapsed": sample_collapsed,
    "gibbs": sample_gibbs,
    "gibbs-plain": partial(sample_gibbs, interweave=False),
    "nuts": _sample_nuts,
}


@dataclass
class Sampling:
    """The keywords of `fit` that control a sampler."""

    draws: int | None = None
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    seed: int = DEFAULT_SEED
    progress: Progress | None = None

    def settings(self, sampler: str, usual_draws: int | None = None) -> Settings:
        choose(sampler, SAMPLERS, "sampler")
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and least <= value < 2**63):
                raise InputError(f"{name} must be a whole number of at least {least}, not {value}.")
        return Settings(
            seed=int(self.seed),
            draws=int(self.draws) if self.draws else usual_draws,
            tune=int(self.tune) if self.tune else None,
            chains=int(self.chains),
            cores=self.cores or usual_cores(),
            progress=self.progress or silent,
        )

    def key(self) -> list[int | None]:
        """What the draws depend on."""
        return [self.seed, self.draws, self.tune, self.chains]


@cache
def _versions() -> dict[str, str]:
    packages = ("composae", "numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "arviz-stats")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def usable_sampler(model: Model, sampler: str) -> str:
    """The default gives way to NUTS where part of the model is written in PyMC."""
    if not model.needs_pymc or sampler == "nuts":
        return sampler
    if sampler != "collapsed":
        raise InputError(f"Part of this model is written in PyMC, which {sampler} cannot sample. Use --sampler nuts.")
    note("Part of this model is written in PyMC, so NUTS samples it.")
    return "nuts"


def sample(model: Model, sampler: str, settings: Settings, reporting: Reporting, described: Mapping[str, Any]) -> Fit:
    """`described` has the fields of a `Run` that say where the model came from."""
    if model.records is not None and model.records.units is None:
        raise InputError("A saved fit holds neither its records nor its population. Build the model from its tables.")
    with collect_notes(echo=True) as notes:
        sampler = usable_sampler(model, sampler)
        samples = SAMPLERS[sampler](model.of_effects(), settings)
        if model.records is None:
            values = target_values(model, samples.outputs, settings.seed, samples.added)
        else:
            model, values = over_population(model, samples, settings)
    settings.progress("Checking convergence", 0, 0)
    added = [own.reshape(*own.shape[:2], -1) for own in samples.added.values()]
    found = judge(samples.parameters, [*values.values(), *added], settings.cores)
    run = Run(
        sampler=sampler,
        seed=settings.seed,
        seconds=samples.seconds,
        r_hat=found.r_hat,
        bulk_ess=found.bulk,
        tail_ess=found.tail,
        divergences=int(np.sum(samples.stats.get("diverging", 0))),
        details=samples.details,
        versions=_versions(),
        **described,
    )
    asked = {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
    run.options = {**run.options, **{name: value for name, value in asked.items() if value}}
    run.notes = [*run.notes, *notes]
    run.missed_by_chance = found.converged and not meets_limits(run)
    result = Fit(model, samples.parameters, values, samples.stats, run, reporting, settings.cores, samples.added)
    if model.records is not None:
        RecordChecks(result).complete()
    return result


@grouped
def fit(
    model: Any, *tables: Any, inputs: Inputs, sampler: str = "collapsed", sampling: Sampling, choices: Choices
) -> Fit:
    """Fit a model.

    Args:
        model: A built-in name, the path of a model file, a `build` function, a `HierarchicalNormal`, or its
            `to_pymc()` with your additions.
        tables: Paths, or pandas or Polars frames. Several for a model that takes one are stacked.
        options: Keywords for the model's `build`.
        columns: Which of your columns plays each role, such as {"area": "State"}. A key may be a list of columns.
        prior: The prior of every effect that names none, such as "half-normal(2)".
        coefficient_prior: The prior of every coefficient that would be flat, such as "normal(0, 10)".
        moe_level: The level of any margins of error; 0.9 by default.
        drop_rows: Labels of rows to leave out.
        missing: Further marks for a missing number, such as -999.
        where: Keep only some rows: {"sex": "Female"}, or conditions such as "year!=2020".
        sampler: "collapsed", "gibbs", "gibbs-plain" or "nuts".
        draws: Draws to keep from each chain. By default sampling goes on until it converges.
        tune: Warm-up: sweeps for Gibbs, steps for NUTS, proposals in each round for the collapsed sampler.
        cores: The most threads to use. The draws do not depend on it.
        level: The probability inside each interval.
        thresholds: Values whose chance of being exceeded is reported.
        weights: The column that weights domains in constrained Bayes and benchmarking.
        within: Columns whose groups are constrained and ranked apart; by default the model's choice.
        join: Further tables whose columns are added by label, for covariates, standard errors, weights or exposures.
        targets: Aggregates and changes to report.
        title: The report's title.
        units: The estimates' units, such as "%", for the report and the plots.
        map: The areas' boundaries: a GeoJSON file or mapping, a shapefile, a GeoPackage or a GeoDataFrame.
        progress: Called with a stage's name, the steps done, and their total.
    """
    settings = sampling.settings(sampler)
    with collect_notes(echo=True) as notes:
        built, described, joined = prepare(model, tables, inputs, settings)
        built, reporting = revise(built, replace(choices, join=None) if joined else choices)
    result = sample(built, sampler, settings, reporting, {**described, "notes": notes})
    result.settings = settings_of(model, tables, sampler, inputs, sampling, choices)
    if not result.converged:
        warnings.warn(result.verdict, RuntimeWarning, stacklevel=2)
    return result
