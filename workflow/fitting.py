"""From a model and tables to a fit."""

import os
import platform
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from .estimators.samplers.base import DEFAULT_DRAWS, MOST_MONITORED, Progress, Samples, Settings, silent
from .estimators.samplers.collapsed import sample_collapsed
from .estimators.samplers.gibbs import sample_gibbs
from .files.model_files import BUILT_IN, ModelFile
from .files.reader import announce, load_table, with_own_origin, without_rows
from .files.roles import assign_roles
from .models.columns import origin
from .models.errors import InputError, choose, collect_notes, listing, names, nearest
from .models.factory import default_prior
from .models.model import Model
from .models.priors import Prior, parse_prior
from .models.targets import Aggregate, Change
from .posterior import Reporting, Run, target_values
from .reporting import revise
from .result import Fit

DEFAULT_SEED = 1


def _sample_nuts(model: Model, settings: Settings) -> Samples:
    from .estimators.samplers.nuts import sample_nuts  # imports PyMC

    return sample_nuts(model, settings)


SAMPLERS: dict[str, Callable[[Model, Settings], Samples]] = {
    "collapsed": sample_collapsed,
    "gibbs": sample_gibbs,
    "gibbs-plain": partial(sample_gibbs, interweave=False),
    "nuts": _sample_nuts,
}


@dataclass
class Recipe:
    """A model file with its tables and options, all read, so that it can be built on any machine."""

    file: ModelFile
    tables: list[pd.DataFrame]
    options: dict[str, Any] = field(default_factory=dict)
    prior: Prior | None = None
    record: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        model: Any,
        tables: Sequence[Any],
        *,
        options: Mapping[str, Any] | None = None,
        columns: Mapping[str, str] | None = None,
        prior: Prior | str | None = None,
        moe_level: float | None = None,
        drop_rows: str | Sequence[str] = (),
    ) -> "Recipe":
        file = ModelFile.find(model)
        converted = file.convert(options or {})
        frames = without_rows([load_table(table) for table in tables], names(drop_rows))
        for frame in frames:
            announce(frame)
            origin(frame).moe_level = moe_level
        given = {"set": options, "col": columns, "prior": prior, "moe_level": moe_level, "drop_row": names(drop_rows)}
        record = {key: _recorded(value) for key, value in given.items() if value}
        chosen = parse_prior(prior) if isinstance(prior, str) else prior
        return cls(file, assign_roles(frames, columns or {}), converted, chosen, record)

    def build(self) -> Model:
        tables = [with_own_origin(table) for table in self.tables]
        with default_prior(self.prior):
            model = self.file.build(tables, self.options)
        used = set().union(*(origin(table).used for table in tables))
        # A user's own file may read a column with plain pandas, which leaves no record.
        mentioned = set() if self.file.name in BUILT_IN else set(re.findall(r"\w+", self.file.text))
        for role in self.record.get("col", ()):
            if role not in used | mentioned:
                roles = sorted(used - {"moe_level"})
                raise InputError(
                    f"--col {role}=...: the model has no use for a column '{role}'.{nearest(role, roles)} It "
                    f"read {listing(roles, 15)}."
                )
        if "moe_level" in self.record and "moe_level" not in used:
            raise InputError("--moe-level was given, but no source takes its uncertainty from a margin of error.")
        if self.prior is not None and not any(group.prior is self.prior for group in model.system.groups):
            raise InputError("--prior has no effect here: every effect of this model names its own prior.")
        return model

    def describe(self) -> dict[str, Any]:
        """The fields of a `Run` that say where the model came from."""
        text = "" if self.file.name in BUILT_IN else self.file.text
        return {
            "model": self.file.name,
            "model_text": text,
            "tables": [str(origin(t)) for t in self.tables],
            "options": self.record,
        }


def _recorded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _recorded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_recorded(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return str(origin(value))
    return value if isinstance(value, str | int | float | None) else str(value)


def prepare(model: Any, tables: Sequence[Any], **inputs: Any) -> tuple[Model, dict[str, Any]]:
    """The model, and the fields of a `Run` that describe it."""
    if isinstance(model, Model):
        if given := [name for name, value in {"tables": tables, **inputs}.items() if value]:
            raise InputError(f"The model is already built, so it takes no {', '.join(given)}.")
        return model, {"model": "model"}
    recipe = Recipe.read(model, tables, **inputs)
    return recipe.build(), recipe.describe()


def build(model: Any, *tables: Any, **inputs: Any) -> Model:
    """Build a model without fitting it. It takes `options`, `columns`, `prior`, `moe_level` and
    `drop_rows` as `fit` does.
    """
    return prepare(model, tables, **inputs)[0]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def make_settings(
    sampler: str,
    draws: int | None,
    tune: int | None,
    chains: int,
    cores: int | None,
    seed: int,
    progress: Progress | None = None,
) -> Settings:
    choose(sampler, SAMPLERS, "sampler")
    for name, value, least in (
        ("draws", draws, 10),
        ("tune", tune, 50),
        ("chains", chains, 1),
        ("cores", cores, 1),
        ("seed", seed, 0),
    ):
        if value is not None and not (isinstance(value, int | np.integer) and least <= value < 2**63):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value}.")
    return Settings(
        int(seed),
        draws and int(draws),
        tune and int(tune),
        int(chains),
        cores or min(available_cores(), 8),
        progress or silent,
    )


@cache
def _versions() -> dict[str, str]:
    packages = ("composae", "numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "arviz-stats")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def sample(
    model: Model,
    sampler: str,
    settings: Settings,
    reporting: Reporting,
    described: Mapping[str, Any],
    monitored: int = MOST_MONITORED,
) -> Fit:
    samples = SAMPLERS[sampler](model, settings)
    if sampler == "collapsed":  # among many targets with few draws, independent ones would fail R-hat by chance
        monitored = int(np.clip(MOST_MONITORED * (samples.outputs.shape[1] / DEFAULT_DRAWS) ** 3, 3, monitored))
    r_hat, bulk, tail = samples.diagnose(monitored).worst()
    divergences = int(np.sum(samples.stats.get("diverging", 0)))
    run = Run(
        sampler=sampler,
        seed=settings.seed,
        seconds=samples.seconds,
        r_hat=r_hat,
        bulk_ess=bulk,
        tail_ess=tail,
        divergences=divergences,
        **described,
    )
    asked = {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
    run.options = {**run.options, **{name: value for name, value in asked.items() if value}}
    run.details, run.versions = samples.details, _versions()
    return Fit(
        model, samples.parameters, target_values(model, samples.outputs, settings.seed), samples.stats, run, reporting
    )


def fit(
    model: Any,
    *tables: Any,
    options: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    prior: Prior | str | None = None,
    moe_level: float | None = None,
    drop_rows: str | Sequence[str] = (),
    sampler: str = "collapsed",
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    seed: int = DEFAULT_SEED,
    level: float = 0.9,
    thresholds: Sequence[float] = (),
    weights: str | None = None,
    within: str | Sequence[str] | None = None,
    join: Any = None,
    targets: Sequence[Aggregate | Change] = (),
    progress: Progress | None = None,
) -> Fit:
    """Fit a model.

    Args:
        model: A built-in name, the path of a model file, a `build` function or a `HierarchicalNormal`.
        tables: Paths, or pandas or Polars frames.
        options: Keywords for the model's `build`.
        columns: Which of your columns plays each role, such as {"area": "State"}.
        prior: The prior of every effect that names none, such as "half-normal(2)".
        moe_level: The level of any margins of error; 0.9 by default.
        drop_rows: Labels of rows to leave out.
        sampler: "collapsed", "gibbs", "gibbs-plain" or "nuts".
        draws: Draws to keep from each chain. By default sampling goes on until it converges.
        tune: Warm-up: sweeps for Gibbs, steps for NUTS, proposals in each round for the collapsed sampler.
        cores: The most threads to use. The draws do not depend on it.
        level: The probability inside each interval.
        thresholds: Values whose chance of being exceeded is reported.
        weights: The column that weights domains in constrained Bayes and benchmarking.
        within: Columns whose groups are constrained and ranked apart; by default the model's choice.
        join: Further tables whose columns are added to the domains by label, for weights or exposures.
        targets: Aggregates and changes to report.
        progress: Called with a stage's name, the steps done, and their total.
    """
    settings = make_settings(sampler, draws, tune, chains, cores, seed, progress)
    inputs = {"options": options, "columns": columns, "prior": prior, "moe_level": moe_level, "drop_rows": drop_rows}
    with collect_notes(echo=True) as notes:
        built, described = prepare(model, tables, **inputs)
        built, reporting = revise(
            built, Reporting(within=built.within), level, thresholds, weights, within, join, targets
        )
    result = sample(built, sampler, settings, reporting, {**described, "notes": notes})
    if not result.converged:
        warnings.warn(result.verdict, RuntimeWarning, stacklevel=2)
    return result
