import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

from torchhydro import Forecaster, TorchHydroError
from torchhydro.model.dependence import Dependence
from torchhydro.model.prediction import Prediction
from torchhydro.operations.total_periods import parse_periods
from torchhydro.reading.stations.titles import stated_title
from torchhydro.results.event_hindcast import hindcast_events


def as_array(traces):
    return traces.pivot(index="trace", columns="lead", values="value").to_numpy()


@pytest.fixture
def wet_morning(morning):
    morning.iloc[-4:, 1] = [25, 0, 20, 0]
    return morning


@pytest.mark.parametrize("correlation", [-0.4, 0.0, 0.9])
def test_the_chance_over_all_leads_is_that_of_the_normal_law_behind_the_errors(correlation):
    covariance = np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 3000) * [1, 5, 20] + 7
    prediction = Prediction(np.zeros((1, 3)), lambda levels, rows: np.tile(norm.ppf(levels), (1, 3, 1)))
    [traces] = prediction.traces(Dependence.learn(errors).draw(20_000, 0))
    assert np.mean(traces.max(1) > 1) == pytest.approx(1 - multivariate_normal(cov=covariance).cdf([1] * 3), abs=0.015)
    assert traces.sum(1).std() == pytest.approx(np.sqrt(covariance.sum()), rel=0.04)


@pytest.mark.parametrize("errors", [np.empty((0, 4)), np.full((50, 4), np.nan), np.zeros((50, 4))])
def test_without_past_errors_near_leads_still_go_together(errors):
    correlation = np.corrcoef(Dependence.learn(errors).draw(1000, 0).T)
    assert 0.1 < correlation[0, 3] < correlation[1, 3] < correlation[2, 3] < 0.9


@pytest.mark.parametrize("pretrained", [False, True])
def test_traces_keep_each_leads_distribution_and_follow_their_seed(weather_model, wet_morning, pretrained):
    model = Forecaster.pretrained() if pretrained else weather_model
    outlook = model.outlook(wet_morning, quantiles=[0.1, 0.5, 0.9])
    traces = outlook.traces()
    assert list(traces) == ["series", "origin", "time", "lead", "trace", "value"]
    quantiles = np.quantile(as_array(traces), [0.1, 0.5, 0.9], axis=0).T
    np.testing.assert_allclose(quantiles, outlook.table[["q10", "q50", "q90"]], rtol=0.01)
    pd.testing.assert_frame_equal(model.sample(wet_morning, n=5), traces[traces["trace"] < 5])
    assert not np.allclose(as_array(outlook.traces(5, seed=1)), as_array(traces)[:5])


def test_traces_know_nothing_after_the_origin(weather_model, morning):
    spoilt = morning.assign(flow=morning["flow"].where(morning.index <= "2005-11-01", 500.0))
    traces = (weather_model.sample(record, 20, origin="2005-11-01") for record in (morning, spoilt))
    pd.testing.assert_frame_equal(*traces)


def test_events_are_those_of_the_traces(weather_model, wet_morning):
    level = weather_model.predict(wet_morning)["predicted"].max()
    outlook = weather_model.outlook(wet_morning, above=[1, level, 9000], below=level)
    traces, (passed, likely, far, low) = as_array(outlook.traces()), outlook.events.to_dict("records")
    above, times = traces > level, outlook.table["time"]
    assert likely["chance"] == above.any(1).mean() > outlook.table.filter(like="p_above").iloc[:, 1].max()
    assert likely["first"] == times[np.median(above.argmax(1)[above.any(1)])]
    assert likely["steps"] == np.median(above.sum(1)[above.any(1)])
    assert likely["chance_by_lead"] == sorted(likely["chance_by_lead"])
    assert [one["already"] for one in (passed, likely, far, low)] == [True, False, False, True]
    assert (far["chance"] < 0.002, far["first"]) == (True, pd.NaT)
    assert outlook.peaks["value"].tolist() == pytest.approx([np.median(traces.max(1)), np.median(traces.min(1))], 0.01)
    np.testing.assert_allclose(outlook.table.iloc[:, -1], 1 - outlook.table.iloc[:, -3])


def test_members_that_flood_on_different_days_add_up(weather_model, morning, tmp_path):
    morning.iloc[-4:, 1] = 0
    futures = [morning.iloc[-4:].assign(member=member) for member in range(4)]
    for day, future in enumerate(futures[:2]):
        future.iloc[2 * day, 1] = 80
    record = pd.concat([morning.iloc[:-4], *futures])
    outlook = weather_model.outlook(record, above=250)
    assert outlook.table["p_above_250"].max() < 0.3
    assert outlook.events["chance"].item() == pytest.approx(0.5, abs=0.1)
    flooded = outlook.traces().groupby(["member", "trace"])["value"].max().gt(250).groupby("member").mean()
    assert flooded.round().tolist() == [1, 1, 0, 0]
    outlook.save_plot(tmp_path / "page.html")
    card = f"Chance above 250 within 4 days</h2><strong>{outlook.events['chance'].item():.0%}"
    assert card in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("column", "unit", "a_day"),
    [("flow (m3/s)", "m3", 86400), ("flow (cfs)", "acre-ft", 1.98347), ("flow (ML/d)", "ML", 1), ("flow", None, 1)],
)
def test_a_total_is_in_a_volumes_unit_beside_earlier_years(basin, column, unit, a_day):
    flow = basin()["flow"]
    outlook = Forecaster.pretrained().outlook(flow.rename(column), total=["3D", "2006-01-01..2006-01-10"])
    ahead, begun = json.loads(outlook.to_json())["totals"]
    traces = as_array(outlook.traces())
    assert (ahead["unit"], ahead["start"], ahead["end"]) == (unit, "2006-01-09", "2006-01-11")
    assert ahead["q90"] == pytest.approx(a_day * np.quantile(traces[:, :3].sum(1), 0.9), rel=1e-5)
    earlier = [flow[f"{year}-01-09" : f"{year}-01-11"].sum() for year in range(2000, 2006)]
    assert ahead["percent_of_normal"] == pytest.approx(100 * np.median(traces[:, :3].sum(1)) / np.median(earlier))
    assert ahead["p_wet"] == np.mean(traces[:, :3].sum(1) > np.quantile(earlier, 2 / 3))
    assert begun["mean"] == pytest.approx(a_day * (flow["2006":].sum() + traces[:, :2].sum(1).mean()), rel=1e-5)


def test_months_count_by_their_days(basin):
    flow = basin()["flow"].resample("MS").mean()[:"2005-01"].rename("flow (m3/s)")
    outlook = Forecaster(None, {"model.head": "persistence", "horizon": 3}).fit(flow).outlook(total="Feb-Mar")
    volumes = as_array(outlook.traces()) @ [28, 31, 0] * 86400
    assert outlook.totals["mean"].item() == pytest.approx(volumes.mean())


@pytest.mark.parametrize(
    ("text", "first_step", "start", "end"),
    [
        ("Apr-Jul", "2020-02-01", "2020-04-01", "2020-08-01"),
        ("april to july", "2020-07-31", "2020-04-01", "2020-08-01"),
        ("apr-jul", "2020-08-01", "2021-04-01", "2021-08-01"),
        ("Oct-Mar", "2020-01-15", "2019-10-01", "2020-04-01"),
        ("Dec", "2020-01-15", "2020-12-01", "2021-01-01"),
        ("3months", "2020-02-01", "2020-02-01", "2020-05-01"),
        ("36h", "2020-02-01", "2020-02-01", "2020-02-02 12:00"),
    ],
)
def test_periods(text, first_step, start, end):
    assert parse_periods(text)[0].bounds(pd.Timestamp(first_step)) == (pd.Timestamp(start), pd.Timestamp(end))


@pytest.mark.parametrize(
    ("total", "words"),
    [("7", "not a period"), ("30D", "Train with horizon=30"), ("2001-01-01..2001-02-01", "is over")],
)
def test_a_total_that_cannot_be_given_says_why(weather_model, morning, total, words):
    with pytest.raises(TorchHydroError, match=words):
        weather_model.outlook(morning, total=total)


def test_a_total_beyond_the_pretrained_model_asks_for_longer_steps(morning):
    with pytest.raises(TorchHydroError, match=r"data\.resample=monthly"):
        Forecaster.pretrained().outlook(morning, total="12months")


def test_the_command_gives_headlines_and_traces_and_reaches_the_total(morning, cli):
    morning[["flow"]].dropna().to_csv("river.csv")
    outcome = cli("forecast", "river.csv", "--total", "9D", "--below", "40", "--traces", "traces.csv")
    assert (outcome.code, len(outcome.out.splitlines())) == (0, 10)
    assert outcome.out.splitlines()[0].endswith("q95,p_below_40")
    assert "Volume for the next 9 days: " in outcome.err
    assert len(pd.read_csv("traces.csv")) == 9000


def test_explain_gives_each_cause_what_it_changes(weather_model, morning):
    dry = morning.assign(temp=morning["temp"].clip(lower=2))
    dry.iloc[-9:, 1] = 0
    wet = dry.copy()
    wet.iloc[-4, 1] = 30
    parts, change = weather_model.explain(wet), weather_model.predict(wet)["predicted"]
    np.testing.assert_allclose(parts["rain_ahead"], change - weather_model.predict(dry)["predicted"], atol=1e-4)
    assert parts["rain_ahead"].max() > 50
    assert (parts["rain_so_far"].abs().max(), "snow" in parts) == (pytest.approx(0, abs=1e-4), False)

    wet.iloc[-20:-12, 1:] = [10, -8]
    wet.iloc[-6, 1] = 10
    parts = weather_model.explain(wet)
    assert list(parts)[5:] == ["baseline", "rain_so_far", "rain_ahead", "snow"]
    np.testing.assert_allclose(parts.iloc[:, 5:].sum(axis=1), parts["predicted"])


@pytest.mark.parametrize(
    ("lines", "title"),
    [
        ("# Data for 1 site(s)\n#    USGS 01234567 MILL CREEK NEAR ELK, IN\n", "MILL CREEK NEAR ELK, IN"),
        ("Messstellen-Name:;Au\nMessstellen-Nr.:;123\nGewässer:;Ach\n", "Ach, Au"),
        ("Station: 12345\n", None),
        ("Station: Ash\nStation: Elm\n", None),
    ],
)
def test_a_stations_title(lines, title):
    assert stated_title(lines) == title


@pytest.mark.slow
def test_the_report_verifies_events_as_they_were_issued(weather_model, basin, tmp_path):
    weather_model.save(tmp_path / "run")
    [events] = json.loads((tmp_path / "run/details.json").read_text())["events"].values()
    assert all(0.03 < own["below"] + own["above"] < 0.2 for own in events["ranges"].values())
    assert events["levels"][0]["brier_skill"] > 0.3
    assert "Passing a level at any time within 4 days" in (tmp_path / "run/report.html").read_text(encoding="utf-8")

    matched = weather_model._match(None, None, {}, None, False)
    past = hindcast_events(*matched.models.values(), matched.rivers, pd.Timestamp("2005-12-01"), [100]).iloc[0]
    issued = weather_model.outlook(origin=past["origin"], above=100, total="4D")
    assert past["peak"] == basin()["flow"]["2005-12-01":"2005-12-04"].max()
    assert past["total_median"] == pytest.approx(issued.totals["median"].item(), rel=0.03)
    assert past["chance_0"] == pytest.approx(issued.events["chance"].item(), abs=0.12)
