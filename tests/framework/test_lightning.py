import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchhydro as th

SMALL = {"model.head": {"type": "mlp", "ensemble": 2}, "training.epochs": 3}
BARE = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory")


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(data, resume=None, **options):
    module = th.ForecastModule(data)
    pl.Trainer(**BARE, **options).fit(module, data, ckpt_path=resume)
    return module


def test_a_users_trainer_gives_the_model_that_fit_gives_and_resumes_exactly(river):
    record = river(300)
    data = th.RiverDataModule(SMALL, record)
    expected = th.Forecaster(SMALL, {"training.refit": False}).fit(record).hindcast()
    checkpoints = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    modules = [trained(data, max_epochs=3, callbacks=[checkpoints]), trained(data, "saved/epoch=0.ckpt", max_epochs=3)]
    modules.append(th.ForecastModule.load_from_checkpoint("saved/epoch=2.ckpt", data=data))
    for module in modules:
        pd.testing.assert_frame_equal(th.Forecaster.from_module(module, data).hindcast(), expected)


@pytest.mark.parametrize("options", [{"max_steps": 2}, {"max_epochs": 1, "limit_val_batches": 0}])
def test_a_trainer_that_never_validates_still_leaves_what_it_learnt(river, options):
    data = th.RiverDataModule(SMALL, river(300))
    with pytest.raises(th.TorchHydroError, match="not been trained"):
        th.Forecaster.from_module(th.ForecastModule(data), data)
    module = trained(data, **options)
    assert not torch.equal(module.best.heads[0].weights[0], th.ForecastModule(data).best.heads[0].weights[0])


def test_fit_takes_stock_callbacks_and_trainer_arguments(river):
    stopper, checkpoint = EarlyStopping("loss/validation", min_delta=9, patience=2), ModelCheckpoint("saved")
    th.Forecaster(SMALL).fit(river(300), callbacks=[stopper, checkpoint], trainer={"max_epochs": 9})
    assert stopper.stopped_epoch == 2
    assert "epoch=2" in checkpoint.best_model_path
    for trainer, message in [({"max_epoch": 1}, "max_epoch"), (pl.Trainer(**BARE), "ForecastModule")]:
        with pytest.raises(th.TorchHydroError, match=message):
            th.Forecaster(SMALL).fit(river(300), trainer=trainer)


@pytest.mark.parametrize(("precision", "dtype"), [(64, torch.float64), ("bf16", torch.float32)])
def test_precision_and_clipping_are_config_keys(river, precision, dtype):
    seen, norms = set(), []

    def look(trainer, module, *_):
        seen.add((trainer.precision[:2], module.network.heads[0].weights[0].dtype))
        norms.append(float(torch.cat([one.grad.flatten() for one in module.network.parameters()]).norm()))

    settings = {"training.precision": precision, "training.gradient_clip": 1e-3, "training.epochs": 1}
    model = th.Forecaster(SMALL, settings).fit(river(300), callbacks=LambdaCallback(on_train_batch_end=look))
    assert seen == {(str(precision)[:2], dtype)}
    assert max(norms) == pytest.approx(1e-3, rel=0.01)
    assert model.predict()["predicted"].notna().all()


def test_fit_writes_nothing_until_save_writes_a_whole_run(river, cli, tmp_path):
    model = th.Forecaster(SMALL).fit(river(300))
    assert not list(tmp_path.iterdir())
    model.save("run")
    assert len(EventAccumulator("run/tensorboard").Reload().Scalars("loss/validation")) == 3
    assert "a table given in Python" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    model.save("bare", report=False)
    assert [cli("report", folder).code for folder in ("run", "bare")] == [0, 0]


def test_a_head_that_needs_no_trainer_says_so(river, caplog):
    th.Forecaster({"model.head": "linear"}).fit(river(200), logger="logs")
    assert "were not used" in caplog.text
    with pytest.raises(th.TorchHydroError, match="fitted in one call"):
        th.ForecastModule(th.RiverDataModule({"model.head": "linear"}, river(200)))


def test_a_subclass_may_override_any_hook(river):
    class Mine(th.ForecastModule):
        def on_train_epoch_start(self):
            pass

        def on_train_batch_end(self, *_):
            pass

        def validation_step(self, batch, _):
            self.log("val_loss", (self(batch.features) - batch.target).square().mean(), batch_size=len(batch.target))

    data, state = th.RiverDataModule(SMALL, river(300)), torch.get_rng_state()
    pl.Trainer(**BARE, max_epochs=3, enable_checkpointing=False).fit(mine := Mine(data), data)
    assert torch.equal(torch.get_rng_state(), state)
    usual = trained(data, max_epochs=3, limit_val_batches=0)
    assert torch.equal(mine.best.heads[0].weights[0], usual.best.heads[0].weights[0])


def test_a_callback_can_read_the_loss_in_every_epoch_and_patience_counts_epochs(river):
    losses, checkpoint = [], ModelCheckpoint(monitor="loss/validation")
    read = LambdaCallback(
        on_train_epoch_end=lambda trainer, _: losses.append(trainer.callback_metrics["loss/validation"])
    )
    settings = {"training.patience": 2, "training.learning_rate": 1e-9}
    th.Forecaster(SMALL, settings).fit(river(300), callbacks=[read, checkpoint], trainer={"val_check_interval": 1})
    assert [bool(loss.isnan()) for loss in losses] == [False, False, False, True]
    assert torch.load(checkpoint.best_model_path)["epoch"] < 3
