import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, TorchHydroError
from torchhydro.config import load_config
from torchhydro.data.loading import load_rivers
from torchhydro.data.panel import Column, InputLayout, build_panel
from torchhydro.data.scaling import RiverScale, Scaler
from torchhydro.data.splits import split_periods

LINEAR = {"model.head": "linear", "data.target": "flow"}


def rivers_of(record, **data):
    return load_rivers(load_config({"data": {"target": "flow", **data}}).data, record)


@pytest.mark.parametrize("kind", ["log", "sqrt", "standard", "minmax", "none"])
@pytest.mark.parametrize("seed", range(3))
def test_scaling_keeps_order_and_inverts_beyond_the_training_range(kind, seed):
    random = np.random.default_rng(seed)
    training = [np.maximum(random.normal(size=50), 0), random.normal(-3, 1, 50), np.zeros(50)][seed]
    scaler = Scaler.learn(kind, np.append(training, np.nan))
    values = np.sort(np.append(random.normal(0, 100, 200), 0))
    assert (np.diff(scaler.scale(values)) > 0).all()
    np.testing.assert_allclose(scaler.unscale(scaler.scale(values)), values, atol=1e-9)


def test_shares_and_dates_split_in_time_order(river):
    rivers = rivers_of(river(days=200))
    by_share = split_periods(rivers, load_config().split)
    assert [(time - by_share.start).days for time in (by_share.validation, by_share.test, by_share.end)] == [
        120,
        150,
        200,
    ]
    dates = {"split.validation": by_share.validation, "split.test": by_share.test}
    assert split_periods(rivers, load_config(None, dates).split) == by_share


@pytest.mark.parametrize("seed", range(5))
def test_the_panel_agrees_with_pandas(river, seed):
    record = river(days=120, seed=seed).mask(np.random.default_rng(seed).random((120, 2)) < 0.3)
    layout = InputLayout([Column("flow", 2), Column("rain", 3, ahead=1)], window=6, horizon=1, max_gap=2)
    scales = {"river": RiverScale.learn(record, ["none", "none"], 1, 2.0)}
    panel = build_panel(rivers_of(record, inputs=["rain"]), layout, scales)

    bridged = record.ffill(limit=2).notna()
    begun = record.ffill().notna().rolling(6).sum() == 6
    usable = (bridged["flow"].rolling(2).sum() == 2) & begun["flow"]
    rain_known = (bridged["rain"].rolling(3).sum() == 3) & begun["rain"] & record["rain"].notna()
    usable &= rain_known.shift(-1, fill_value=False)
    assert panel.usable[:120].tolist() == usable.tolist()
    np.testing.assert_array_equal(panel.scaled(1)[:120][usable], record["rain"].shift(-1)[usable])
    np.testing.assert_array_equal(panel.scaled(0)[:120][usable], record["flow"].ffill()[usable])


def test_filled_values_are_neither_scored_nor_learnt():
    # A sine wave obeys an exact two-lag recurrence, which a flat filled target would spoil.
    times = pd.date_range("2000", periods=400)
    record = pd.DataFrame({"flow": 5 + np.sin(np.arange(400) / 3)}, times).drop(times[7::20])
    settings = {"model.head": {"type": "ar", "order": 2}, "data.max_gap": 0}
    table = Forecaster(None, settings).fit(record).hindcast(record)
    assert table["time"].isin(record.index).all()
    np.testing.assert_allclose(table["predicted"], table["observed"], atol=1e-4)


@pytest.mark.parametrize(("name", "goes_below_zero"), [("flow", False), ("stage", True)])
def test_flow_is_clipped_at_zero_and_stage_is_not(name, goes_below_zero):
    record = pd.DataFrame({name: np.maximum(np.sin(np.arange(400) / 5), 0)}, pd.date_range("2000", periods=400))
    record -= 0.1 if goes_below_zero else 0
    table = Forecaster(None, {"model.head": "ar"}).fit(record).hindcast(record)
    assert (table["predicted"].min() < 0) == (table["q05"].min() < 0) == goes_below_zero


def test_a_stage_forecast_does_not_depend_on_the_datum(river):
    def forecasts(datum):
        record = np.log(river()[["flow"]]).set_axis(["stage"], axis=1) + datum
        return Forecaster(None, {"model.head": "linear"}).fit(record).hindcast(record)[["predicted", "q95"]] - datum

    np.testing.assert_allclose(forecasts(-10), forecasts(500), atol=1e-5)


@pytest.mark.parametrize("freq", ["15min", "h", "W-WED", "MS", "QS", "YS"])
def test_any_regular_step_trains_with_the_defaults(river, freq):
    record = river(days=60 if freq == "YS" else 200, freq=freq, start="1950-01-01")
    forecast = Forecaster(None, LINEAR | {"horizon": 2}).fit(record).predict(record)
    assert forecast["time"].tolist() == [record.index[-1] + lead * record.index.freq for lead in (1, 2)]
    assert forecast["predicted"].between(0, 100).all()


def test_each_input_has_its_own_lags(river):
    inputs = [{"name": "rain", "lags": 5}]
    plain = {"model.layers": [], "model.season": False, "model.moves": 0, "data.lags": 2, "data.inputs": inputs}
    assert Forecaster(None, LINEAR | plain).fit(river()).network.heads[0].features == 7


def test_the_length_asked_for_is_enough(river):
    settings = LINEAR | {"model.layers": [{"type": "modwt", "levels": 6}]}
    with pytest.raises(TorchHydroError, match=r"too short.*about \d+ in all") as error:
        Forecaster(None, settings).fit(river(days=80))
    needed = int(str(error.value).partition("about ")[2].split()[0])
    assert Forecaster(None, settings).fit(river(days=needed)).config.model.window == 66
