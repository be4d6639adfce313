"""CAMELS-US and Caravan folders, static attributes, held-out rivers, and rivers that a model has not seen."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchhydro as th
from torchhydro.config import load_config
from torchhydro.data.loading import load_rivers

SMALL = {"model.head": {"type": "mlp", "hidden": 8, "ensemble": 1}, "training.epochs": 2, "training.refit": False}
IDS = ["01013500", "01022500", "02017500", "03010655", "04015330"]
NAMES = [f"camels_{number}" for number in IDS]


def loaded(path, **keys):
    return load_rivers(load_config({"data": {"path": str(path), **keys}}).data)


@pytest.fixture(scope="module")
def caravan(river, tmp_path_factory):
    root = tmp_path_factory.mktemp("data") / "Caravan"
    for part in ("timeseries/csv/camels", "attributes/camels"):
        (root / part).mkdir(parents=True)
    for seed, name in enumerate(NAMES):
        record = river(240, seed).rename(columns={"flow": "streamflow", "rain": "total_precipitation_sum"})
        others = {f"volumetric_soil_water_layer_{number}_mean": 0.3 for number in range(12)}
        record.assign(**others).to_csv(root / f"timeseries/csv/camels/{name}.csv")
    tables = {"caravan": {"aridity": [0.5, 0.7, None, 1.1, 0.9]}, "other": {"area": range(5), "gauge_name": "A, b"}}
    for kind, columns in tables.items():
        table = pd.DataFrame(columns, pd.Index(NAMES, name="gauge_id"))
        table.to_csv(root / f"attributes/camels/attributes_{kind}_camels.csv")
    return root


@pytest.fixture(scope="module")
def held_out_run(caravan):
    return th.train(
        None, caravan, SMALL | {"data.attributes": ["area"], "data.basins": IDS[:4], "split.held_out": IDS[1]}
    )


def test_caravan_is_read_by_a_list_with_its_units_and_attributes(caravan, tmp_path):
    (tmp_path / "basins.txt").write_text("gauge_id\n# mine\n2017500\ncamels_01013500\n\n")
    rivers = loaded(caravan.parent, basins=str(tmp_path / "basins.txt"), attributes="area,aridity")
    assert (list(rivers.frames), rivers.units) == ([NAMES[0], NAMES[2]], {"streamflow": "mm/day"})
    np.testing.assert_equal(rivers.attributes, {NAMES[0]: [0, 0.5], NAMES[2]: [2, np.nan]})
    assert "'aridity' is missing for camels_02017500" in rivers.notes[-1]


def test_an_attribute_table_may_come_from_a_spreadsheet(caravan, tmp_path):
    (tmp_path / "a.csv").write_bytes(
        "My basins\r\n\r\nGauge_ID;AREA;name\r\n1013500;2252,7;Fish, ME\r\n".encode("utf-16")
    )
    rivers = loaded(caravan, station=IDS[0], attributes=["area"], attribute_table=str(tmp_path / "a.csv"))
    assert rivers.attributes == {NAMES[0]: [2252.7]}


def test_camels_us_is_read_as_it_is_unpacked(tmp_path):
    root, days = tmp_path / "basin_dataset_public_v1p2", pd.date_range("1980-01-01", periods=20)
    for number in IDS[:2]:
        flows = [f"{number} {day:%Y %m %d} {-999 if day.day == 3 else 100 + day.day:8.2f} A" for day in days]
        files = {f"usgs_streamflow/01/{number}_streamflow_qc.txt": flows}
        for product, label, rain in [("daymet", "cida", 1), ("nldas", "nldas", 2)]:
            head = ["  44.82", " 133.00", " 587675987", "Year Mnth Day Hr\tprcp(mm/day)\ttmax(C)"]
            rows = [f"{day:%Y %m %d} 12\t{rain * day.day:.2f}\t-5.69" for day in days]
            files[f"basin_mean_forcing/{product}/01/{number}_lump_{label}_forcing_leap.txt"] = head + rows
        for name, lines in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text("\n".join(lines) + "\n")
    (tmp_path / "camels_topo.txt").write_text("gauge_id;elev_mean\n01013500;250.31\n01022500;92.68\n")
    rivers = loaded(tmp_path, inputs=["prcp"], attributes=["elev_mean"])
    np.testing.assert_equal(rivers.frames[IDS[1]].to_numpy()[1:3], [[102, 2], [np.nan, 3]])
    assert (rivers.attributes, rivers.units["flow"], rivers.notes) == ({IDS[0]: [250.31], IDS[1]: [92.68]}, "ft3/s", ())
    assert loaded(root, inputs=["prcp"], forcing="nldas", attributes=["elev_mean"]).frames[IDS[0]].iloc[1, 1] == 4


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.basins=[01013501]", "Did you mean 'camels_01013500'"),
        ("data.basins=none.txt", "cannot be opened"),
        ("data.attributes=[aera]", "Did you mean 'area'"),
        ("data.attributes=[gauge_name]", "not a number"),
        ("data.attributes=[total_precipitation_sum]", "changes over time"),
        ("data.inputs=[soil]", "volumetric_soil"),
        ("split.held_out=0.99", "no river to train on"),
        ("split.held_out=[nile]", "no basin 'nile'"),
    ],
)
def test_a_mistake_is_explained(cli, caravan, setting, message):
    outcome = cli("train", f"data.path={caravan}", setting)
    assert (outcome.code, message in outcome.err) == (1, True), outcome.err


def test_a_held_out_river_is_tested_and_changes_no_weight(caravan, held_out_run):
    metrics = json.loads((held_out_run.folder / "metrics.json").read_text())
    assert list(metrics["test"]["by_series"]) == [NAMES[1]]
    assert list(metrics["validation"]["by_series"]) == [NAMES[0], *NAMES[2:4]]
    assert "held out from training" in repr(held_out_run)
    others = SMALL | {"data.attributes": ["area"], "data.basins": [IDS[0], *IDS[2:4]], "pretrained": False}
    without, weights = th.Forecaster(None, others).fit(caravan), held_out_run.forecaster.network.state_dict()
    for name, value in without.network.state_dict().items():
        assert name == "attributes.values" or torch.equal(value, weights[name]), name


def test_a_new_river_is_forecast_as_a_held_out_one_and_from_its_past_alone(caravan, held_out_run, cli, caplog):
    outcome = cli("predict", held_out_run.folder, "--series", NAMES[4])
    assert (outcome.code, f"has not seen {NAMES[4]}" in outcome.out + outcome.err) == (0, True), outcome.err
    model = held_out_run.forecaster
    record = pd.read_csv(caravan / f"timeseries/csv/camels/{NAMES[1]}.csv").assign(area=1)
    known, new = model.hindcast(caravan, series=NAMES[1]), model.hindcast({"new": record}, start=model_test(model))
    assert np.corrcoef(*(table["predicted"] - table["persistence"] for table in (known, new)))[0, 1] > 0.98
    flooded = record.assign(streamflow=record["streamflow"].where(record.index <= 200, 3 * record["streamflow"]))
    before, after = (model.predict({"new": one}, origin=record["date"][200]) for one in (record, flooded))
    pd.testing.assert_frame_equal(before.drop(columns="observed"), after.drop(columns="observed"))
    with pytest.raises(th.TorchHydroError, match="no attribute 'area'"):
        model.predict({"new": record.drop(columns="area")})
    with pytest.raises(th.TorchHydroError, match="more of its past"):
        model.predict({"new": record[:9]})


def model_test(model):
    return model.hindcast()["time"].min()


def test_attributes_teach_what_a_held_out_river_does(river):
    def reservoir(memory, seed):
        noise = np.random.default_rng(seed).normal(size=500)
        flow = 20 + pd.Series(noise).ewm(alpha=1 - abs(memory)).mean() * (np.sign(memory) ** np.arange(500))
        return pd.DataFrame({"flow": flow.to_numpy(), "memory": memory}, river().index)

    rivers = {f"r{at}": reservoir(memory, at) for at, memory in enumerate([-0.8, 0.8] * 3)}
    keys = SMALL | {
        "data.lags": 1,
        "model.layers": [],
        "model.moves": 0,
        "training.epochs": 10,
        "training.batch_size": 128,
        "training.learning_rate": 0.03,
    }
    keys |= {"data.target": "flow", "split.held_out": ["r4", "r5"]}
    told, blind = (
        th.Forecaster(None, keys | own).fit(rivers).score(by="series")["nse"][:, "model"][["r4", "r5"]].min()
        for own in ({"data.attributes": ["memory"]}, {})
    )
    assert told > 0.25 > 0 > blind


def test_a_constant_input_is_pointed_to_the_attributes(river, caplog):
    rivers = {str(area): river(99, area).assign(slope=area / 7) for area in (1, 2)}
    th.Forecaster(None, {"model.head": "linear", "data.inputs": ["slope"]}).fit(rivers)
    assert "List it in data.attributes" in caplog.text


def test_one_command_compares_models_over_seeds_on_held_out_basins(cli, caravan, tmp_path):
    listed = "compare.models={blind: {}, told: {data.attributes: [area]}, kge: {training.loss: kge}}"
    small = ["model.head={type: mlp, hidden: 4, ensemble: 1}", "training={epochs: 1, refit: false}"]
    outcome = cli("compare", f"data.path={caravan}", "split.held_out=0.4", "compare.seeds=2", listed, *small, "out=out")
    assert (outcome.code, outcome.err) == (0, "")
    scores = pd.read_csv(tmp_path / "out/rivers.csv").groupby("period")["series"].agg(set)
    assert (len(scores["test"]), scores["training"]) == (2, set(NAMES) - scores["test"])
    assert pd.read_csv(tmp_path / "out/comparison.csv")["wilcoxon_p_holm"].count() == 3
    assert "held out from training" in (tmp_path / "out/comparison.tex").read_text()


@pytest.mark.slow
def test_a_sweep_and_a_backtest_keep_rivers_held_out(caravan):
    keys = SMALL | {"split.held_out": [IDS[0]], "training.epochs": 1}
    folds = th.backtest(None, caravan, keys | {"backtest.folds": 1})
    assert set(pd.read_csv(folds.folder / "predictions.csv")["series"]) == {NAMES[0]}
    sweep = th.tune(None, caravan, keys | {"tune.trials": 1})
    assert sweep.table["value"][0] == pytest.approx(sweep.validation_scores["skill"])
