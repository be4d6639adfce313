"""Calls one function on many items: in this process, in local worker processes, or on a Dask cluster.

A call that raises, or that kills its worker, gives a `Failure` and does not affect the other calls.
"""

import logging
import os
import pickle
import signal
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from threading import Thread
from typing import Any

import cloudpickle

from torchhydro import registry
from torchhydro.config.compare import ParallelConfig
from torchhydro.errors import MachineError, OutOfMemoryError, TorchHydroError
from torchhydro.utils.extras import require

log = logging.getLogger("torchhydro")

_MOST_AUTOMATIC_WORKERS = 8
_CONNECT_SECONDS = 10
_WORKERLESS_SECONDS = 120
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class Failure:
    """Stands in for the result of a call that failed. `message` is worded for the user."""

    message: str
    of_machine: bool = False
    """True if the machine or cluster is at fault, not this call, so that the other calls would fail too."""


Task = Callable[[Any], Any]
Results = Generator[tuple[int, Any], None, None]
_DIED = Failure("Its worker process died, most often for lack of memory. Use fewer workers or a smaller model.")


def each_result(task: Task, items: Sequence[Any], parallel: ParallelConfig) -> Results:
    """Yield `(position, task(item))` for each of `items`, in the order in which the calls finish.

    A failed call has a `Failure` in place of its result. `parallel` says where the calls run. Closing the generator
    stops any that are still running locally.
    """
    if parallel.dask and items:
        yield from _on_cluster(task, items, parallel.dask)
    elif (workers := _local_workers(parallel)) > 1 and len(items) > 1:
        yield from _in_processes(task, items, workers)
    else:
        yield from ((position, _attempt(task, item)) for position, item in enumerate(items))


def _local_workers(parallel: ParallelConfig) -> int:
    if parallel.workers != "auto":
        return parallel.workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_AUTOMATIC_WORKERS)


def _attempt(task: Task, item: Any) -> Any:
    """Return `task(item)`, or a `Failure` if it raises."""
    try:
        return task(item)
    except TorchHydroError as error:
        return Failure(str(error), isinstance(error, MachineError) and not isinstance(error, OutOfMemoryError))
    except MemoryError:
        return Failure("Out of memory. Use fewer workers, fewer rivers or a smaller model.")
    except Exception as error:
        log.debug("A task failed.", exc_info=True)
        return _unexpected(error)


def _unexpected(error: BaseException) -> Failure:
    return Failure(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}", isinstance(error, OSError))


def _pack(task: Task, item: Any) -> bytes:
    """Pickle a call for a worker, with the user's registered layers and heads.

    cloudpickle includes the code of classes from a notebook or script, which the worker could not import.
    """
    return cloudpickle.dumps((registry.REGISTERED, task, item))


def _unpack_and_attempt(parcel: bytes) -> Any:
    """In a worker: register the layers and heads in a parcel from `_pack`, and make its call."""
    registered, task, item = pickle.loads(parcel)
    for kind, parts in registered.items():
        registry.REGISTERED[kind].update(parts)
    return _attempt(task, item)


def _in_processes(task: Task, items: Sequence[Any], workers: int) -> Results:
    """Run the calls in up to `workers` local processes.

    loky, unlike the standard library, starts a process without running the user's script again. Like it, it abandons
    every call in a pool when one worker dies, so each worker is a pool of its own.
    """
    import loky

    # These are about loky's own housekeeping, such as replacing a worker whose memory has grown.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"loky\.")
    waiting = deque(enumerate(items))
    idle: list[Any] = []
    busy: dict[Future[Any], tuple[int, Any]] = {}
    lifeline, our_end = loky.backend.get_context().Pipe(duplex=False)
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pool = (
                    idle.pop() if idle else loky.ProcessPoolExecutor(1, initializer=_tie_to_parent, initargs=[lifeline])
                )
                with suppress(loky.BrokenProcessPool):  # Its worker died while idle, so the call goes to another.
                    future = pool.submit(_unpack_and_attempt, _pack(task, waiting[0][1]))
                    busy[future] = waiting.popleft()[0], pool
            future = wait(busy, return_when=FIRST_COMPLETED).done.pop()
            position, pool = busy.pop(future)
            idle.append(pool)
            if error := future.exception():
                yield position, _DIED if isinstance(error, loky.BrokenProcessPool) else _unexpected(error)
            else:
                yield position, future.result()
    finally:
        for pool in [*idle, *(pool for _, pool in busy.values())]:
            pool.shutdown(kill_workers=True)
        lifeline.close()
        our_end.close()


def _tie_to_parent(lifeline: Any) -> None:
    """In a new worker: leave Ctrl-C to the parent, and exit when the parent's death closes the pipe `lifeline`."""

    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=exit_with_parent, daemon=True).start()


def _on_cluster(task: Task, items: Sequence[Any], address: str) -> Results:
    """Run the calls on the workers of the Dask scheduler at `address`."""
    distributed = require("distributed", "dask", "parallel.dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise MachineError(
            f"No Dask scheduler answers at parallel.dask = {address}. Give the address that `dask scheduler` prints, "
            "such as tcp://127.0.0.1:8786, or use parallel.workers."
        ) from error
    unfinished = set(range(len(items)))
    with client:
        for position, result in _pinned(client, task, items):
            unfinished.remove(position)
            yield position, result
    lost = f"The Dask cluster at {address} has no workers, or was lost. Start some with `dask worker`."
    yield from ((position, Failure(lost, of_machine=True)) for position in sorted(unfinished))


def _pinned(client: Any, task: Task, items: Sequence[Any]) -> Results:
    """Send each call to one named worker. Otherwise Dask would retry a call that kills its worker on three more.

    If the cluster has had no workers for `_WORKERLESS_SECONDS`, this ends without the remaining results.
    """
    waiting = deque(enumerate(items))
    busy: dict[str, tuple[int, Any]] = {}
    last_seen = time.monotonic()
    if not _workers_of(client):
        log.warning("The Dask cluster has no workers yet; waiting up to %d seconds.", _WORKERLESS_SECONDS)
    while (waiting or busy) and time.monotonic() - last_seen < _WORKERLESS_SECONDS:
        alive = _workers_of(client)
        for worker, (position, future) in list(busy.items()):
            if future.done() or worker not in alive:
                del busy[worker]
                yield position, _outcome(future)
        for worker in [worker for worker in alive if worker not in busy][: len(waiting)]:
            position, item = waiting.popleft()
            # The records travel with the call, as a worker may not share our disk.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(_unpack_and_attempt, _pack(task, item), workers=[worker], pure=False)
            busy[worker] = position, future
        time.sleep(_POLL_SECONDS)
        last_seen = time.monotonic() if alive else last_seen


def _workers_of(client: Any) -> list[str]:
    """The addresses of the cluster's live workers; none if the scheduler cannot be reached."""
    try:
        return list(client.nthreads()) if client.status == "running" else []
    except OSError:
        return []


def _outcome(future: Any) -> Any:
    """The result of a Dask future that has finished or has lost its worker, or else a `Failure`."""
    if future.status == "error":
        return _unexpected(future.exception())
    # The wait is bounded because a result is lost with the worker that holds it.
    with suppress(Exception):
        if future.status == "finished":
            return future.result(timeout=_WORKERLESS_SECONDS)
    with suppress(Exception):
        future.cancel()
    return _DIED
