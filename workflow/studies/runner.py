"""Run numbered pieces of a job here, in local processes or on a Dask cluster, saving each as it ends."""

import hashlib
import json
import os
import pickle
import queue
import signal
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

from ..estimators.samplers.base import Progress
from ..estimators.threads import threads
from ..models.common.errors import InputError, collect_notes
from ..saving.folders import write_atomically

PROGRESS_FOLDER = ".composae-progress"
WORKER_PATIENCE = 60.0  # seconds; long enough for a cluster to replace a worker
_POLL_SECONDS = 0.5
_LOST = "Lost the scheduler at '{}'. Run again to resume."


class Job(Protocol):
    def __call__(self, index: int) -> Any:
        """One piece. Its result may depend on the job and the index, and on nothing else."""


@dataclass
class Outcome:
    index: int
    value: Any = None
    error: str | None = None


_worker = threading.local()


def _run_piece(job: Job, index: int) -> Outcome:
    try:
        with threads(1), collect_notes():
            return Outcome(index, job(index))
    except Exception as error:  # whatever failed, it is reported and the other pieces go on
        return Outcome(index, error=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _run_packed(packed: bytes, index: int) -> Outcome:
    """A worker keeps the last job, and with it the solver's plan and any compiled model."""
    if getattr(_worker, "packed", None) != packed:
        _worker.job, _worker.packed = pickle.loads(packed), packed
    return _run_piece(_worker.job, index)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _in_processes(packed: bytes, indices: Sequence[int], cores: int) -> Iterator[Outcome]:
    import loky

    pool = loky.ProcessPoolExecutor(min(cores, len(indices)), initializer=_follow_parent, initargs=(os.getpid(),))
    try:
        for future in as_completed(pool.submit(_run_packed, packed, index) for index in indices):
            yield future.result()
    except loky.BrokenProcessPool:
        raise InputError(
            "A worker process died, perhaps for lack of memory. Run again with fewer --cores; finished work is kept."
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _on_cluster(packed: bytes, indices: Sequence[int], address: str) -> Iterator[Outcome]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install composae with its extra, 'cluster'.") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None
    with client:
        _await_worker(client, address)
        shared = client.submit(bytes, packed)  # a task, unlike scattered data, survives the loss of its worker
        futures = {client.submit(_run_packed, shared, index, pure=False): index for index in indices}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        while futures:
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                _await_worker(client, address)
                continue
            index = futures.pop(future)
            try:
                outcome = future.result(timeout=WORKER_PATIENCE)
            except Exception as error:
                if future.status == "cancelled":
                    raise InputError(_LOST.format(address)) from None
                _await_worker(client, address)  # the result may have gone with the last worker
                outcome = Outcome(index, error=f"{type(error).__name__} on the cluster: {error}")
            yield outcome


def _await_worker(client: Any, address: str) -> None:
    deadline = time.monotonic() + WORKER_PATIENCE
    try:
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise InputError(
                    f"The scheduler at '{address}' has had no worker for {WORKER_PATIENCE:g} seconds. Start one, and "
                    "run the same command again; work that was finished under --out is kept."
                )
            time.sleep(_POLL_SECONDS)
    except (OSError, AttributeError, RuntimeError):  # Dask's errors for a connection that is closing, or closed
        raise InputError(_LOST.format(address)) from None


def run(job: Job, indices: Sequence[int], cores: int, scheduler: str | None) -> Generator[Outcome, None, None]:
    """The outcomes, as they end."""
    if not indices:
        return
    if scheduler is None and (cores == 1 or len(indices) == 1):
        yield from (_run_piece(job, index) for index in indices)
        return
    import cloudpickle

    packed = cloudpickle.dumps(job)
    yield from (_in_processes(packed, indices, cores) if scheduler is None else _on_cluster(packed, indices, scheduler))


def fingerprint(*parts: Any) -> str:
    """Identifies a job, so that only the same one resumes from its saved pieces."""
    digest = hashlib.sha256(version("composae").encode())
    for part in parts:
        digest.update(part if isinstance(part, bytes) else json.dumps(part, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:16]


def run_replicates(
    job: Job, count: int, name: str, out: Path | None, cores: int, scheduler: str | None, progress: Progress
) -> list[Outcome]:
    """Replicates whose results are JSON. Under `out`, finished ones are kept; failed ones are tried again."""
    if count < 2:
        raise InputError(f"A study needs at least 2 replicates, not {count}.")
    folder, done = None if out is None else out / PROGRESS_FOLDER / name, {}
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        for index in range(count):
            try:
                done[index] = Outcome(index, json.loads((folder / f"{index}.json").read_text()))
            except (OSError, ValueError):
                continue
    with closing(run(job, [index for index in range(count) if index not in done], cores, scheduler)) as outcomes:
        for outcome in outcomes:
            done[outcome.index] = outcome
            if folder is not None and outcome.error is None:
                write_atomically(folder / f"{outcome.index}.json", json.dumps(outcome.value))
            progress("Replicates", len(done), count)
    if all(outcome.error for outcome in done.values()):
        raise InputError(f"Every replicate failed. The first said: {done[0].error}")
    return [done[index] for index in range(count)]
