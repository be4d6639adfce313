import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchhydro import Forecaster
from torchhydro.config.schema import DataConfig
from torchhydro.data.bundled import BUNDLE
from torchhydro.data.loading import load_by_kind
from torchhydro.pretrained.catalog import FAMILIES, read_weights
from torchhydro.pretrained.rivers1.stores import bucket, run_stores
from torchhydro.pretrained.rivers1.weather_errors import as_forecast
from torchhydro.training.muon import orthogonalize
from torchhydro.training.pretraining.corpus import daily_records
from torchhydro.training.pretraining.module import PretrainingModule

TINY = ["pretrain.width=16", "pretrain.blocks=1", "pretrain.memory=4", "training.epochs=2"]
TINY += ["training.epoch_rows=1024", "training.batch_size=128", "training.learning_rate=0.01"]


@pytest.fixture
def network(tmp_path, basin):
    """The bundled records, which have no weather, and two rivers that have."""
    (tmp_path / "rivers").mkdir()
    for name, flow in pd.read_csv(BUNDLE / "shenandoah.csv", index_col=0, comment="#").items():
        flow.rename("flow").to_csv(tmp_path / "rivers" / f"{name}.csv")
    for seed in range(2):
        basin(seed=seed).to_csv(tmp_path / "rivers" / f"basin {seed}.csv")
    return ["pretrain", "pretrain", "data.path=rivers", *TINY]


def test_pretraining_makes_weights_that_forecast_and_resumes_exactly(cli, network, record, monkeypatch):
    outcome = cli(*network, "pretrain.name=ours", "out=whole")
    assert outcome.code == 0 and "Pretrained on 3 of 4 rivers" in outcome.out, outcome.err
    assert json.loads(Path("whole/metrics.json").read_bytes())["validation"]["loss/flow"] > 0
    assert "no report" in cli("report", "whole").err
    assert list(Path("whole/tensorboard").glob("events*"))
    outlook = Forecaster.pretrained(overrides={"pretrained": "whole"}).outlook(record)
    assert "model ours read" in outlook.notes[0] and np.isfinite(outlook.table["predicted"]).all()

    def interrupt(module):
        if module.current_epoch == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(PretrainingModule, "on_train_epoch_start", interrupt)
        assert cli(*network, "pretrain.name=ours", "out=cut").code == 130
    assert "Resuming" in cli(*network, "pretrain.name=ours", "out=cut").err
    torch.testing.assert_close(*(read_weights(name).network.state_dict() for name in ("whole", "cut")), rtol=0, atol=0)


@pytest.mark.parametrize("family", [one for one in FAMILIES.values() if not one.parts], ids=lambda one: one.name)
def test_the_shipped_weights_are_small_say_what_they_serve_and_have_a_card(family):
    weights, folder = read_weights(family.name), family.shipped.parent
    assert list(folder.glob("*.safetensors")) == [family.shipped] and family.shipped.stat().st_size < 4e6
    assert (weights.name, weights.requirements) == (family.name, family.requirements)
    assert family.name in (folder / "MODEL_CARD.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("seed", range(3))
def test_a_bucket_is_its_recursion(seed):
    gain = torch.from_numpy(np.random.default_rng(seed).normal(0, 0.3, 64))
    levels = [0.4]
    for step in gain.tolist():
        levels.append(min(max(levels[-1] + step, 0), 1))
    np.testing.assert_allclose(bucket(gain, torch.tensor([0.4], dtype=torch.float64), 64), levels[1:], atol=1e-12)


def test_snow_holds_water_back_and_loses_none():
    rain = torch.cat([torch.full((30,), 4.0), torch.zeros(60)])
    stores = run_stores(rain, torch.cat([torch.full((30,), -15.0), torch.full((60,), 10.0)]))
    assert stores.water[:30].sum() == 0
    assert stores.water.sum() == pytest.approx(120, rel=1e-4)


def test_errors_in_the_weather_ahead_grow_with_lead_and_keep_its_mean():
    random = np.random.default_rng(0)
    rain = random.exponential(8, (20_000, 10)) * (random.random((20_000, 10)) < 0.3)
    wrong, _ = as_forecast(rain, np.zeros_like(rain), random.permutation(rain), random)
    assert (np.diff(np.abs(wrong - rain).mean(0)[::2]) > 0).all()
    assert wrong[:, 1:-1].mean() == pytest.approx(rain.mean(), rel=0.03)


@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_muons_step_is_near_the_polar_factor(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalize(matrix) - left @ right, 2) < 0.35


@pytest.mark.parametrize("word", ["pretrained=true", "training.start_from=run", "horizon=30", "model.head=linear"])
def test_pretraining_refuses_keys_that_it_would_ignore(cli, network, word):
    outcome = cli(*network, word)
    assert outcome.code == 1 and "does not apply" in outcome.err


def corpus(**settings):
    return daily_records(load_by_kind(DataConfig(**settings)))


def test_the_corpus_follows_the_inputs_and_the_resampling_that_are_asked_for(record, tmp_path):
    daily = record.head(400)
    halves = daily.assign(precip=daily["precip"] / 2).reindex(pd.date_range("2001", periods=800, freq="12h")).ffill()
    halves.to_csv(path := tmp_path / "river.csv", index_label="date")
    settings = {"path": str(path), "resample": "daily"}
    np.testing.assert_allclose(corpus(**settings)["river"], daily.to_numpy().T, rtol=1e-5)
    assert np.isnan(corpus(**settings, inputs=[])["river"][1:]).all()


def test_pretraining_that_diverges_is_an_error(cli, network):
    outcome = cli(*network, "training.learning_rate=30", "training.epochs=1", "out=wild")
    assert outcome.code == 1 and "training.learning_rate" in outcome.err and not Path("wild").exists()
