import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from torchhydro.report.charts.chart import with_unit
from torchhydro.report.text.plain_text import number


def read(folder, name):
    return json.loads((folder / name).read_text(encoding="utf-8"))


def forecasts(folder, **chosen):
    table = pd.read_csv(folder / "predictions.csv", parse_dates=["time"])
    return table[(table[list(chosen)] == pd.Series(chosen)).all(axis=1)]


@pytest.fixture
def train(cli, tmp_path, page, monkeypatch):
    monkeypatch.setattr("torchhydro.results.run_folder.log_run", lambda *_: None)

    def run(record, *settings):
        record.to_csv(tmp_path / "creek.csv")
        outcome = cli("train", "data.path=creek.csv", "model.head=linear", "out=run", *settings)
        assert outcome.code == 0, outcome.err
        return page(tmp_path / "run")

    return run


def test_a_run_leads_with_its_forecast_and_verdict(results, page):
    folder = results("run")
    report, first = page(folder), pd.read_csv(folder / "forecast.csv").iloc[0]
    top = report.text[: report.text.index("Next forecast")]
    assert f"{first['time']} {number(first['predicted'])} m3/s" in top
    assert f"90% interval: {number(first['q05'])} to {number(first['q95'])}." in top
    assert "Beats the best simple forecast?" in top
    assert read(folder, "model.json")["data_hash"] in report.text
    assert "look-ahead" not in report.text
    assert report.names >= {
        "forecast", "hydrograph", "scatter", "duration_curve", "error_boxes", "skill_by_lead", "coverage", "flood_1",
        "components",
    }  # fmt: skip
    for name in ("forecast", "hydrograph", "scatter", "duration_curve", "error_boxes"):
        assert report.chart(name)["panels"][0]["y"]["label"].count("(m3/s)") == 1


def test_the_charts_hold_the_forecasts_of_their_own_lead(results, page):
    report, rows = page(results("run")), forecasts(results("run"), lead=2)
    line = report.mark("hydrograph", "forecast", lead="2")
    drawn = ~np.isnan(line["y"])
    np.testing.assert_allclose(line["y"][drawn], rows["predicted"], rtol=1e-4)
    assert list(pd.to_datetime(line["x"][drawn], unit="s")) == list(rows["time"])
    assert (~drawn).sum() == 1, "the gap breaks the line"

    fit, fitted = stats.linregress(rows["observed"], rows["predicted"]), report.mark("scatter", "fitted", lead="2")
    np.testing.assert_allclose(fitted["y"], fit.intercept + fit.slope * fitted["x"], rtol=1e-3)

    curve = report.mark("duration_curve", "observed", lead="2")
    expected = np.quantile(rows["observed"], 1 - curve["x"] / 100, method="weibull")
    np.testing.assert_allclose(curve["y"], expected, rtol=1e-3)

    box, errors = report.marks("error_boxes", lead="2")[1], rows["predicted"] - rows["observed"]
    np.testing.assert_allclose([box["y"][0], box["top"][0]], errors.quantile([0.25, 0.75]), rtol=1e-4)


def test_haar_components_add_up_to_the_scaled_record(results, page):
    record, *components = (mark["y"] for mark in page(results("run")).marks("components"))
    scaler = read(results("run"), "model.json")["rivers"]["creek"]["scalers"][0]
    scaled = (np.log1p(record / scaler["knee"]) - scaler["centre"]) / scaler["spread"]
    assert np.isnan(record).sum() == 20
    np.testing.assert_allclose(np.sum(components, axis=0), scaled, atol=1e-3)


def test_a_taylor_point_lies_its_centred_error_from_the_observed_one(results, page):
    folder = results("comparison")
    for entry in read(folder, "comparison.json")["models"]:
        rows = forecasts(folder, model=entry["name"])
        point = page(folder).mark("taylor", f"{entry['rank']} {entry['name']}")
        centred = (rows["predicted"] - rows["observed"]).std() / rows["observed"].std()
        assert np.hypot(point["x"][0] - 1, point["y"][0]) == pytest.approx(centred, rel=1e-4)


def test_an_audit_shows_all_three_scores_under_a_banner(results, page):
    report, found = page(results("audit")), read(results("audit"), "audit.json")
    assert f"NSE in a real forecast {found['causal']['nse']:.3f}" in report.text
    assert f"NSE with look-ahead {found['whole_series']['nse']:.3f}" in report.text
    assert "look-ahead" in report.data["banner"]
    assert found["data_hash"] in report.text
    assert f"numpy {np.__version__}" in report.text


def test_a_backtest_shows_each_fold(results, page):
    skills = [fold["test"]["model"]["skill"] for fold in read(results("backtest"), "metrics.json")["folds"]]
    np.testing.assert_allclose(page(results("backtest")).mark("skill_by_fold", "model")["y"], skills, rtol=1e-4)


def test_a_sweep_shows_its_search_and_leaves_two_plots(results, page):
    folder = results("sweep")
    best = page(folder).mark("history", "best so far")["y"][-1]
    assert best == pytest.approx(pd.read_csv(folder / "trials.csv")["value"].max(), rel=1e-4)
    assert {"hydrograph", "importance"} < page(folder).names
    for name in ("history.png", "importance.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")


def test_names_stay_text_in_the_page_and_the_figures(results, page, awkward, cli, tmp_path):
    folder = shutil.copytree(results("rivers"), tmp_path / "run")
    report = page(folder)
    assert awkward["column"] in report.text
    assert (report.tags.count("script"), {"img", "b"} & set(report.tags)) == (2, set())
    for name in awkward["rivers"]:
        assert len(report.mark("hydrograph", "observed", river=name)["y"]) == 125

    assert cli("report", "run", "--figures", "svg", "--series", awkward["rivers"][1], "--lead", 2).code == 0
    (file,) = (folder / "figures").glob("hydrograph_*_lead2.svg")
    texts = list(ElementTree.parse(file).getroot().itertext())
    assert awkward["column"] in texts
    assert f"Hydrograph: {awkward['rivers'][1]}, 2 days ahead" in texts


@pytest.mark.parametrize("kind", ["run", "comparison", "audit", "backtest", "sweep"])
def test_a_page_is_rebuilt_the_same_from_its_folder_alone(results, cli, tmp_path, kind):
    folder = shutil.copytree(results(kind), tmp_path / "moved")
    (folder / "report.html").unlink()
    assert cli("report", "moved").code == 0
    assert (folder / "report.html").read_bytes() == (results(kind) / "report.html").read_bytes()


def test_every_figure_of_an_audit_is_saved_with_the_warning(results, page, cli, tmp_path):
    folder = shutil.copytree(results("audit"), tmp_path / "audit")
    assert cli("report", "audit", "--figures", "svg").code == 0
    files = list((folder / "figures").iterdir())
    assert len(files) == len(page(folder).names)
    assert all("together with its future" in " ".join(ElementTree.parse(file).getroot().itertext()) for file in files)


@pytest.mark.parametrize("name", ["metrics.json", "model.json", "details.json", "predictions.csv", "forecast.csv"])
def test_a_damaged_folder_keeps_its_old_page(results, cli, tmp_path, name):
    folder = shutil.copytree(results("run"), tmp_path / "run")
    (folder / name).write_bytes((folder / name).read_bytes()[:30])
    before = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    outcome = cli("report", "run")
    assert outcome.code == 1
    assert f"damaged: {name}" in outcome.err
    assert {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before


def test_lost_rows_are_not_drawn_as_a_shorter_test_period(results, cli, tmp_path):
    file = shutil.copytree(results("run"), tmp_path / "run") / "predictions.csv"
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:100]))
    assert "damaged: predictions.csv" in cli("report", "run").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "is not a folder"),
        (["."], "holds no scores"),
        (["run", "--series", "creak"], "creek"),
        (["run", "--lead", "4"], "leads 1 to 3"),
    ],
)
def test_a_bad_request_says_what_is_wrong(results, cli, tmp_path, arguments, message):
    shutil.copytree(results("run"), tmp_path / "run")
    outcome = cli("report", *arguments)
    assert outcome.code == 1
    assert message in outcome.err


def test_whole_series_has_a_banner_and_no_verdict(train, river):
    report = train(river(), "protocol=whole_series", "model.layers=[{type: ssa, window: 20, rank: 4}]")
    assert report.text.index("include look-ahead") < report.text.index("simple forecast? Not known")
    assert "forecast" not in report.names
    kept, rest = report.marks("ssa_spectrum")
    assert (len(kept["y"]), len(rest["y"])) == (4, 16)
    assert kept["y"].sum() + rest["y"].sum() == pytest.approx(100, rel=1e-4)
    assert kept["y"].min() >= rest["y"].max()


def test_learnt_filters_stand_beside_their_start(train, river):
    layers = "model.layers=[{type: learnable_wavelet, wavelet: d4, levels: 1}]"
    report = train(river(300), layers, "model.head=mlp", "training.epochs=1", "split.validation=0")
    start, learnt = (report.mark("learnt_1", label)["y"] for label in ("before training", "scaling filter 1"))
    root = np.sqrt(3)
    np.testing.assert_allclose(start, np.array([1 + root, 3 + root, 3 - root, 1 - root]) / 8, atol=1e-4)
    assert np.abs(learnt - start).max() > 1e-4


@pytest.mark.parametrize(("held_out", "words"), [(0.2, "NSE, validation period"), (0, "No rows were held out")])
def test_no_test_period(train, river, held_out, words):
    report = train(river(), "split.test=0", f"split.validation={held_out}")
    assert words in report.text
    assert report.names == {"forecast", "components"}


def test_a_river_that_is_dry_throughout_the_test_period(train, river):
    record = river()
    record.iloc[-200:, 0] = 0
    assert "simple forecast? Undefined" in train(record, "horizon=2").text


def test_annual_steps_with_a_reference_model_and_no_quantiles(train, river):
    report = train(river(60, freq="YS", start="1600-01-01"), "model.head=persistence", "quantiles=[]")
    assert "Forecast for 1660 " in report.text
    assert "% interval" not in report.text
    assert "components" not in report.names
    assert not np.isnan(report.mark("hydrograph", "observed")["y"]).any()


def test_negative_stage_in_quarter_hours_that_ends_in_a_gap(train, river):
    record = (river(freq="15min") - 12).rename(columns={"flow": "stage"})
    record.iloc[-10:, 0] = np.nan
    report = train(record, "horizon=4", "data.inputs=[rain]")
    assert "up to 1 hour ahead" in report.text
    assert "Next forecast None No forecast from" in report.text
    assert report.chart("duration_curve")["panels"][0]["y"]["scale"] == "linear"
    assert report.mark("duration_curve", "observed")["y"].min() < 0


def test_figures_go_with_the_result_that_they_show(results, train, river, cli, tmp_path, monkeypatch):
    folder = shutil.copytree(results("run"), tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr("torchhydro.report.charts.drawing.save", lambda chart, path, warning: path.touch())
    assert cli("report", "run", "--figures", "svg").code == 0
    assert (folder / "figures" / "scatter_creek_lead1.svg").exists()
    train(river(), "overwrite=true")
    assert not (folder / "figures").exists()
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize(
    ("name", "unit", "label"),
    [("Flow (ML)", "ML", "Flow (ML)"), ("q_cfs", "cfs", "q_cfs"), ("stream", "m", "stream (m)"), ("q", None, "q")],
)
def test_a_unit_is_shown_once(name, unit, label):
    assert with_unit(name, unit) == label
