"""A page stays small, however long the record or many the rivers."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.report.charts.chart import thinned
from torchhydro.report.charts.fit_charts import scatter
from torchhydro.report.charts.hydrograph import with_gaps
from torchhydro.report.text.wording import duration
from torchhydro.report.views import ChartFilter, Views


@pytest.mark.parametrize("seed", range(8))
def test_thinning_keeps_the_extremes_and_a_long_gap(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.lognormal(size=(random.integers(20_000, 50_000), 2)))
    frame.iloc[5000:7000] = np.nan
    most = int(random.integers(300, 2000))
    thin = thinned(frame, most)
    assert len(thin) <= most
    assert thin.index.is_monotonic_increasing
    pd.testing.assert_frame_equal(thin.agg(["min", "max"]), frame.agg(["min", "max"]))
    assert len(thin.loc[5000:6999]) > 0


def test_a_sampled_scatter_keeps_the_worst_error():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"observed": random.normal(size=50_000), "predicted": random.normal(size=50_000)})
    dots = scatter(rows, "", None, 500).panels[0].marks[0]
    assert len(dots.x) <= 500
    assert np.abs(dots.y - dots.x).max() == (rows["predicted"] - rows["observed"]).abs().max()


def test_a_short_month_is_no_gap_but_a_missing_one_is():
    months = pd.DataFrame({"flow": 1.0}, pd.date_range("2001-01-01", periods=24, freq="MS"))
    assert with_gaps(months)["flow"].isna().sum() == 0
    assert with_gaps(months.drop(months.index[5]))["flow"].isna().sum() == 1


def test_of_many_rivers_and_leads_the_best_worst_first_and_last_are_shown():
    skills = {f"river{at}": float(skill) for at, skill in enumerate(np.random.default_rng(0).normal(size=600))}
    views = Views.choose(skills, 1000, "D", ChartFilter())
    assert (views.rivers[0], views.rivers[-1]) == (max(skills, key=skills.get), min(skills, key=skills.get))
    assert (views.leads[0], views.leads[-1]) == (1, 1000)
    assert len(views.rivers) * len(views.leads) * views.most_steps < 100_000


@pytest.mark.parametrize(
    ("steps", "step", "words"),
    [(1, "D", "1 day"), (3, "15min", "45 minutes"), (96, "15min", "1 day"), (2, "MS", "2 months"),
     (1, "YS-OCT", "1 year"), (2, "7D", "2 weeks"), (3, "10D", "30 days")],
)  # fmt: skip
def test_leads_in_words(steps, step, words):
    assert duration(steps, step) == words
