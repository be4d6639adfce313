"""`training.loss`, what TensorBoard gets each epoch, and the validation scores of a result."""

from pathlib import Path

import HydroErr
import numpy as np
import pytest
import torch
from sklearn.metrics import mean_pinball_loss
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchhydro as th
from torchhydro import registry
from torchhydro.config import load_config
from torchhydro.training.losses import FlowLoss
from torchhydro.training.prepared import load_training_data
from torchhydro.workflows.resuming import fit_hash

SMALL = {"model.head": {"type": "mlp", "hidden": 8, "ensemble": 2}, "training.epochs": 3, "training.refit": False}
SMALL |= {"data.target": "flow"}


@pytest.fixture(autouse=True)
def empty_registry(monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", {kind: {} for kind in registry.REGISTERED})


@pytest.mark.parametrize(("output", "scaling"), [("change", None), ("level", "log"), ("level", "sqrt")])
@pytest.mark.parametrize("name", ["mse", "nse", "kge", "pinball", "huber"])
def test_each_loss_is_its_score_of_the_forecasts_in_real_units(river, name, output, scaling):
    record = river(200)
    record.iloc[130, 0] = np.nan
    keys = {"training.loss": name, "training.pinball_level": 0.8, "model.output": output, "data.scaling": scaling}
    data = th.RiverDataModule(None, record, SMALL | keys)
    prepared, (batch,) = data.prepared, data.val_dataloader()
    raw = batch.target + 0.3 * torch.randn(batch.target.shape, generator=torch.Generator().manual_seed(0))
    panel, origins = prepared.features.panel, prepared.validation.origins.numpy()
    scale = panel.spans[0].scale
    predicted = prepared.local.decode(scale, panel.last[origins, None], raw.double().numpy())[:, 0]
    observed, change = panel.observed[origins + 1], scale.change[0]
    expected = {
        "mse": HydroErr.mse(predicted, observed) / change**2,
        "nse": HydroErr.mse(predicted, observed) / record["flow"][:120].var(ddof=0),
        "kge": 1 - HydroErr.kge_2009(predicted, observed),
        "pinball": mean_pinball_loss(observed, predicted, alpha=0.8) / change,
        "huber": torch.nn.functional.huber_loss(torch.tensor(predicted / change), torch.tensor(observed / change)),
    }
    loss = FlowLoss(prepared).eval()
    errors = loss.errors(raw[None], batch)
    assert float(loss(errors)) == pytest.approx(float(expected[name]), rel=1e-4)
    assert float(loss.scores(errors)["nse"]) == pytest.approx(HydroErr.nse(predicted, observed), rel=1e-4)


def test_kge_restores_the_spread_that_squared_errors_lose_and_pinball_finds_its_quantile(river):
    def hindcast(**keys):
        keys = {f"training.{key}": value for key, value in {"epochs": 6, "batch_size": 128, **keys}.items()}
        return th.Forecaster(None, SMALL | keys).fit(river(2000)).hindcast()

    squared, kge, high = hindcast(loss="nse"), hindcast(loss="kge"), hindcast(loss="pinball", pinball_level=0.9)
    squared, kge = (table["predicted"].std() / table["observed"].std() for table in (squared, kge))
    assert squared < 0.85 < 0.9 < kge < 1.1
    assert (high["observed"] < high["predicted"]).mean() == pytest.approx(0.9, abs=0.05)


def test_a_function_is_minimised_even_below_zero_and_its_run_opens_without_it(river, tmp_path):
    def ten_too_high(observed, predicted):
        return (predicted - observed - 10).abs().mean() - 100

    model = th.Forecaster(None, SMALL | {"training.loss": ten_too_high, "training.epochs": 12}).fit(river())
    assert model.validation_scores["bias"] > 5
    assert (model.config.model.blend, model.config.pretrained) == (0, False)
    model.save(tmp_path / "run", report=False)
    registry.REGISTERED["loss"].clear()
    assert len(th.Forecaster.load(tmp_path / "run").predict(river())) == 1


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("kgee", "Did you mean 'kge'"),
        (lambda observed, predicted: predicted, "one value"),
        (lambda a, b: a.mean(), "gradient"),
    ],
)
def test_a_wrong_loss_is_explained(river, loss, message):
    with pytest.raises(th.TorchHydroError, match=message):
        th.Forecaster(None, SMALL | {"training.loss": loss}).fit(river(99))


def test_tensorboard_gets_scores_step_sizes_and_the_adaptation(river, tmp_path):
    def curves(folder):
        events = EventAccumulator(str(folder)).Reload()
        return {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}

    model = th.Forecaster(None, SMALL | {"training.loss": "kge"}).fit(river(), logger=tmp_path / "kge")
    found = curves(tmp_path / "kge")
    assert found["epoch/validation_kge"] == pytest.approx([1 - loss for loss in found["loss/validation"]], abs=1e-5)
    best = np.argmin(found["loss/best"])
    assert found["epoch/validation_nse"][best] == pytest.approx(model.validation_scores["nse"], abs=1e-3)
    assert found["epoch/learning_rate"] == pytest.approx([0.007] * 3)
    assert len(found["epoch/gradient_norm"]) == 3
    assert min(found["epoch/gradient_norm"]) > 0
    th.Forecaster(None, SMALL | {"pretrained": True, "training.epochs": 1}).fit(river(), logger=tmp_path / "adapted")
    assert curves(tmp_path / "adapted/adaptation")["loss/adaptation"]


def test_an_unfinished_run_of_format_3_keeps_its_hash():
    record = Path(__file__).parent / "saved_runs/format_3/river.csv"
    config, rivers, _ = load_training_data(load_config(None, ["data.target=strasburg"]), record)
    assert fit_hash(config, rivers, None)[:16] == "1ba8129979a8376c"
    assert fit_hash(config.updated({"training.loss": "kge"}), rivers, None) != fit_hash(config, rivers, None)
