"""Run work over threads, with BLAS held to one so that the two do not compete."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from threadpoolctl import ThreadpoolController

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


_MOST_CORES = 8  # unless asked for more; each holds a copy of the solver's work space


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


def usual_cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(available, _MOST_CORES)
