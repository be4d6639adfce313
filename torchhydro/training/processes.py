"""Starts and watches the processes of a fit on several devices, and ends them all if one dies or is stuck.

torchrun, a scheduler, or Lightning's spawn and fork launchers start the processes wherever the user chose one. Only
Lightning's default launcher, which runs the command again, is replaced: when a child dies it kills the first process
with SIGKILL, so there is no message and the caller cannot catch the failure. None of them notices a stuck process in
under half an hour, and Ctrl-C is not heard during that wait, so `_Watchdog` does both.

The first process on a machine is the leader. Those that it starts are its followers.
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
_ADVICE = "The same command resumes from the last epoch; training.devices=1 needs no other process."


@dataclass(frozen=True)
class Launch:
    """The arguments for `Trainer` that tell it about the processes."""

    strategy: Any = "auto"
    plugins: list[Any] = field(default_factory=list)
    callbacks: list[pl.Callback] = field(default_factory=list)


@dataclass(frozen=True)
class _Follower:
    """A process that we started, and the temporary file that collects its standard error."""

    process: subprocess.Popen[bytes]
    errors: IO[bytes]


class _DDP(DDPStrategy):
    """DDP for a model that leaves some weights unused in a step, such as the head of a river that is not in the batch.

    DDP waits for a gradient of every weight, so a zero that depends on them all is added to the loss.
    `find_unused_parameters` would also work, but prints a warning from C++ whenever the first batch uses them all.
    """

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        output: Any = super().training_step(*args, **kwargs)
        assert self.model is not None
        zero = sum(weight.flatten()[:0].sum() for weight in self.model.parameters() if weight.requires_grad)
        if isinstance(output, dict) and "loss" in output:
            return output | {"loss": output["loss"] + zero}
        return output + zero if isinstance(output, torch.Tensor) else output


# Followers run the same program as this process, so they also take part in its later fits.
_followers: list[_Follower] = []


@contextmanager
def processes(devices: Any, nodes: int, strategy: Any = "auto") -> Iterator[Launch]:
    """Start the other processes of a fit, if it has any, and watch them while the block runs.

    Args:
        devices: Devices per machine, in any form that `Trainer` takes.
        nodes: The number of machines.
        strategy: `training.strategy`, or any strategy that `Trainer` takes.

    Raises:
        MachineError: A process died or was stuck. The others have been ended.
    """
    if devices == 1 and nodes == 1:
        # Left to itself, Lightning would take a scheduler's other tasks for processes of this fit.
        alone = environments.LightningEnvironment()
        alone.set_global_rank(0)
        yield Launch("auto" if strategy in _START_METHODS else strategy, [alone])
        return
    if not isinstance(devices, int) or strategy not in _START_METHODS:
        yield Launch(strategy)  # Lightning's other strategies and ways to name devices come with its own launcher.
        return
    watchdog = _Watchdog()
    try:
        # A notebook has no command line to run again, so it forks.
        start_method: Any = _START_METHODS[strategy] or (
            "fork" if hasattr(sys, "ps1") or sys.flags.interactive else None
        )
        if start_method:
            yield Launch(_DDP(start_method=start_method))
            return
        cluster = _cluster(devices, nodes)
        with watchdog.running():
            yield Launch(_DDP(), [cluster], [watchdog])
    except BaseException as error:
        lost = _is_lost_contact(error)
        problem = watchdog.problem or (_follower_failure(wait=2 * _GRACE_SECONDS) if lost else None)
        _clean_up_failed_fit()
        if not lost:
            raise
        if watchdog.interrupted:
            raise KeyboardInterrupt from None
        cause = re.sub(r"^\[.*?\] ", "", first_line(error))  # Gloo starts with a place in its source.
        problem = problem or f"Contact with another training process was lost ({cause})."
        raise MachineError(f"{problem} {_ADVICE}") from error


def _cluster(devices: int, nodes: int) -> environments.ClusterEnvironment:
    """Lightning's description of whatever started the processes. If nothing has, start the followers here."""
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
    """The SLURM environment, once its number of tasks is known to match the settings."""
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
    """Run this program's command again, as the process with the local `rank`."""
    # Its error output is held back, so that the user gets one message and not one per process.
    errors = tempfile.TemporaryFile()  # noqa: SIM115
    variables = os.environ | {"LOCAL_RANK": str(rank), _LEADER: str(os.getpid())}
    return _Follower(subprocess.Popen([sys.executable, *sys.orig_argv[1:]], env=variables, stderr=errors), errors)


def _follower_failure(wait: float = 0) -> str | None:
    """A sentence on how a follower failed, or None if none has done so within `wait` seconds."""
    for rank, follower in enumerate(_followers, 1):
        with suppress(subprocess.TimeoutExpired):
            code = follower.process.wait(wait / len(_followers))
            if code < 0:
                return f"Training process {rank} was killed by signal {-code}, most often for lack of memory."
            if code:
                follower.errors.seek(0)
                last_line = follower.errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                return f"Training process {rank} failed ({last_line.removeprefix('error: ').rstrip('.')})."
    return None


def _is_lost_contact(error: BaseException) -> bool:
    """Whether `error` is torch's way of saying that another process has gone."""
    if isinstance(error, torch.distributed.DistError | torch.multiprocessing.ProcessExitedException):
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _LOST_CONTACT)


def _kill_followers() -> None:
    for follower in _followers:
        follower.process.kill()
        follower.process.wait()


def _clean_up_failed_fit() -> None:
    """Kill the followers and leave the process group after a failed fit, so that this process can start another."""
    _kill_followers()
    if _followers:
        os.environ.pop("LOCAL_RANK", None)
    while _followers:
        _followers.pop().errors.close()
    # NCCL would wait here for the lost process.
    if torch.distributed.is_initialized() and torch.distributed.get_backend() == "gloo":
        torch.distributed.destroy_process_group()


class _Watchdog(pl.Callback):
    """Ends the fit when a follower dies, no step finishes for too long, or the user interrupts.

    It watches from a thread, because the main thread runs no Python, not even a signal handler, while it waits for
    another process. As a callback, it is told when each step ends.
    """

    def __init__(self) -> None:
        self.problem: str | None = None
        self.interrupted = False
        self._done = Event()
        self._limit = float("inf")
        # Counted in ticks, so that time spent suspended is not taken for being stuck.
        self._waited = self._slowest = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run the watching thread during the block. Signals reach it through a socket."""
        signals, sender = socket.socketpair()
        sender.setblocking(False)
        earlier = None
        with suppress(ValueError):  # Only the main thread hears signals.
            earlier = signal.set_wakeup_fd(sender.fileno())
        self._interrupt_on_sigterm()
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

    def _interrupt_on_sigterm(self) -> None:
        """Treat SIGTERM as Ctrl-C. Lightning's own handler would wait for the other processes."""
        with suppress(ValueError):
            signal.signal(signal.SIGTERM, signal.default_int_handler)

    def on_train_start(self, *_: Any) -> None:
        self._interrupt_on_sigterm()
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
            self.problem = None if self.interrupted else self._find_problem()
        # Killing them usually makes the main thread's wait raise. If it does not, all that is left is to exit.
        _kill_followers()
        if not self._done.wait(_GRACE_SECONDS):
            print(
                "Interrupted." if self.interrupted else f"error: {self.problem}", _ADVICE, file=sys.stderr, flush=True
            )
            os._exit(130 if self.interrupted else 1)

    def _find_problem(self) -> str | None:
        """A sentence on what is wrong with the processes, or None if all is well."""
        if os.name == "posix" and os.environ.get(_LEADER, str(os.getppid())) != str(os.getppid()):
            return "The first training process has ended."
        if self._limit == float("inf") and any(follower.process.poll() == 0 for follower in _followers):
            return "Another training process ended without joining this fit. Each must run the same program."
        if self._waited > self._limit:
            return f"A training process is stuck: no step has finished in {self._limit:.0f} seconds."
        return _follower_failure()
