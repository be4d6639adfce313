from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchhydro as th
from torchhydro.evaluation.scores import CRPS_LEVELS
from torchhydro.evaluation.verification import Issued, event_scores

RANDOM = np.random.default_rng(0)
DAYS = pd.date_range("2020-01-01", periods=120, name="date")
RECORD = pd.DataFrame({"flow (m3/s)": 50 + RANDOM.normal(0, 3, 120).cumsum()}, DAYS)
FLOW = RECORD.iloc[:, 0]
INDEX = pd.MultiIndex.from_product([DAYS[10:110], [1, 2], range(7)], names=["issued", "lead", "member"])
ENSEMBLE = INDEX.to_frame(index=False).assign(time=lambda rows: rows["issued"] + pd.to_timedelta(rows["lead"], "D"))
ENSEMBLE["flow"] = FLOW[ENSEMBLE["time"]].to_numpy() + RANDOM.normal(1, 2, len(ENSEMBLE))
SINGLE = ENSEMBLE[(ENSEMBLE["member"] == 0) & (ENSEMBLE["issued"] >= DAYS[30])].drop(columns="member")


@pytest.fixture(scope="module")
def verified():
    return th.verify({"ensemble": ENSEMBLE, "single": SINGLE}, RECORD, above=[FLOW.median()])


@pytest.mark.slow
def test_scores_agree_with_scoringrules_on_the_rows_that_all_sources_have(verified):
    rules = pytest.importorskip("scoringrules")
    table = verified.table.set_index(["source", "lead"])
    for lead in (1, 2):
        members = ENSEMBLE[ENSEMBLE["lead"] == lead].pivot_table("flow", "issued", "member").loc[DAYS[30] :]
        observed, last = FLOW.shift(-lead)[members.index].to_numpy(), FLOW[members.index].to_numpy()
        ours, members = table.loc["ensemble", lead], members.to_numpy()
        low, high = np.quantile(members, [0.05, 0.95], axis=1)
        assert ours["n"] == table.loc["single", lead]["n"] == 80
        assert ours["crps"] == pytest.approx(rules.crps_ensemble(observed, members, estimator="nrg").mean())
        assert ours["skill"] == pytest.approx(
            1 - np.mean((members.mean(1) - observed) ** 2) / np.mean((last - observed) ** 2)
        )
        assert ours["coverage"] == np.mean((low <= observed) & (observed <= high))
        assert table.loc["single", lead]["crps"] == pytest.approx(np.abs(members[:, 0] - observed).mean())
        brier = rules.brier_score((observed > FLOW.median()) * 1.0, (members > FLOW.median()).mean(1)).mean()
        assert verified.events.set_index(["source", "lead"]).loc["ensemble", lead]["brier"] == pytest.approx(brier)


def test_the_report_has_its_charts(verified):
    assert {"skill_by_lead", "crps_by_lead", "coverage_by_lead", "ranks", "hydrograph"} <= set(verified.charts)
    assert "Hits and false alarms" in (verified.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_crps_of_quantiles_is_that_of_their_distribution():
    rules = pytest.importorskip("scoringrules")
    rows = SINGLE.rename(columns={"flow": "predicted"})
    rows = rows.assign(
        **{f"q{level:02}": rows["predicted"] + stats.norm.ppf(level / 100, 0, 2) for level in (5, 50, 95)}
    )
    exact = pd.Series(rules.crps_normal(FLOW[rows["time"]].to_numpy(), rows["predicted"].to_numpy(), 2.0))
    np.testing.assert_allclose(
        th.verify(rows, RECORD).table["crps"], exact.groupby(rows["lead"].to_numpy()).mean(), 0.01
    )


def test_ranks_are_level_only_for_a_reliable_forecast():
    random = np.random.default_rng(0)
    observed, members = random.normal(size=20_000).clip(0), random.normal(size=(20_000, 6)).clip(0)
    members[::2, 4:] = np.nan
    quantiles = np.tile(stats.norm.ppf(CRPS_LEVELS).clip(0), (20_000, 1))
    for issued in (Issued(observed, members), Issued(observed, quantiles, np.array(CRPS_LEVELS))):
        np.testing.assert_allclose(issued.rank_shares(observed), 0.1, atol=0.01)
    assert Issued(observed, members / 3).rank_shares(observed)[-1] > 0.15


def test_a_flood_counts_once_however_long_it_lasts():
    observed = np.array([0, 2, 2, 2, 0, 0, 0, 2, 0, 0, 2, 2.0])
    forecast = np.array([0, 0, 0, 2, 2, 0, 0, 0, 2, 2, 0, 0.0])
    positions = np.array([*range(11), 200])
    scores = event_scores(Issued(forecast, forecast[:, None]), observed, positions, 1)
    assert [scores[key] for key in ("events", "hits", "misses", "false_alarms")] == [4, 1, 3, 1]


def test_sources_with_nothing_in_common_say_what_each_covers():
    with pytest.raises(th.TorchHydroError, match=r"early has origins from 2020-01-11 to 2020-01-20.*one at a time"):
        th.verify({"early": ENSEMBLE[ENSEMBLE["issued"] < DAYS[20]], "late": SINGLE}, RECORD)


@pytest.fixture(scope="module")
def model():
    keys = {"model.head": "linear", "model.layers": [], "horizon": 2, "training.progress": False}
    return th.Forecaster(overrides=keys).fit(RECORD)


def test_mornings_that_were_archived_score_as_the_hindcast_does(model, cli, tmp_path):
    model.save("river", report=False)
    for day in (*DAYS[100:104], DAYS[103]):
        RECORD[:day].to_csv("today.csv")
        assert cli("predict", "river", "--data", "today.csv", "--archive", "kept", "--max-age", "99999D").code == 0
    assert sorted(path.name for path in (tmp_path / "kept").iterdir())[-2:] == [
        "2020-04-12_river_river.csv",
        "2020-04-13_river_river.csv",
    ]
    hindcast = model.hindcast(quantiles=[0.05, *CRPS_LEVELS, 0.95])
    kept, replayed = (rows.iloc[:, 1:] for _, rows in th.verify(["kept", hindcast], RECORD).table.groupby("source"))
    assert list(kept["n"]) == [4, 4]
    np.testing.assert_allclose(kept, replayed, rtol=1e-5, atol=1e-6)
    RECORD.to_csv("river.csv")
    outcome = cli("verify", "kept", "--data", "river.csv", "out=scores")
    assert outcome.code == 0 and "in 90% range" in outcome.out and cli("report", "scores").code == 0


def test_a_rerun_replaces_the_mornings_forecast_and_a_replay_does_not(model, cli, tmp_path):
    model.save("river", report=False)
    kept = []
    for record, flags in ((RECORD, []), (RECORD * 40, []), (RECORD, ["--origin", DAYS[-1].date()])):
        record.to_csv("today.csv")
        cli("predict", "river", "--data", "today.csv", "--archive", "kept", *flags)
        [path] = (tmp_path / "kept").iterdir()
        kept.append(pd.read_csv(path, keep_default_na=False).iloc[0])
    assert kept[1].equals(kept[2]) and kept[1]["flow (m3/s)"] != kept[0]["flow (m3/s)"]
    assert kept[0]["warnings"] == "" and "flow" in kept[1]["warnings"] and kept[0]["model"] == "river"


def test_writers_at_once_and_a_killed_one_leave_whole_files(model, tmp_path):
    outlook = model.outlook(RECORD[:100] * 40)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: outlook.archive(tmp_path, name), ["a", "b"] * 6))
    [whole, _] = sorted(tmp_path.iterdir())
    (tmp_path / ".draft-0123.csv").write_bytes(whole.read_bytes()[:-150])
    table = th.verify(tmp_path, RECORD).table
    assert [name[-3:] for name in table["source"]] == [": a", ": a", ": b", ": b"] and (table["n"] == 1).all()


def test_an_hourly_archive_keeps_its_zone(tmp_path):
    record = RECORD.set_axis(pd.date_range("2020-01-01", periods=120, freq="h", tz="+10:00", name="time"))
    model = th.Forecaster(overrides={"model.head": "persistence", "horizon": 1}).fit(record)
    model.outlook(record[:100]).archive(tmp_path)
    table = th.verify(tmp_path, record.tz_convert("UTC")).table
    assert table["n"].item() == 1 and table["skill"].item() == pytest.approx(0, abs=1e-5)
