import os
import signal

import pytest
import pytorch_lightning as pl
import torch

from torchhydro import Forecaster
from torchhydro.config.schema import TrainingConfig
from torchhydro.errors import MachineError
from torchhydro.training import gradient_descent
from torchhydro.training.devices import choose_accelerator
from torchhydro.training.module import ForecastModule
from torchhydro.training.trainer import run_trainer

SCHEDULERS = {
    "slurm": {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"},
    "third task": {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4", "SLURM_PROCID": "2", "SLURM_LOCALID": "2"},
    "torchrun": {"TORCHELASTIC_RUN_ID": "x", "RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2"},
    "lsf": {"LSB_JOBID": "1", "LSB_DJOB_RANKFILE": "none", "JSM_NAMESPACE_LOCAL_RANK": "1", "JSM_NAMESPACE_SIZE": "2"},
}
LARGE = 10**10


class Line(pl.LightningModule):
    """Learns that y is 2x."""

    def __init__(self, before_step=lambda module: None):
        super().__init__()
        self.slope, self.before_step = torch.nn.Parameter(torch.zeros(())), before_step

    def training_step(self, x, _):
        self.before_step(self)
        return (self.slope * x - 2 * x).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.25)


def fit_line(module, **options):
    return run_trainer(module, TrainingConfig(epochs=4), torch.ones(1, 3), **options)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_any_module_is_stopped_by_a_signal_and_resumes(request, tmp_path, number):
    # A shell's background jobs start with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    handler = signal.getsignal(number)
    with pytest.raises(KeyboardInterrupt):
        fit_line(Line(lambda line: line.current_epoch == 2 and signal.raise_signal(number)), checkpoint=tmp_path / "a")
    assert signal.getsignal(number) == handler
    epochs = []
    fit_line(line := Line(lambda line: epochs.append(line.current_epoch)), checkpoint=tmp_path / "a")
    assert epochs[0] >= 2
    assert line.slope.item() == 2 - 2 / 2**4


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_one_device_is_one_device_under_any_scheduler(monkeypatch, tmp_path, scheduler):
    monkeypatch.setattr(os, "environ", os.environ | SCHEDULERS[scheduler])
    trainer = fit_line(Line(), checkpoint=tmp_path / "line.ckpt")
    assert (trainer.world_size, trainer.global_step) == (1, 4)
    assert (tmp_path / "line.ckpt").exists()


def test_train_and_a_sweep_worker_ignore_slurm(cli, quick, monkeypatch, no_pictures):
    monkeypatch.setattr(os, "environ", os.environ | SCHEDULERS["slurm"] | {"SLURM_PROCID": "2"})
    assert "Saved in" in cli("train", *quick).out
    assert "1 complete" in cli("tune", *quick, "tune.trials=1").out
    os.environ["SLURM_PROCID"] = "0"
    assert "srun --nodes=1 --ntasks-per-node=2" in cli("train", *quick, "training.devices=2").err


@pytest.mark.parametrize(
    ("words", "error", "message"),
    [
        (["data.lags=60"], None, "Out of memory. Lower data.lags (now 60)"),
        (["model.head.hidden=256", "data.lags=40"], MemoryError(), "Lower model.head.hidden (now 256)"),
        (
            ["training.batch_size=4096"],
            torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
            "Out of GPU memory. Lower training.batch_size (now 4096), or set training.accelerator=cpu",
        ),
        ([], RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)"), "GPU memory. Lower training.batch_size"),
    ],
)
def test_running_out_of_memory_is_one_line_that_names_a_setting(cli, quick, monkeypatch, words, error, message):
    def step(*_):
        if error is not None:
            raise error
        torch.empty(2**58)

    monkeypatch.setattr(ForecastModule, "training_step", step)
    outcome = cli("train", *quick, *words)
    assert (outcome.code, outcome.err.count("\n")) == (1, 1)
    assert message in outcome.err


@pytest.fixture
def machine(monkeypatch):
    def with_gpu(kind):
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
        monkeypatch.setattr(torch.cuda, "is_available", lambda: kind == "cuda")
        monkeypatch.setattr(torch.cuda, "device_count", lambda: int(kind == "cuda"))

    return with_gpu


def lacking(device):
    raise NotImplementedError(f"The operator 'aten::_linalg_eigh' is not implemented for the {device} device.")


@pytest.mark.parametrize("gpu", ["mps", "cuda"])
def test_auto_takes_a_gpu_only_for_a_large_model_that_runs_on_it(machine, gpu):
    machine(gpu)
    auto = TrainingConfig()
    assert choose_accelerator(auto, Line(), LARGE, lambda device: None) == gpu
    assert choose_accelerator(auto, Line(), None, lambda device: None) == "cpu"
    assert choose_accelerator(auto, Line(), LARGE, lacking) == "cpu"
    assert choose_accelerator(TrainingConfig(devices=2), Line(), LARGE, lambda device: None) == "cpu"
    for module, dry_run in [(Line().double(), lambda device: None), (Line(), None)]:
        assert choose_accelerator(auto, module, LARGE, dry_run) == {"mps": "cpu", "cuda": "cuda"}[gpu]
    with pytest.raises(MachineError, match=r"finds 1\. Set training\.devices=1"):
        choose_accelerator(TrainingConfig(accelerator=gpu, devices=2), Line())


def test_a_rehearsal_takes_a_real_step_and_changes_no_forecast(river, machine, monkeypatch, caplog):
    layers = [{"type": "learnable_wavelet", "levels": 1}, {"type": "ebayes"}]
    settings = {"model.layers": layers, "model.window": 16, "model.head": "mlp", "training.epochs": 1}
    plain = Forecaster(None, settings).fit(river(300)).predict(river(300))
    dry_run = gradient_descent._dry_run
    monkeypatch.setattr(gradient_descent, "_dry_run", lambda *given: lacking(dry_run(*given[:2], torch.device("cpu"))))
    machine("mps")
    Forecaster(None, settings).fit(river(300))
    assert "Training on the CPU" not in caplog.text
    monkeypatch.setattr(gradient_descent, "_flops_per_batch", lambda data: LARGE)
    assert Forecaster(None, settings).fit(river(300)).predict(river(300)).equals(plain)
    assert "Training on the CPU, as this model cannot run on mps: The operator" in caplog.text
