"""Seeds, tests of differences, LaTeX and the choice of models in figures."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from HydroErr import nse
from scipy import stats

import torchhydro as th
from torchhydro.evaluation.significance import diebold_mariano
from torchhydro.report.charts.drawing import save
from torchhydro.report.document import Document, Section, Table
from torchhydro.report.latex import to_latex
from torchhydro.report.pages.page import read_document
from torchhydro.report.views import ChartFilter

MODELS = {"dry": {}, "wet": {"data.inputs": ["rain"]}, "svr": {"model.head": {"type": "svr", "landmarks": 4}}}


def hac_t_value(values, lags):
    return sm.OLS(values, np.ones(len(values))).fit(cov_type="HAC", cov_kwds={"maxlags": lags}).tvalues[0]


@pytest.fixture(scope="module")
def result(river):
    rivers = {f"r{seed}": river(200, seed) * (seed + 1) for seed in range(6)}
    settings = {"models": MODELS, "seeds": [3, 5], "reference": "dry"}
    return th.compare({"data": {"target": "flow"}, "model": {"head": "linear"}, "compare": settings}, rivers)


@pytest.mark.parametrize(("horizon", "lags"), [(1, 5), (9, 8)])
def test_diebold_mariano_agrees_with_statsmodels(horizon, lags):
    gain = np.convolve(np.random.default_rng(0).normal(0.1, 1, 102), np.ones(3), "valid")
    expected = hac_t_value(gain, lags) * np.sqrt((100 - horizon) * (101 - horizon)) / 100
    assert diebold_mariano(gain, horizon) == pytest.approx((expected, 2 * stats.t.sf(abs(expected), 99)))


def test_diebold_mariano_holds_its_level_where_a_t_test_does_not():
    noise = np.random.default_rng(0).normal(size=(300, 1002))
    gains = noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]
    assert np.mean(stats.ttest_1samp(gains, 0, axis=1).pvalue < 0.05) > 0.2
    assert 0.02 < np.mean([diebold_mariano(gain, 3)[1] < 0.05 for gain in gains]) < 0.09
    assert diebold_mariano(np.zeros(50)) is diebold_mariano(noise[0, :5]) is None


def test_means_spreads_and_tests_follow_from_the_saved_forecasts(result):
    rows, table = pd.read_csv(result.folder / "predictions.csv"), result.table.set_index("name")
    scores = rows.groupby(["model", "seed", "series"]).apply(lambda own: nse(own["predicted"], own["observed"]))
    by_seed = scores["svr"].groupby("seed").median()
    assert by_seed.index.tolist() == [3, 5]
    assert table.loc["svr", "nse_seed_std"] > 0
    assert table.loc["svr", ["nse", "nse_seed_std"]].tolist() == pytest.approx([by_seed.mean(), by_seed.std()], 1e-4)

    by_river, others = scores.groupby(["model", "series"]).mean(), ["wet", "svr", "persistence"]
    raw = np.array([stats.wilcoxon(by_river[name], by_river["dry"]).pvalue for name in others])
    assert table.loc[others, "wilcoxon_p"].tolist() == pytest.approx(raw)
    holm = np.maximum.accumulate(np.sort(raw) * [3, 2, 1]).clip(max=1)
    assert np.sort(table.loc[others, "wilcoxon_p_holm"]) == pytest.approx(holm)

    variance = rows.groupby(["model", "seed", "series"])["observed"].transform("var", ddof=0)
    losses = ((rows["predicted"] - rows["observed"]) ** 2 / variance).groupby([rows["model"], rows["origin"]]).mean()
    gain = (losses["dry"] - losses["svr"]).to_numpy()
    assert table.loc["svr", "dm_statistic"] == pytest.approx(hac_t_value(gain, 4) * np.sqrt(49 / 50), 1e-4)

    rivers = pd.read_csv(result.folder / "rivers.csv").set_index(["name", "period", "series"]).sort_index()["nse"]
    assert rivers["svr", "test"].tolist() == pytest.approx(by_river["svr"].tolist(), 1e-4)
    assert rivers["wet", "training"].median() == pytest.approx(table.loc["wet", "training_nse"])


def test_figures_draw_the_first_listed_model_or_those_asked_for(result, cli):
    def drawn(chart, models=None):
        charts = read_document(result.folder, ChartFilter(["r0"], None, models)).charts
        return next(one for one in charts if one.name == chart).panels[0].marks

    assert drawn("errors_in_time")[0].label == "dry"
    assert [mark.label for mark in drawn("hydrograph", ["svr", "wet"])] == ["observed", "svr", "wet"]
    (curve,) = drawn("nse_distribution", ["wet"])
    assert np.median(curve.x) == pytest.approx(result.table.set_index("name").loc["wet", "nse"])
    save(read_document(result.folder, ChartFilter()).charts[0], result.folder / "chart.pdf")
    assert b"/Type3" not in (pdf := (result.folder / "chart.pdf").read_bytes()) and pdf.startswith(b"%PDF")
    assert "Did you mean 'wet'" in cli("report", result.folder, "--model", "wett").err


def test_latex_has_the_scores_and_escapes_names(result):
    text = (result.folder / "comparison.tex").read_text(encoding="utf-8")
    best = json.loads((result.folder / "comparison.json").read_text())["models"][0]
    assert rf"{best['test']['nse']:.3f} $\pm$" in text
    assert re.findall(r"\\label\{tab:(\w+)", text) == ["ranking", "tests", "training", "nse", "low"]
    table = Table("T", ["a", "b"], [["[x]_1 & 5%", "-1 to -0.5"]])
    odd = to_latex(Document("", "", "", [], [Section("", [table])], banner="Looks ahead."))
    assert r"{[}x{]}\_1 \& 5\% & $-$1 to $-$0.5 \\" in odd
    assert r"\caption{T. Looks ahead.}" in odd


@pytest.mark.parametrize(
    ("settings", "message"),
    [(["compare.show=liner"], "Did you mean 'linear'"), (["compare.seeds=2", "compare.grid.seed=[1,2]"], "own seed")],
)
def test_a_mistake_is_refused(cli, settings, message):
    assert message in cli("compare", "compare.models=[linear]", *settings).err
