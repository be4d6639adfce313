"""What each lead may see, how far it may move, and what it leans on."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

from torchhydro import Forecaster
from torchhydro.data.bounds import Bounds
from torchhydro.export.program import export_program
from torchhydro.training.shares import best_mix

AHEAD = {"data.inputs": ["rain"], "data.known_ahead": True, "horizon": 4, "training.epochs": 1, "training.refit": False}
FORECAST = ["predicted", "q05", "q95"]
ORIGIN = pd.Timestamp("2000-09-01")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"model.head": "lstm", "model.layers": [{"type": "learnable_wavelet", "levels": 1}]},
        {"model.head": "linear", "model.layers": [{"type": "ssa", "window": 8, "rank": 3}], "model.window": 24},
        {"model.head": "svr", "model.layers": [{"type": "dwt", "levels": 1}], "model.combine": "each"},
        {"model.head": "lssvm"},
    ],
)
def test_a_lead_ignores_inputs_dated_after_it_and_needs_none(river, settings):
    record = river(days=260)
    forecaster = Forecaster(None, AHEAD | settings).fit(record)
    whole = forecaster.predict(record, origin=ORIGIN)
    for lead in (2, 3, 4):
        day = ORIGIN + pd.Timedelta(days=lead)
        wet = record.assign(rain=record["rain"] + 60 * (record.index == day))
        changed = (forecaster.predict(wet, origin=ORIGIN)[FORECAST] != whole[FORECAST]).any(axis=1)
        assert changed.tolist() == [at >= lead for at in (1, 2, 3, 4)]
        short = forecaster.predict(record[record.index < day], origin=ORIGIN)
        pd.testing.assert_frame_equal(short, whole.head(lead - 1))


def test_an_export_gives_the_leads_that_the_weather_covers(river):
    record = river(days=260)
    forecaster = Forecaster(None, AHEAD | {"model.head": "linear", "model.season": False}).fit(record)
    program, described = export_program(forecaster._model)
    steps = described["steps"]
    rain = record["rain"][: ORIGIN + pd.Timedelta(days=2)].tolist() + [np.nan] * 2
    values = torch.tensor([[record["flow"][:ORIGIN].tolist()[-steps:], rain[-steps:]]], dtype=torch.float64)
    expected = forecaster.predict(record, origin=ORIGIN)["predicted"].tolist()[:2] + [np.nan] * 2
    np.testing.assert_allclose(program.module()(values)["predicted"][0], expected, rtol=1e-9)


def test_a_linear_model_does_not_empty_a_flowing_river():
    forecaster = Forecaster(None, {"model.head": "linear"}).fit()
    table = forecaster.hindcast()
    assert table["q05"].min() > 0
    assert table["predicted"].min() > 0.5 * table["observed"].min()
    assert 60 < forecaster.predict()["predicted"].item() < 150  # the river stands at 102


@pytest.mark.parametrize("head", ["linear", "mlp", {"type": "lssvm", "kernel": "poly"}], ids=str)
def test_absurd_rain_neither_empties_a_river_nor_sends_it_to_the_sky(river, head):
    record = river(days=260)
    forecaster = Forecaster(None, AHEAD | {"model.head": head, "horizon": 2}).fit(record)
    for days in (-2, -1, 1):
        wild = record.assign(rain=record["rain"] + 1e6 * (record.index == ORIGIN + pd.Timedelta(days=days)))
        forecast = forecaster.predict(wild, origin=ORIGIN)
        # This river keeps at least three quarters of its flow each day, and so never falls under 4.
        assert forecast["predicted"].between(3, 10 * record["flow"].max()).all()
        assert (forecast["q05"] > 0).all()


def test_bounds_follow_the_steepest_fall_and_let_a_dry_river_dry():
    recessions = np.tile(100 * 0.9 ** np.arange(30), 50)
    recessions[700] = 0  # a dead sensor is no drought
    last, wild = np.array([[20.0], [1.0]]), np.array([[-5, 1e9], [-5, -5]])
    held = Bounds.learn(recessions, 2, is_flow=True).hold(wild, last)
    np.testing.assert_allclose(held, [[20 * 0.9**1.1, 1000], [0.9**1.1, 0.81**1.1]])
    assert Bounds.learn((recessions - 10).clip(0), 2, is_flow=True).hold(wild, last)[1].tolist() == [0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_the_mix_is_what_a_general_optimizer_finds(seed):
    random = np.random.default_rng(seed)
    errors, start = random.normal(size=(60, 1)) + random.normal(size=(60, 4)) * [1, 3, 0.5, 2], np.eye(4)[0]

    def objective(shares):
        return np.sum((errors @ shares) ** 2) / np.sum(errors[:, 0] ** 2) + 0.2 * np.sum((shares - start) ** 2)

    adds_up = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    expected = minimize(objective, start, bounds=[(0, 1)] * 4, constraints=adds_up, tol=1e-12).x
    np.testing.assert_allclose(best_mix(errors, start, 0.2), expected, atol=1e-5)


def test_the_default_leans_on_climatology_where_nothing_else_is_known_and_a_number_keeps_its_meaning(tmp_path):
    months = pd.date_range("1950", periods=720, freq="MS")
    flow = 20 + 15 * (months.month == 4) + np.random.default_rng(0).normal(size=720)
    record, quick = pd.DataFrame({"flow": flow}, months), {"horizon": 3, "training.epochs": 1, "pretrained": False}
    Forecaster(None, quick).fit(record).save(tmp_path / "run")
    forecaster = Forecaster.load(tmp_path / "run")
    table = forecaster.hindcast(record)
    learnt = record["flow"][: table["time"].min()].iloc[:-1]
    np.testing.assert_allclose(
        table["climatology"], learnt.groupby(learnt.index.month).mean()[table["time"].dt.month], atol=1e-9
    )
    assert np.mean((table["predicted"] - table["observed"]) ** 2) < 1.15

    program, described = export_program(forecaster._model)
    values = torch.tensor(flow[None, None, -described["steps"] :])
    answer = program.module()(values, day_of_year=torch.tensor([months[-1].day_of_year]))
    np.testing.assert_allclose(answer["predicted"][0], forecaster.predict(record)["predicted"], rtol=1e-5)

    fixed = Forecaster(None, quick | {"model.blend": 1}).fit(record).hindcast(record)
    assert np.isclose(fixed["predicted"], fixed["ar"]).mean() > 0.95
