"""The posterior of the variance parameters with X integrated out, evaluated in batches over threads."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..models.arrays import Array
from ..models.system import System
from .optimise import maximise
from .parameters import Space
from .solvers import solver_for
from .solvers.lanes import WIDTH
from .solvers.plan import ONE_BLOCK

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class _OneBlasThread:
    """Holds BLAS to one thread for as long as any thread of ours is inside."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


@contextmanager
def threads(cores: int) -> Iterator[Mapper]:
    """A `map` over this many threads, with BLAS held to one. Leaving the block drops queued work."""
    with _one_blas_thread:
        if cores == 1:
            yield map
            return
        pool = ThreadPoolExecutor(cores)
        try:
            yield pool.map
        finally:
            pool.shutdown(cancel_futures=True)


class Marginal:
    def __init__(self, system: System, mapper: Mapper = map) -> None:
        self.system = system.merged() if len(system.y) <= ONE_BLOCK else system
        self.space, self.solver, self.map = Space(self.system), solver_for(self.system), mapper
        self.step = WIDTH * int(np.clip(4e6 // self.solver.cost, 1, 128))

    def log_likelihood(self, points: Array, restricted: bool = True) -> Array:
        def evaluate(start: int) -> Array:
            with np.errstate(all="ignore"):
                return self.solver.log_likelihood(self.space.unpack(points[start : start + self.step]), restricted)

        if len(points) <= self.step:
            return evaluate(0)
        return np.concatenate(list(self.map(evaluate, range(0, len(points), self.step))))

    def log_posterior(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            total = self.log_likelihood(points) + self.space.log_prior(points)
        return np.where(np.isnan(total), -np.inf, total)

    def starts(self) -> Array:
        """Points over a wide range of overall scales, for an optimiser to choose from."""
        return np.outer(np.linspace(-6, 1.5, WIDTH), self.space.is_sd)

    def mode(self) -> tuple[Array, Array]:
        """The posterior mode, and the covariance of the normal approximation there."""
        if not self.space.size:
            return np.empty(0), np.empty((0, 0))
        return maximise(self.log_posterior, self.starts())
