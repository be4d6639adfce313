import json
import operator
import os
import socket
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from HydroErr import nse, pearson_r

from torchhydro import Forecaster
from torchhydro.config import load_config
from torchhydro.config.compare import ParallelConfig
from torchhydro.evaluation.bootstrap import difference_interval
from torchhydro.report.document import Table
from torchhydro.report.pages.page import read_document
from torchhydro.report.views import ChartFilter
from torchhydro.workflows.candidates import RecordCache, candidates
from torchhydro.workflows.parallel import Failure, each_result

SETTINGS = ["data.path=river.csv", "data.target=flow", "model.head=linear"]


@pytest.fixture
def compare(cli, river, tmp_path, monkeypatch):
    river().to_csv(tmp_path / "river.csv")

    def run(*settings, report=False):
        with monkeypatch.context() as patch:
            if not report:
                patch.setattr("torchhydro.workflows.compare.write_report", lambda folder: None)
            outcome = cli("compare", *SETTINGS, "out=out", "overwrite=true", *settings)
        assert outcome.code == 0, outcome.err
        found = json.loads((tmp_path / "out/comparison.json").read_text())
        return found, {entry["name"]: entry for entry in found["models"]}, outcome

    return run


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    """Its workers stand in another folder, where a relative data.path means nothing."""
    distributed = pytest.importorskip("distributed")
    no_pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("workers"))
        started = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=no_pages
        )
    with started:
        yield started.scheduler_address


def names(*settings):
    return [model.name for model in candidates(RecordCache(load_config(None, ["model.head=linear", *settings])))]


def test_with_nothing_listed_the_model_stands_beside_the_usual_references(compare, tmp_path):
    found, models, outcome = compare("data.inputs=rain", report=True)
    assert set(models) == {"modwt + linear", "linear", "persistence", "climatology", "ar", "ets"}
    assert outcome.err == ""
    rows = pd.read_csv(tmp_path / "out/predictions.csv").groupby("model")
    for name, entry in models.items():
        predicted, observed = rows.get_group(name)[["predicted", "observed"]].to_numpy().T
        expected = [nse(predicted, observed), pearson_r(predicted, observed), predicted.std(), observed.std()]
        assert [entry["test"][key] for key in ("nse", "r", "std", "observed_std")] == pytest.approx(expected)
        assert entry["difference"]["nse"] == pytest.approx(expected[0] - models["persistence"]["test"]["nse"])
        assert entry["difference"]["low"] <= entry["difference"]["nse"] <= entry["difference"]["high"]
    table = pd.read_csv(tmp_path / "out/comparison.csv")
    assert table["name"].tolist() == list(models)
    assert table["nse"].is_monotonic_decreasing
    assert models["linear"]["difference"]["low"] > 0
    assert (tmp_path / "out/report.html").is_file()
    best = Forecaster(tmp_path / "out/best.yaml").fit().hindcast()
    np.testing.assert_allclose(best["predicted"], rows.get_group(found["chosen"])["predicted"], rtol=1e-6)


def test_the_test_period_changes_the_ranking_but_not_the_choice(compare, river, tmp_path):
    settings = ["compare.models={wet: {data.inputs: rain}, dry: {}}"]
    before, *_ = compare(*settings)
    frame = river()
    frame.iloc[375:, 1] = river(seed=1).iloc[375:, 1]
    frame.to_csv(tmp_path / "river.csv")
    after, models, outcome = compare(*settings)
    assert (before["models"][0]["name"], models["wet"]["rank"]) == ("wet", 3)
    assert before["chosen"] == after["chosen"] == "wet"
    assert "choose by validation" in outcome.out


def test_every_model_is_scored_on_the_rows_that_all_have_on_a_folder_of_rivers(compare, river, tmp_path):
    (tmp_path / "rivers").mkdir()
    for seed in range(3):
        frame = river(seed=seed)
        frame.iloc[400 + seed : 420, 1] = np.nan
        frame.to_csv(tmp_path / f"rivers/0{seed}.csv")
    found, models, outcome = compare("data.path=rivers", "horizon=2", "compare.models={wet: {data.inputs: rain}}")
    rows = pd.read_csv(tmp_path / "out/predictions.csv").groupby("model")
    wet, naive = (rows.get_group(name).reset_index() for name in ("wet", "persistence"))
    pd.testing.assert_frame_equal(*(table[["series", "origin", "lead"]] for table in (wet, naive)))
    assert found["rows"] == len(wet) < 3 * 249
    assert "wet has the fewest" in outcome.err
    scores = [
        np.array([nse(own["predicted"], own["observed"]) for _, own in t.groupby("series")]) for t in (wet, naive)
    ]
    assert models["wet"]["test"]["nse"] == pytest.approx(np.median(scores[0]))
    assert models["wet"]["difference"]["nse"] == pytest.approx(np.median(scores[0] - scores[1]))


def test_copies_of_a_river_or_of_a_lead_do_not_narrow_the_interval():
    observed, first, second = np.random.default_rng(0).normal(size=(3, 200))
    series = [observed, observed + first, observed + 1.2 * second]
    copies, origin = [np.tile(values, 3) for values in series], np.tile(np.arange(200), 3)
    alone = difference_interval(*series)
    assert difference_interval(*copies, origin=origin) == pytest.approx(alone)
    assert difference_interval(*copies, origin=origin, river=np.repeat([*"abc"], 200)) == pytest.approx(alone)


def test_a_failed_model_loses_no_other_even_as_the_reference(compare, tmp_path):
    listed = "compare.models={big: {model.head: {type: lssvm, max_rows: 50}}, fine: {}}"
    found, models, outcome = compare(listed, "compare.reference=big")
    assert (set(models), found["reference"]) == ({"fine", "persistence"}, "persistence")
    assert "max_rows" in found["failures"][0]["error"]
    assert "big failed" in outcome.out
    assert pd.read_csv(tmp_path / "out/comparison.csv")["error"].notna().tolist() == [False, False, True]


def test_look_ahead_is_marked_wherever_it_shows_and_is_not_chosen(compare, tmp_path):
    listed = "compare.models={honest: {}, published: {protocol: whole_series}}"
    found, models, outcome = compare("model.layers=[dwt]", listed)
    assert models["published"]["validation"]["nse"] > models[found["chosen"]]["validation"]["nse"]
    assert "published (whole_series)" in outcome.out
    for name in ("comparison.csv", "predictions.csv"):
        assert "published,whole_series" in (tmp_path / "out" / name).read_text()
    assert compare("compare.models=[linear]", "protocol=whole_series")[2].out.startswith("whole_series protocol")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (["compare.models=[ar,ets]", "compare.reference=arima"], ["ar", "ets", "persistence", "arima"]),
        (
            ["compare.grid.model.layers.0.wavelet=[d4,c6]"],
            ["modwt + linear wavelet=d4", "modwt + linear wavelet=c6", "linear", "persistence"],
        ),
        (
            ["compare.grid.model.head.C=[1,10]", "compare.grid.model.head.type=[svr,ar]"],
            ["model head=svr C=1", "model head=svr C=10", "model head=ar", "persistence"],
        ),
        (
            [
                "compare.models={a: {data: {lags: 2}}, b: {}}",
                "compare.models.b=false",
                "compare.models.c.model.head=ar",
            ],
            ["a", "c", "persistence"],
        ),
        (["compare.models=[svr]", "compare.nested_inputs=true"], ["svr", "persistence"]),
    ],
)
def test_a_grid_crosses_the_models_that_have_its_keys(settings, expected):
    assert names(*settings) == expected


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("compare.models={a: {}, b: {model.hed: ar}}", "Did you mean 'model.head'"),
        ("compare.models={a: {}, b: {modle.head: ar}}", "Did you mean 'model'"),
        ("compare.models={a: {}, b: {data.inputs: [snow]}}", "snow"),
        ("compare.models={a: {}, b: {model.layers: [{type: vmd, keep: [mode9]}]}}", "mode9"),
        ("compare.models={a: {}, b: {model.head: ets, model.output: change}}", "model.output"),
        ("compare.models={a: {}, b: {split.test: 0.5}}", "same rows"),
        ("compare.models={a: {data: {resample: monthly}}}", "same rows"),
        ("compare.models={a: false}", "lists no model"),
        ("compare.models=[linear,arma]", "Did you mean 'arima'"),
        ("compare.grid.horizon=[1,2]", "same rows"),
        ("compare.grid.model.layers.0.wavlet=[d4]", "wavelet"),
        ("compare.grid.model.layers.0.wavelet=[d4,d5]", "d5"),
        ("compare.grid.model.head.C=[1]", "Unknown config key"),
        ("compare.grid.data.lags=[]", "at least 1"),
        ("compare.reference=liner", "Did you mean 'linear'"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(cli, monkeypatch, tmp_path, setting, message):
    monkeypatch.setattr("torchhydro.workflows.compare.run_jobs", lambda *_: pytest.fail("a fit began"))
    outcome = cli("compare", "model.head=linear", setting)
    assert outcome.code == 1
    assert message in outcome.err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_table_of_one_process(compare, cluster, tmp_path):
    def files(*settings):
        _, models, outcome = compare("compare.models=[svr,climatology,linear]", "data.inputs=rain", *settings)
        assert len(models) == 4
        kept = ("comparison.json", "comparison.csv", "predictions.csv")
        return outcome.out, outcome.err, [(tmp_path / "out" / name).read_bytes() for name in kept]

    alone = files()
    assert files("parallel.workers=2") == alone
    assert files(f"parallel.dask={cluster}") == alone


@pytest.mark.parametrize("place", ["processes", pytest.param("dask", marks=pytest.mark.slow)])
def test_a_worker_that_dies_loses_only_its_own_call(request, place):
    parallel = ParallelConfig(dask=request.getfixturevalue("cluster")) if place == "dask" else ParallelConfig(workers=2)
    calls = [partial(os._exit, 1), partial(int, "x"), partial(os._exit, 1), *(partial(abs, -n) for n in range(4))]
    results = dict(each_result(operator.call, calls, parallel))
    assert [results[at] for at in range(3, 7)] == [0, 1, 2, 3]
    assert all(isinstance(results[at], Failure) for at in range(3))
    assert ["died" in results[at].message for at in range(3)] == [True, False, True]


def test_a_scheduler_that_does_not_answer_is_named(cli, monkeypatch, tmp_path):
    pytest.importorskip("distributed")
    monkeypatch.setattr("torchhydro.workflows.parallel._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        outcome = cli("compare", "out=out", f"parallel.dask=tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert outcome.code == 1
    assert "No Dask scheduler answers" in outcome.err
    assert list(tmp_path.iterdir()) == []


def test_the_report_has_training_scores_water_levels_a_scatter_plot_per_model_and_the_autocorrelation(compare, river):
    found, models, _ = compare("compare.models=[linear,ar]", "compare.grid.data.lags=[2,3]", "flow_cuts=[0,1]")
    ar = Forecaster(None, [*SETTINGS[:2], "model.head=ar", "data.lags=2"]).fit()
    learnt = ar.hindcast(start=river().index[0], end=found["scored"]["validation"][0])
    assert models["ar lags=2"]["training"]["n"] == len(learnt)
    assert models["ar lags=2"]["training"]["nse"] == pytest.approx(nse(learnt["predicted"], learnt["observed"]))

    anomaly = river()["flow"][lambda flow: flow.index < found["scored"]["test"][0]].to_numpy()
    anomaly = anomaly - anomaly.mean()
    (correlations,) = found["autocorrelation"].values()
    assert correlations["r"][3] == pytest.approx(anomaly[3:] @ anomaly[:-3] / (anomaly @ anomaly), abs=1e-4)

    Path("out/versions.json").write_text("{}")
    page = read_document(Path("out"), ChartFilter())
    best = [
        max((entry for entry in models.values() if entry["family"] == family), key=lambda e: e["validation"]["nse"])
        for family in ("linear", "ar", "persistence")
    ]
    titles = {f"{entry['rank']} {entry['name']}": entry for entry in best}
    assert {chart.title for chart in page.charts if chart.name.startswith("scatter")} == set(titles)
    assert "autocorrelation" in [chart.name for chart in page.charts]
    tables = {block.title: block for section in page.sections for block in section.blocks if isinstance(block, Table)}
    levels = tables["Low, middle and high water"]
    rows = pd.read_csv("out/predictions.csv")
    for row in levels.rows:
        own = rows[rows["model"] == titles[row[0]]["name"]]
        high = own[own["observed"] > own["observed"].mean() + own["observed"].std(ddof=0)]
        shown = float(row[levels.header.index("high NSE")])
        assert shown == pytest.approx(nse(high["predicted"], high["observed"]), abs=1e-3)
    assert len(tables["Training beside test"].rows) == 3
