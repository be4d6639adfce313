"""The parts of records-1 against independent sums, and its simulator and pretraining."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchhydro as th
from torchhydro.config.schema import DataConfig
from torchhydro.data.loading import load_by_kind
from torchhydro.pretrained.catalog import read_weights
from torchhydro.pretrained.records1 import ridge
from torchhydro.pretrained.records1.features import features_at
from torchhydro.pretrained.records1.network import Inputs
from torchhydro.pretrained.records1.ranges import widening
from torchhydro.pretrained.records1.record import Ahead, Record
from torchhydro.training.pretraining.records1.fit import rivers_to_learn
from torchhydro.training.pretraining.records1.neighbours import with_neighbours
from torchhydro.training.pretraining.records1.simulator import catchment_runoff, route, simulate_rivers


def record_of(target, first_step=5):
    nothing = torch.full_like(target, torch.nan)[None]
    return Record(target[None], nothing, nothing, nothing[None], torch.tensor([first_step]), torch.tensor([True]), 1.0)


@pytest.mark.parametrize("lead", [1, 7, 64, 100])
def test_each_blocks_regression_is_least_squares_on_what_had_been_observed(lead):
    random = np.random.default_rng(lead)
    predictors, outcomes = random.normal(size=(3, 400)), random.normal(size=400)
    blocks = ridge.Blocks.of(record_of(torch.zeros(400)))
    cut = [blocks.cut(torch.tensor(values)[None]) for values in (predictors, outcomes[None], np.ones((1, 400)))]
    fitted = ridge.fit(blocks, *cut, torch.tensor([lead]), torch.zeros(3))[0, 5, :, 0]
    rows = np.arange(5 * 64 - 5)
    expected = np.linalg.lstsq(predictors[:, rows].T, outcomes[rows] * (rows + lead <= rows[-1]))[0]
    np.testing.assert_allclose(fitted, expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["varying", "flat", "dry", "gaps"])
def test_forecasts_and_their_gradients_are_finite(kind):
    wave = 2 + torch.arange(300.0, dtype=torch.float64).div(9).sin()
    gaps = wave.where(torch.arange(300) % 70 < 20, torch.nan)
    target = {"varying": wave, "flat": 0 * wave + 3, "dry": 0 * wave, "gaps": gaps}[kind].requires_grad_()
    record, origins = record_of(target), torch.tensor([[1, 150, 299]])
    features = features_at(record, origins, torch.tensor([1, 30]), Ahead.unknown(record, origins, 30))
    changes = read_weights("records-1").network(Inputs.of(features))
    (changes.mean * features.unit[0]).sum().backward()
    assert changes.knots.isfinite().all() and (changes.knots.diff() >= 0).all() and target.grad.isfinite().all()


def test_a_side_that_has_been_missed_too_often_is_widened_alone():
    knots = torch.tensor([-2.6, -2, -1.64, -1, -0.5, 0, 0.5, 1, 1.64, 2, 2.6]).expand(1, 600, 2, -1)
    outcomes = torch.randn(1, 600, 2, generator=torch.Generator().manual_seed(0))
    factors = widening(knots, torch.full((1, 600, 2), 1e4), outcomes * (1 + 2 * (outcomes > 0)), torch.tensor([0, 599]))
    assert (factors[0, 0] == 1).all() and (factors[0, 1, :, 1] > 1.5).all() and (factors[0, 1, :, 0] < 1.05).all()


def test_made_up_rivers_follow_their_seed_and_their_rain():
    first, again, other = (simulate_rivers(6, 1200, 1.0, np.random.default_rng(seed)) for seed in (0, 0, 1))
    np.testing.assert_array_equal([river.target for river in first], [river.target for river in again])
    assert not np.allclose(first[0].target, other[0].target)
    # Flow goes with the last two days' rain, and not with the next two days'.
    totals = [np.convolve(river.rain, np.ones(48), "valid") for river in first]
    before, after = (
        np.mean([np.corrcoef(river.target[part], rain)[0, 1] for river, rain in zip(first, totals, strict=True)])
        for part in (slice(47, None), slice(-47))
    )
    assert before > max(after, 0) + 0.15


def test_a_catchment_makes_no_water_and_a_channel_loses_none():
    runoff = catchment_runoff(np.full((2, 8, 3000), 1.0), np.full((8, 3000), 15.0), 1.0, np.random.default_rng(0))
    assert (runoff >= 0).all() and (runoff.sum(-1) < 3000).all() and (runoff[..., -1] > 0.3).all()
    routed = route(np.eye(200)[20], delay=12.0, shape=4.0)
    assert routed.sum() == pytest.approx(1) and routed @ np.arange(200) == pytest.approx(20 + 12, abs=0.6)


def test_the_neighbour_that_leads_a_river_becomes_its_first_gauge():
    river = simulate_rivers(1, 1, 1.0, np.random.default_rng(0))[0]._replace(gauges=np.empty((0, 900)))
    walk, unrelated = np.random.default_rng(0).normal(size=(2, 900)).cumsum(1).astype(np.float32)
    rivers = [river._replace(target=walk, first_step=1), river._replace(target=unrelated), river._replace(target=walk)]
    np.testing.assert_array_equal(with_neighbours(rivers)[0].gauges[:, :-1], [walk[1:]])


TINY = ["pretrain.width=16", "pretrain.blocks=1", "pretrain.memory=8", "pretrain.simulated=0", "training.epochs=1"]
TINY += ["training.epoch_rows=1024", "training.batch_size=128"]


def test_the_corpus_follows_the_data_keys(river, tmp_path):
    river(2400, freq="6h").to_csv(tmp_path / "river.csv")
    data = DataConfig(path=str(tmp_path / "river.csv"))
    (whole,) = rivers_to_learn(load_by_kind(data)).values()
    (plain,) = rivers_to_learn(load_by_kind(data.model_copy(update={"inputs": [], "resample": "daily"}))).values()
    assert (whole.step_hours, len(whole.target)) == (6, 2400) and np.isfinite(whole.rain).all()
    assert (plain.step_hours, len(plain.target)) == (24, 600) and np.isnan(plain.rain).all()


def test_pretraining_that_diverges_writes_nothing(cli):
    outcome = cli("pretrain", "data.example=iowa", *TINY, "training.learning_rate=10", "out=ours")
    assert outcome.code == 1 and "training.learning_rate" in outcome.err and not Path("ours").exists()


def test_pretrain_takes_flows_and_stages_at_several_steps(cli, river):
    Path("rivers").mkdir()
    for seed, (step, target) in enumerate([("h", "flow"), ("h", "stage"), ("D", "stage"), ("MS", "flow")]):
        river(400, seed, step).rename(columns={"flow": target}).to_csv(f"rivers/{seed}.csv")
    outcome = cli("pretrain", "data.path=rivers", *TINY, "pretrain.name=ours", "out=ours")
    assert outcome.code == 0 and "Pretrained on 3 of 4 rivers" in outcome.out, outcome.err
    assert any(name.startswith("skill/") for name in json.loads(Path("ours/metrics.json").read_bytes())["validation"])
    outlook = th.Forecaster.pretrained(overrides={"pretrained": "ours"}).outlook(river(300, 9, "6h"))
    assert any("model ours read" in note for note in outlook.notes) and outlook.table["predicted"].notna().all()
