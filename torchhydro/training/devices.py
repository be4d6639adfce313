"""Which device trains a model."""

import logging
from collections.abc import Callable

import torch
from torch import nn

from torchhydro.config.schema import TrainingConfig
from torchhydro.errors import MachineError, first_line

log = logging.getLogger("torchhydro")

DryRun = Callable[[torch.device], object]

# Multiply-adds in a step's forward pass. Below this a CPU takes milliseconds, as launching a GPU's kernels does.
_WORTH_A_GPU = 2 * 10**8
_USUAL_BATCH = 256


def choose_accelerator(
    settings: TrainingConfig, module: nn.Module, flops_per_batch: int | None = None, dry_run: DryRun | None = None
) -> str:
    """Resolve `training.accelerator` to `cpu`, `cuda` or `mps`.

    Args:
        settings: The config's `training` section.
        module: The model to train.
        flops_per_batch: Roughly the multiply-adds of one batch; by default the number of weights times the batch size.
        dry_run: Takes one training step on a given device, to show that the model runs there.
    """
    if settings.accelerator != "auto":
        check_devices(settings)
        return settings.accelerator
    if settings.is_distributed:
        return "cuda" if _count("cuda") >= settings.devices else "cpu"
    if flops_per_batch is None:
        flops_per_batch = sum(weight.numel() for weight in module.parameters()) * (settings.batch_size or _USUAL_BATCH)
    if flops_per_batch < _WORTH_A_GPU:
        return "cpu"
    if _count("cuda") and (dry_run is None or _runs_on("cuda", dry_run)):
        return "cuda"
    # Apple's GPUs lack float64 and some operators, and which ones changes with each release of torch.
    single = all(weight.dtype != torch.float64 for weight in module.parameters())
    return "mps" if _count("mps") and single and dry_run is not None and _runs_on("mps", dry_run) else "cpu"


def check_devices(settings: TrainingConfig) -> None:
    """Refuse GPUs that were asked for and are not there."""
    if settings.accelerator in ("cuda", "mps") and (found := _count(settings.accelerator)) < settings.devices:
        mend = f"training.devices={found}" if found else "training.accelerator=cpu"
        raise MachineError(
            f"This machine cannot train on {settings.devices} x {settings.accelerator}: torch {torch.__version__} "
            f"finds {found or 'none'}. Set {mend}."
        )


def _count(accelerator: str) -> int:
    """How many devices of the kind `cuda` or `mps` this machine has."""
    if accelerator == "mps":
        return int(torch.backends.mps.is_available())
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def _runs_on(accelerator: str, dry_run: DryRun) -> bool:
    """Whether `dry_run` succeeds on the accelerator. If not, the user gets a note that says why."""
    try:
        with torch.random.fork_rng(devices=[]):
            dry_run(torch.device(accelerator))
    except (RuntimeError, TypeError, AssertionError) as error:
        log.warning("Training on the CPU, as this model cannot run on %s: %s.", accelerator, first_line(error))
        return False
    return True
