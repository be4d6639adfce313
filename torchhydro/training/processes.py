"""The processes of one fit: who starts them, and the watch that ends them all when one is dead or stuck.

Lightning's own launcher kills the first process without a word when another dies, and waits on a stuck one for half an
hour, deaf to signals. So the processes are started here, and Lightning finds them running.
"""

import os
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Event, Thread
from typing import IO, Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import environments
from pytorch_lightning.strategies import DDPStrategy

from torchhydro.errors import MachineError, first_line

_TICK_SECONDS = 0.25
# A step is stuck once it has taken this long, and this many times the slowest so far. The first may compile kernels.
_STUCK_SECONDS = 60
_STUCK_RATIO = 10
_FIRST_STEP_SECONDS = 600
_GRACE_SECONDS = 5
_START_METHODS = {"auto": None, "ddp": None, "ddp_spawn": "spawn", "ddp_notebook": "fork"}
_LEADER = "TORCHHYDRO_LEADER"
_LOST_CONTACT = ("gloo", "nccl", "connection closed", "connection reset")
_MEND = "The same command resumes from the last epoch; training.devices=1 needs no other process."


@dataclass(frozen=True)
class Launch:
    """What a Trainer is given."""

    strategy: Any = "auto"
    plugins: list[Any] = field(default_factory=list)
    callbacks: list[pl.Callback] = field(default_factory=list)


@dataclass(frozen=True)
class _Follower:
    process: subprocess.Popen[bytes]
    errors: IO[bytes]


class _DDP(DDPStrategy):
    """DDP waits for a gradient of every weight, and a batch without some river's rows leaves that river's head unused.

    `find_unused_parameters` would do too, but it prints a warning from C++ whenever the first batch uses them all.
    """

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        output: Any = super().training_step(*args, **kwargs)
        assert self.model is not None
        nothing = sum(weight.flatten()[:0].sum() for weight in self.model.parameters() if weight.requires_grad)
        if isinstance(output, dict) and "loss" in output:
            return output | {"loss": output["loss"] + nothing}
        return output + nothing if isinstance(output, torch.Tensor) else output


# They run the same program as this process, so they serve its later fits too.
_followers: list[_Follower] = []


@contextmanager
def processes(devices: Any, nodes: int, strategy: Any = "auto") -> Iterator[Launch]:
    """Runs the other processes of a fit, if it has any, and raises `MachineError` if one is lost."""
    if devices == 1 and nodes == 1:
        # Left to itself, Lightning would take a scheduler's other tasks for processes of this fit.
        alone = environments.LightningEnvironment()
        alone.set_global_rank(0)
        yield Launch("auto" if strategy in _START_METHODS else strategy, [alone])
        return
    if not isinstance(devices, int) or strategy not in _START_METHODS:
        yield Launch(strategy)  # Lightning's other strategies and ways to name devices come with its own launcher.
        return
    watch = _Watch()
    try:
        # A notebook has no command to repeat.
        start_method: Any = _START_METHODS[strategy] or (
            "fork" if hasattr(sys, "ps1") or sys.flags.interactive else None
        )
        if start_method:
            yield Launch(_DDP(start_method=start_method))
            return
        cluster = _cluster(devices, nodes)
        with watch.running():
            yield Launch(_DDP(), [cluster], [watch])
    except BaseException as error:
        lost = _is_lost_contact(error)
        problem = watch.problem or (_death(wait=2 * _GRACE_SECONDS) if lost else None)
        _disband()
        if not lost:
            raise
        if watch.interrupted:
            raise KeyboardInterrupt from None
        cause = re.sub(r"^\[.*?\] ", "", first_line(error))  # Gloo starts with a place in its source.
        problem = problem or f"Contact with another training process was lost ({cause})."
        raise MachineError(f"{problem} {_MEND}") from error


def _cluster(devices: int, nodes: int) -> environments.ClusterEnvironment:
    if environments.TorchElasticEnvironment.detect():
        return environments.TorchElasticEnvironment()
    if environments.SLURMEnvironment.detect() and "SLURM_PROCID" in os.environ:
        tasks = int(os.environ["SLURM_NTASKS"])
        if tasks > 1 or nodes > 1:
            return _slurm(tasks, devices, nodes)
    for scheduler in (environments.LSFEnvironment, environments.MPIEnvironment):
        if scheduler.detect():
            return scheduler()
    cluster = environments.LightningEnvironment()
    if not cluster.creates_processes_externally:
        os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port), LOCAL_RANK="0")
        _followers.extend(map(_start_follower, range(1, devices)))
    return cluster


def _slurm(tasks: int, devices: int, nodes: int) -> environments.SLURMEnvironment:
    with suppress(RuntimeError, ValueError):
        slurm = environments.SLURMEnvironment()
        slurm.validate_settings(devices, nodes)
        if tasks == devices * nodes:
            return slurm
    raise MachineError(
        f"SLURM's {tasks} tasks do not match training.devices={devices} and training.nodes={nodes}. Start the command "
        f"with `srun --nodes={nodes} --ntasks-per-node={devices}`, or leave both settings out."
    )


def _start_follower(rank: int) -> _Follower:
    # What it has to say is held back, so that the user gets one message and not one per process.
    errors = tempfile.TemporaryFile()  # noqa: SIM115
    variables = os.environ | {"LOCAL_RANK": str(rank), _LEADER: str(os.getpid())}
    return _Follower(subprocess.Popen([sys.executable, *sys.orig_argv[1:]], env=variables, stderr=errors), errors)


def _death(wait: float = 0) -> str | None:
    """How the first follower to fail did so."""
    for rank, follower in enumerate(_followers, 1):
        with suppress(subprocess.TimeoutExpired):
            code = follower.process.wait(wait / len(_followers))
            if code < 0:
                return f"Training process {rank} was killed by signal {-code}, most often for lack of memory."
            if code:
                follower.errors.seek(0)
                said = follower.errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                return f"Training process {rank} failed ({said.removeprefix('error: ').rstrip('.')})."
    return None


def _is_lost_contact(error: BaseException) -> bool:
    if isinstance(error, torch.distributed.DistError | torch.multiprocessing.ProcessExitedException):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _LOST_CONTACT)


def _kill_followers() -> None:
    for follower in _followers:
        follower.process.kill()
        follower.process.wait()


def _disband() -> None:
    """Leave nothing of a failed fit, so that this process can start another."""
    _kill_followers()
    if _followers:
        os.environ.pop("LOCAL_RANK", None)
    while _followers:
        _followers.pop().errors.close()
    # NCCL would wait here for the lost process.
    if torch.distributed.is_initialized() and torch.distributed.get_backend() == "gloo":
        torch.distributed.destroy_process_group()


class _Watch(pl.Callback):
    """A thread, as a process that waits on another runs no Python, not even a signal's handler."""

    def __init__(self) -> None:
        self.problem: str | None = None
        self.interrupted = False
        self._done = Event()
        self._limit = float("inf")
        # Counted in ticks, so that time spent suspended is not taken for being stuck.
        self._waited = self._slowest = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        signals, sender = socket.socketpair()
        sender.setblocking(False)
        earlier = None
        with suppress(ValueError):  # Only the main thread hears signals.
            earlier = signal.set_wakeup_fd(sender.fileno())
        self._hear_sigterm()
        thread = Thread(target=self._watch, args=(signals,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._done.set()
            if earlier is not None:
                signal.set_wakeup_fd(earlier)
            thread.join()
            signals.close()
            sender.close()

    def _hear_sigterm(self) -> None:
        """As Ctrl-C. Lightning's handler waits for the other processes."""
        with suppress(ValueError):
            signal.signal(signal.SIGTERM, signal.default_int_handler)

    def on_train_start(self, *_: Any) -> None:
        self._hear_sigterm()
        self._waited, self._limit = 0.0, _FIRST_STEP_SECONDS

    def on_sanity_check_start(self, *_: Any) -> None:
        self.on_train_start()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._slowest = max(self._slowest, self._waited)
        self._waited, self._limit = 0.0, max(_STUCK_SECONDS, _STUCK_RATIO * self._slowest)

    on_validation_batch_end = on_train_batch_end

    def _watch(self, signals: socket.socket) -> None:
        while not (self.problem or self.interrupted):
            heard = signals.recv(64) if select.select([signals], [], [], _TICK_SECONDS)[0] else b""
            self.interrupted = signal.SIGINT in heard or signal.SIGTERM in heard
            if self._done.is_set():
                return
            self._waited += _TICK_SECONDS
            self.problem = None if self.interrupted else self._look()
        # Their end breaks most waits, and the main thread then raises. From the others there is no way back.
        _kill_followers()
        if not self._done.wait(_GRACE_SECONDS):
            print("Interrupted." if self.interrupted else f"error: {self.problem}", _MEND, file=sys.stderr, flush=True)
            os._exit(130 if self.interrupted else 1)

    def _look(self) -> str | None:
        if os.name == "posix" and os.environ.get(_LEADER, str(os.getppid())) != str(os.getppid()):
            return "The first training process has ended."
        if self._limit == float("inf") and any(follower.process.poll() == 0 for follower in _followers):
            return "Another training process ended without joining this fit. Each must run the same program."
        if self._waited > self._limit:
            return f"A training process is stuck: no step has finished in {self._limit:.0f} seconds."
        return _death()
