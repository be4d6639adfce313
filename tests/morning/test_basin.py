import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchhydro import Forecaster, TorchHydroError

BASIN = """
name: Wye
source: wye.csv
horizon: 2
gauges:
  - {name: Mouth, column: mouth, upstream: [Ash, Elm], levels: {alert: 150, flood: 400}, lat: 51.6, lon: -2.7}
  - {name: Ash, lat: 52.1, lon: -3.4, levels: {alert: 9000}}
  - {name: Elm, source: elm.csv}
"""


@pytest.fixture
def wye(basin, tmp_path):
    """Two headwaters, whose sum reaches the mouth a day later. The last day brings a flood down the first."""
    ash, elm = basin(500, 1)["flow"].copy(), basin(500, 2)["flow"]
    ash.iloc[-1] = 200
    pd.DataFrame({"ash": ash, "mouth": (ash + elm).shift(1)}).to_csv(tmp_path / "wye.csv")
    elm.to_csv(tmp_path / "elm.csv")
    (tmp_path / "wye.yaml").write_text(BASIN)
    return ash.iloc[-1] + elm.iloc[-1]


@pytest.mark.slow
def test_one_command_trains_every_gauge_on_those_above_it(wye, cli):
    settings = ["model.head=linear", "model.layers=[]", "data.scaling=standard", "model.output=level", "split.test=0"]
    assert cli("train", "wye.yaml", *settings, "out=run").code == 0
    outcome = cli("predict", "run", "--json", "--plot", "duty.html")
    found = json.loads(outcome.out)
    assert found["forecasts"][0]["predicted"] == pytest.approx(wye, rel=0.1)
    assert [(one["series"], one["name"], round(one["chance"])) for one in found["events"]] == [
        ("Mouth", "alert", 1),
        ("Mouth", "flood", 0),
        ("Ash", "alert", 0),
    ]
    page = Path("duty.html").read_text(encoding="utf-8")
    assert re.findall(r"<figure.*?<h3>(\w+)", page) == ["Network", "Map", "Mouth", "Ash", "Elm"]
    assert all(words in page for words in ("<h1>Wye", "Issued 20", "Upstream: Ash, Elm."))
    parts = Forecaster.load("run").explain(series="Mouth").iloc[0]
    assert parts["Ash"] == pytest.approx(200 - pd.read_csv("wye.csv")["ash"].iloc[-6], rel=0.15)

    Path("elm.csv").write_text("503 Service Unavailable")
    outcome = cli("predict", "run", "--strict")
    assert (outcome.code, "\nAsh," in outcome.out, "warning: Elm: No forecast" in outcome.err) == (3, True, True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[Ash, Elm]", "[Ash, Elk]", "'Elk', upstream of 'Mouth', is no gauge here. Did you mean 'Elm'"),
        ("source: elm.csv", "upstream: Mouth", "flows in a circle"),
        ("name: Ash", "name: Elm}\n  - {name: Elm}\n  - {name: Ash", "two gauges are called 'Elm'"),
        ("source: wye.csv", "", "'Mouth' has no source"),
        ("upstream:", "upstraem:", "upstream'"),
        ("lat: 51.6", "lat: 516", "latitude"),
    ],
)
def test_a_slip_in_a_basin_file_is_named(wye, cli, old, new, words):
    Path("wye.yaml").write_text(BASIN.replace(old, new))
    outcome = cli("forecast", "wye.yaml")
    assert (outcome.code, outcome.err.count("\n")) == (1, 1)
    assert words in outcome.err


def test_a_column_per_gauge_is_a_river_each(basin):
    wide = pd.DataFrame({name: basin(300, seed)["flow"] for seed, name in enumerate(["Ash", "Elm", "Oak"])})
    model = Forecaster.pretrained()
    together = model.predict(wide).set_index("series")
    np.testing.assert_allclose(together.loc["Elm", "predicted"], model.predict(wide["Elm"])["predicted"])
    assert set(model.predict(wide, series="Oak")["series"]) == {"Oak"}
    trained = Forecaster(None, {"model.head": "persistence"}).fit(wide)
    assert trained.predict(wide)["predicted"].tolist() == pytest.approx(wide.iloc[-1].tolist())


def test_versions_of_one_record_are_not_taken_for_gauges(basin):
    flow = basin(300)["flow"]
    with pytest.raises(TorchHydroError, match=r"data\.target"):
        Forecaster.pretrained().predict(pd.DataFrame({"flow_min": flow, "flow_mean": flow + 1, "flow_max": flow + 2}))


@pytest.mark.slow
def test_without_training_a_gauge_sees_the_flood_coming_from_upstream(wye, tmp_path):
    model = Forecaster.pretrained(tmp_path / "wye.yaml")
    together = model.predict().set_index(["series", "lead"])["predicted"]
    alone = model.predict(tmp_path / "wye.csv", target="mouth")["predicted"]
    assert abs(together["Mouth", 1] - wye) < 0.8 * abs(alone[0] - wye)
    np.testing.assert_allclose(together["Elm"], model.predict(tmp_path / "elm.csv")["predicted"])

    (tmp_path / "elm.csv").unlink()
    outlook = model.outlook()
    assert set(outlook.table["series"]) == {"Mouth", "Ash"}
    assert [one.series for one in outlook.warnings if one.kind == "left_out"] == ["Elm"]
