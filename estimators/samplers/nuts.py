"""NUTS on the PyMC model, through nutpie.

The finest effect is standardised on its conditional posterior. Each other one is centred as far as the
data determine it. That is judged at the low end of the
plausible variances, where centring too much would leave a funnel.
"""

import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
from arviz_base import convert_to_datatree

from ...models.common.arrays import Array
from ...models.factory.model import Model
from ...models.factory.system import System
from ...models.graph.pymc_model import build_pymc, data_values
from ..solvers.marginal import Marginal
from ..threads import threads
from .base import STORED_BYTES, Samples, Settings, storage

MOST_DOUBLINGS = 2
TARGET_ACCEPT = 0.95
_STATS = {"diverging": "diverging", "energy": "energy", "depth": "tree_depth", "n_steps": "n_steps"}


def centring(system: System) -> list[Array]:
    """For each standardised effect, the share of its prior variance that the data remove."""
    marginal = Marginal(system)
    mode = marginal.modes[0]
    low = mode.point - 2.5 * np.sqrt(np.diag(mode.covariance)) * marginal.space.is_sd
    latent = marginal.solver.draw(marginal.space.unpack(np.tile(low, (256, 1))), np.random.default_rng(0)).latent
    terms = [term for group in system.groups for term in group.terms]
    exact = system.noise.null.shape[0]  # then conditioning has absorbed what the data determine
    shares = [np.clip(1 - w.var(axis=2), 0, 1) * (not exact) for w in latent]
    return [share * (share > 0.2) * term.white for share, term in zip(shares, terms, strict=True)]


def sample_nuts(model: Model, settings: Settings) -> Samples:
    """Until it converges, the run is repeated at twice the length."""
    system, (draws, _) = model.system.merged(), storage(model.system, settings)
    names = [parameter.variable for parameter in system.parameters]
    if "nuts" not in system.cache:
        settings.progress("Compiling", 0, 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PyTensor's remarks on BLAS and on Numba's cache
            system.cache["nuts"] = nutpie.compile_pymc_model(
                build_pymc(model, centred=True, labelled=False), var_names=[*names, "outputs"]
            )
    began = time.perf_counter()
    with threads(1):
        compiled = system.cache["nuts"]
        for name, value in data_values(system, centring(system)).items():
            with suppress(KeyError):  # the compiled graph keeps only the data that it uses
                compiled = compiled.with_data(**{name: value})
        for _ in range(1 + MOST_DOUBLINGS):
            trace = _run(compiled, draws, settings)
            parameters = np.empty((settings.chains, draws, len(names)))
            for column, name in enumerate(names):
                parameters[:, :, column] = trace["posterior"][name].values
            stats = {ours: trace["sample_stats"][theirs].values for theirs, ours in _STATS.items()}
            samples = Samples(parameters, trace["posterior"]["outputs"].values, time.perf_counter() - began, stats)
            if settings.draws or 4 * samples.outputs.nbytes > STORED_BYTES or samples.converged(settings.cores):
                break
            draws *= 2
    return samples


def _run(compiled: Any, draws: int, settings: Settings) -> Any:
    tune = 1000 if settings.tune is None else settings.tune
    running = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=settings.chains,
        cores=settings.cores,
        seed=settings.seed,
        target_accept=TARGET_ACCEPT,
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
