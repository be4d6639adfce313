"""The short cuts that long records and large networks take, each against the plain way."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchhydro import Forecaster, read_record
from torchhydro.config import load_config
from torchhydro.data.calendar import day_of_year
from torchhydro.data.column_stats import _quantile
from torchhydro.data.rivers import Rivers
from torchhydro.pretrained.rivers1.days import Days
from torchhydro.pretrained.rivers1.signature import signatures
from torchhydro.report.text import plain_text
from torchhydro.training import large_data
from torchhydro.training.prepared import load_training_data, prepare_data, seeded


def prepared(records, settings):
    with seeded(0):
        return prepare_data(*load_training_data(load_config(None, {"data.target": "flow"} | settings), records))


@pytest.mark.parametrize(
    ("rivers", "rows", "settings", "epoch_rows"),
    [
        (1, 36_525, {}, 200_000),
        (1, 204_000, {}, 40_000),
        (3, 204_000, {}, 120_000),
        (12, 204_000, {}, 200_000),
        (1, 204_000, {"training.epoch_rows": 200_000}, 200_000),
    ],
)
def test_only_records_longer_than_a_century_of_days_get_shorter_epochs(rivers, rows, settings, epoch_rows):
    config = load_config(None, settings)
    training = Rivers(dict.fromkeys(map(str, range(rivers)), pd.DataFrame(index=range(rows))), "15min")
    assert large_data.with_less_work(config, config, training, None).training.epoch_rows == epoch_rows


@pytest.mark.parametrize(
    ("settings", "epochs"),
    [
        ({"data.inputs": ["rain"]}, 6),
        ({"data.inputs": ["upstream"]}, 60),
        ({"training.epochs": 60}, 60),
        ({"pretrained": False}, 60),
        ({"pretrained": True, "model.head": "lstm"}, 60),
    ],
)
def test_a_large_network_takes_few_epochs_only_where_the_pretrained_model_carries_it(
    river, monkeypatch, settings, epochs
):
    monkeypatch.setattr(large_data, "_LARGE_ROWS", 100)
    assert prepared(river().assign(upstream=river(seed=1)["flow"]), settings).config.training.epochs == epochs


@pytest.mark.parametrize("scaling", ["log", "none"])
def test_a_large_networks_features_are_rounded_but_never_overflow(river, monkeypatch, scaling):
    record, settings = river() * [1e5, 1], {"data.scaling": scaling, "pretrained": False}
    plain = prepared(record, settings)
    monkeypatch.setattr(large_data, "_LARGE_ROWS", 100)
    exact, compact = (data.features.batch(plain.training.origins) for data in (plain, prepared(record, settings)))
    assert not torch.equal(compact.context, exact.context)
    torch.testing.assert_close(compact, exact, rtol=5e-4, atol=1e-7)


def test_features_of_a_few_origins_are_those_of_the_whole_record(river):
    data = prepared({"a": river(), "b": river(seed=1)[40:]}, {"data.inputs": ["rain"], "pretrained": False})
    origins = data.training.origins.numpy()[[0, 200, -1]]
    for some in (origins, origins[1:], origins[2:]):
        own = data.local.features(data.features.panel, some)
        torch.testing.assert_close(own.batch(some), data.features.batch(some), rtol=0, atol=0)


def test_chances_worked_out_in_pieces_are_those_worked_out_at_once(river, monkeypatch):
    model, record = Forecaster.pretrained(overrides={"data.known_ahead": True, "horizon": 2}), river()
    whole = model.hindcast(record, above=[20], weather_ahead="forecast")
    monkeypatch.setattr("torchhydro.model.prediction._VALUES_PER_PIECE", 100)
    pd.testing.assert_frame_equal(model.hindcast(record, above=[20], weather_ahead="forecast"), whole)


@pytest.mark.parametrize("first", [-1, 3, 244, 250])
def test_the_latest_signatures_are_the_last_of_them_all(river, first):
    flow, rain = torch.tensor(river(days=4000).to_numpy().T)
    days = Days.of(flow, rain, rain - 3)
    torch.testing.assert_close(signatures(days, first), signatures(days).at(slice(first, None)))


def test_days_of_the_year_and_quantiles_are_those_of_pandas_and_numpy():
    times = pd.date_range("1895-12-30", "2105-01-02", freq="173h")
    np.testing.assert_array_equal(day_of_year(times), times.day_of_year)
    for count in (1, 2, 101):
        values = np.sort(np.random.default_rng(count).normal(size=count))
        for share in (0, 0.3, 0.995, 1):
            assert _quantile(values, share) == pytest.approx(np.quantile(values, share))


def test_csv_written_in_pieces_is_what_pandas_writes(monkeypatch, tmp_path):
    monkeypatch.setattr(plain_text, "_CSV_ROWS", 2)
    frame = pd.DataFrame(
        {
            "name, in full": ["a,b", 'the "Don"', None, "two\nlines", "Rhône"],
            "time": pd.date_range("2000", periods=5),
            "lead": range(5),
            "count": pd.array([1, None, 3, 4, 5], dtype="Int64"),
            "best": [True, False, False, False, False],
            "value": [1 / 3, np.nan, -1e-30, np.inf, 12345678901234.0],
        }
    )
    for rows in (frame, frame[:0]):
        plain_text.write_csv(rows, tmp_path / "rows.csv")
        expected = rows.to_csv(index=False, float_format="%.10g", lineterminator="\n")
        assert plain_text.to_csv(rows) == (tmp_path / "rows.csv").read_text(encoding="utf-8") == expected


def test_records_with_the_same_dates_do_not_change_each_other(river):
    first, second = read_record(river()), read_record(river(seed=1))
    first.index.name, first.index.freq = "day", None
    for other in (second, read_record(river())):
        assert (other.index.name, other.index.freqstr) == ("date", "D")
