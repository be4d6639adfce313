"""Many calls of one function: here, in local processes or on a Dask cluster. A call that fails loses no other."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from types import ModuleType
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
    message: str
    of_machine: bool = False
    """The call itself is not at fault, and others would fail alike."""


Task = Callable[[Any], Any]
Results = Generator[tuple[int, Any], None, None]
_DIED = Failure("Its worker process died, most often for lack of memory. Use fewer workers or a smaller model.")


def each_result(task: Task, items: Sequence[Any], parallel: ParallelConfig) -> Results:
    """Each item's position with `task(item)` or a `Failure`, as they finish. Workers import `task` by its name."""
    if parallel.dask and items:
        yield from _on_cluster(task, items, parallel.dask)
    elif (workers := _local_workers(parallel)) > 1 and len(items) > 1:
        yield from _in_processes(task, items, workers)
    else:
        yield from ((at, _attempt(task, item)) for at, item in enumerate(items))


def _local_workers(parallel: ParallelConfig) -> int:
    if parallel.workers != "auto":
        return parallel.workers
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_AUTOMATIC_WORKERS)


def _attempt(task: Task, item: Any) -> Any:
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
    """With the registered layers and heads. cloudpickle sends a notebook's or a script's classes whole."""
    return cloudpickle.dumps((registry.REGISTERED, task, item))


def _unpack_and_attempt(parcel: bytes) -> Any:
    registered, task, item = pickle.loads(parcel)
    for kind, parts in registered.items():
        registry.REGISTERED[kind].update(parts)
    return _attempt(task, item)


@contextmanager
def _without_main_script() -> Iterator[None]:
    """A spawned process would first run the caller's script again, which few guard with `if __name__ == ...`."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then ends its workers
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_unpack_and_attempt(pipe.recv_bytes()))


def _in_processes(task: Task, items: Sequence[Any], workers: int) -> Results:
    """The standard pools give up every call, or wait for ever, when one worker dies. Here each has its own pipe."""
    context = multiprocessing.get_context("spawn")  # a fork would copy torch's threads in mid-step
    waiting = deque(enumerate(items))
    processes: dict[Any, Any] = {}
    busy: dict[Any, int] = {}

    def end(pipe: Any) -> None:
        process = processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()

    try:
        while waiting or busy:
            while len(processes) < min(workers, len(busy) + len(waiting)):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                with _without_main_script():
                    process.start()
                processes[ours] = process
                theirs.close()
            for pipe in [pipe for pipe in processes if pipe not in busy][: len(waiting)]:
                busy[pipe], item = waiting.popleft()
                with suppress(OSError):  # a dead worker shows when its pipe is read
                    pipe.send_bytes(_pack(task, item))
            ready: list[Any] = wait(list(busy))
            pipe = ready[0]
            try:
                result = pipe.recv()
            except (EOFError, OSError):
                result = _DIED
                end(pipe)
            yield busy.pop(pipe), result
    finally:
        for pipe in list(processes):
            end(pipe)


def _on_cluster(task: Task, items: Sequence[Any], address: str) -> Results:
    distributed = require("distributed", "dask", "parallel.dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise MachineError(
            f"No Dask scheduler answers at parallel.dask = {address}. Give the address that `dask scheduler` prints, "
            "such as tcp://127.0.0.1:8786, or use parallel.workers."
        ) from error
    left = set(range(len(items)))
    with client:
        for at, result in _pinned(client, task, items):
            left.remove(at)
            yield at, result
    lost = f"The Dask cluster at {address} has no workers, or was lost. Start some with `dask worker`."
    yield from ((at, Failure(lost, of_machine=True)) for at in sorted(left))


def _pinned(client: Any, task: Task, items: Sequence[Any]) -> Results:
    """Each call is tied to one worker. Left to itself, Dask would hand a call that kills workers to three more."""
    waiting = deque(enumerate(items))
    busy: dict[str, tuple[int, Any]] = {}
    last_seen = time.monotonic()
    if not _workers_of(client):
        log.warning("The Dask cluster has no workers yet; waiting up to %d seconds.", _WORKERLESS_SECONDS)
    while (waiting or busy) and time.monotonic() - last_seen < _WORKERLESS_SECONDS:
        alive = _workers_of(client)
        for worker, (at, future) in list(busy.items()):
            if future.done() or worker not in alive:
                del busy[worker]
                yield at, _outcome(future)
        for worker in [worker for worker in alive if worker not in busy][: len(waiting)]:
            at, item = waiting.popleft()
            # The records travel with the call, as a worker may not share our disk.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(_unpack_and_attempt, _pack(task, item), workers=[worker], pure=False)
            busy[worker] = at, future
        time.sleep(_POLL_SECONDS)
        last_seen = time.monotonic() if alive else last_seen


def _workers_of(client: Any) -> list[str]:
    try:
        return list(client.nthreads()) if client.status == "running" else []
    except OSError:
        return []


def _outcome(future: Any) -> Any:
    if future.status == "error":
        return _unexpected(future.exception())
    # The wait is bounded because a result is lost with the worker that holds it.
    with suppress(Exception):
        if future.status == "finished":
            return future.result(timeout=_WORKERLESS_SECONDS)
    with suppress(Exception):
        future.cancel()
    return _DIED
