"""NUTS on the PyMC model's joint posterior, through nutpie.

The solver only chooses where the chains start and how far each effect is centred. Neither changes the posterior.
"""

import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import nutpie
from arviz_base import convert_to_datatree

from ...models.common.arrays import Array
from ...models.common.errors import InputError, listing
from ...models.factory.model import Model
from ...models.graph.evaluation import Evaluation
from ...models.graph.pymc_model import Built, build_for_nuts
from ...models.graph.standardised import Pilot
from ...models.graph.variances import unconstrained_values
from ..solvers.marginal import Marginal
from ..threads import threads
from .base import STORED_BYTES, Samples, Settings, starting_points, storage
from .latent.sweep import with_settled_sites

MOST_DOUBLINGS = 2
DEFAULT_TUNE = 400
TARGET_ACCEPT = 0.9
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "logp": "lp",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}
_PILOT_DRAWS = 256  # of the effects, for variances good to 9%


def _pilot(marginal: Marginal) -> Pilot:
    parameters = marginal.space.unpack(np.tile(marginal.modes[0].point, (_PILOT_DRAWS, 1)))
    roots = [root[0] for root, group in zip(parameters.roots, marginal.system.groups, strict=True) for _ in group.terms]
    return list(zip(roots, marginal.solver.draw(parameters, np.random.default_rng(0)).latent, strict=True))


@dataclass
class Compiled:
    sampler: Any  # nutpie's
    record: Built
    places: dict[str, Array]  # of each free variable, in the vector that NUTS moves
    added: list[str]  # further parameters, scales, and the variables of an extension
    evaluate: Evaluation  # gives the outputs, each parameter, and then the added variables
    seconds: float


def compile_model(model: Model) -> Compiled:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTensor's remarks on BLAS and on Numba's cache
        built = build_for_nuts(model)
        record = built.composae
        if discrete := [rv.name for rv in built.free_RVs if "float" not in rv.dtype]:
            raise InputError(f"NUTS cannot sample the discrete variables {listing(discrete)}. Sum them out.")
        added = {v.name: v for v in built.free_RVs + built.deterministics if v.name not in record.variables}
        added = record.variances.further | added
        sampler = nutpie.compile_pymc_model(built, var_names=[])
        evaluate = Evaluation(built, [record.outputs, *record.variances.reported, *added.values()])
    slices = dict(zip(*sampler.shape_info[:2], strict=True))
    places = {rv.name: np.arange(sampler.n_dim)[slices[built.rvs_to_values[rv].name]] for rv in built.free_RVs}
    places |= {name: places[vector][own] for name, (vector, own) in record.variances.places.items() if vector in places}
    return Compiled(sampler, record, places, list(added), evaluate, time.perf_counter() - began)


def _for_these_data(compiled: Compiled, marginal: Marginal) -> Any:
    """nutpie's sampler with these measurements, and with its chains starting around the posterior's modes."""
    sampler, system, record = compiled.sampler, marginal.system, compiled.record
    data = record.data_for(system, _pilot(marginal))
    compiled.evaluate.set_data(data)
    for name, value in data.items():
        with suppress(KeyError):  # the compiled graph keeps only the data that it uses
            sampler = sampler.with_data(**{name: value})

    def start(seed: int) -> Array:
        vector = compiled.sampler.initial_point_func(seed)
        point = starting_points(marginal, 1, np.random.default_rng(seed))
        roots = [root[0] for root in marginal.space.unpack(point).roots]
        for name, value in unconstrained_values(system, point[0], roots, record.vectors).items():
            vector[compiled.places[name]] = value
        return vector

    return replace(sampler, initial_point_func=start)


def sample_nuts(model: Model, settings: Settings) -> Samples:
    """Until it converges, the run is repeated at twice the length."""
    system, (draws, _) = model.system, storage(model.system, settings)
    if system.linked and not (model.extension and model.extension.built is not None):
        model = model.evolve(system=with_settled_sites(system))
    if "nuts" not in system.cache or system.cache["nuts"].record.model.extension is not model.extension:
        settings.progress("Compiling", 0, 0)
        system.cache["nuts"] = compile_model(model)
    compiled, began = system.cache["nuts"], time.perf_counter()
    with threads(1):
        sampler = _for_these_data(compiled, Marginal(model.system, merge=False))
        for _ in range(1 + MOST_DOUBLINGS):
            samples = _samples(compiled, _run(sampler, draws, settings))
            samples.seconds = time.perf_counter() - began
            if settings.draws or 4 * samples.outputs.nbytes > STORED_BYTES or samples.converged(settings.cores):
                break
            draws *= 2
    return samples


def _samples(compiled: Compiled, trace: Any) -> Samples:
    points, (names, slices, shapes) = trace["sample_stats"]["unconstrained_draw"].values, compiled.sampler.shape_info
    free = zip(names, slices, shapes, strict=True)
    outputs, *rest = compiled.evaluate({n: points[:, :, own].reshape(*points.shape[:2], *s) for n, own, s in free})
    count = len(rest) - len(compiled.added)
    return Samples(
        np.dstack([outputs[:, :, :0], *rest[:count]]),
        outputs,
        seconds=0.0,
        stats={ours: trace["sample_stats"][theirs].values for theirs, ours in _STATS.items()},
        details={"compilation_seconds": round(compiled.seconds, 1)},
        added=dict(zip(compiled.added, rest[count:], strict=True)),
    )


def _run(compiled: Any, draws: int, settings: Settings) -> Any:
    tune = settings.tune or DEFAULT_TUNE
    running = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=settings.chains,
        cores=settings.cores,
        seed=settings.seed,
        target_accept=TARGET_ACCEPT,
        store_unconstrained=True,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        while True:
            settings.progress(f"Sampling {draws:,} draws a chain", 0, 0)
            try:
                return convert_to_datatree(running.wait(timeout=0.2))
            except TimeoutError:
                continue
    except BaseException:
        running.cancel()
        raise
