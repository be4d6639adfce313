"""Two processes fit a line several times over, and each time something else befalls them. Prints what came of it."""

import json
import multiprocessing
import os
import signal
import subprocess
import tempfile

import pytorch_lightning as pl
import torch
import torch._dynamo  # An optimizer imports it, which each fork would do again.

from torchhydro.config.schema import TrainingConfig
from torchhydro.errors import MachineError
from torchhydro.training import processes
from torchhydro.training.trainer import run_trainer


class Lines(pl.LightningModule):
    """Each process moves its own slope alone, as batches of different rivers do."""

    def __init__(self, mishap):
        super().__init__()
        self.slopes, self.mishap = torch.nn.ParameterList(torch.zeros(()) for _ in range(2)), mishap

    def training_step(self, x, _):
        if self.global_rank == 1 and self.current_epoch == 2:
            self.mishap()
        return (self.slopes[self.global_rank] * x - 2 * x).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.5)


def stuck_and_terminated():
    os.kill(os.getppid(), signal.SIGTERM)
    signal.raise_signal(signal.SIGSTOP)


MISHAPS = {
    "killed": lambda: signal.raise_signal(signal.SIGKILL),
    "stuck": lambda: signal.raise_signal(signal.SIGSTOP),
    "terminated": stuck_and_terminated,
    "failing": lambda: 1 / 0,
    "none": lambda: None,
}


def fit(mishap):
    run_trainer(lines := Lines(mishap), TrainingConfig(epochs=4, devices=2, accelerator="cpu"), torch.ones(1, 3))
    return [slope.item() for slope in lines.slopes]


class Forked:
    """In place of a follower's Popen, as a new interpreter would spend ten seconds on imports."""

    def __init__(self, rank, errors, mishap):
        def follow():
            os.environ["LOCAL_RANK"] = str(rank)
            os.dup2(errors.fileno(), 2)
            fit(mishap)

        self.child = multiprocessing.get_context("fork").Process(target=follow)
        self.child.start()
        self.kill = self.child.kill

    def poll(self):
        return self.child.exitcode

    def wait(self, timeout=None):
        self.child.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("follower", timeout)
        return self.poll()


def outcome(name, mishap):
    def start(rank):
        errors = tempfile.TemporaryFile()  # noqa: SIM115
        return processes._Follower(Forked(rank, errors, mishap), errors)

    processes._start_follower = start
    processes._STUCK_SECONDS, processes._STUCK_RATIO = 3 if name == "stuck" else 600, 0
    try:
        return fit(mishap)
    except (MachineError, KeyboardInterrupt) as error:
        assert not multiprocessing.active_children()
        return repr(error)


if __name__ == "__main__":
    print(json.dumps({name: outcome(name, mishap) for name, mishap in MISHAPS.items()}))
