import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.loading import parse_overrides
from torchhydro.config.reading import ReadOptions
from torchhydro.report.text.inspection import describe_source as inspect


@pytest.fixture
def record():
    flow = np.random.default_rng(0).uniform(10, 20, 400).round(2)
    flow[100:110], flow[200], flow[300:340], flow[350] = -999, 5000, 15, 0
    return pd.DataFrame({"flow": flow, "flag": "A"}, pd.date_range("2020", periods=400, name="date"))


def test_the_page_shows_what_was_planted(save, record):
    page = inspect(save(record.to_csv(sep=";")), ReadOptions(), None)
    for expected in (
        "semicolons",
        "2020-01-01 to 2021-02-03: 400 steps of 1 day",
        "10 steps from 2020-04-10",
        "5000 on 2020-07-19",
        "15 on 2020-10-27",
        "flag: it holds flags",
        "Stationarity: stationary",
        "1 by PACF",
    ):
        assert expected in page


@pytest.mark.parametrize("name", ["Flow (m³/s)", "it's $5", "[x]", "1.50", "null", "01634000"])
def test_the_command_gives_back_the_same_settings(save, record, name):
    path = save(record.rename(columns={"flow": name}).to_csv(), "my river #1.csv")
    command = inspect(path, ReadOptions(missing=["-1"], date_order="ymd"), None).splitlines()[-1]
    assert parse_overrides(shlex.split(command)[2:]) == {
        "data.path": str(path),
        "data.target": name,
        "data.date_order": "ymd",
        "data.missing": ["-1"],
    }


def test_a_doubt_about_the_target_does_not_stop_it(save):
    page = inspect(save("date,flow,stage\n2020-01-01,,1\n2020-01-02,2,2\n"), ReadOptions(), None)
    assert "Several columns" in page and page.endswith("data.target=stage")


def test_a_folder_lists_its_rivers_without_importing_torch(save, record):
    save(record.to_csv(), "rivers/upper.csv")
    folder = save(record.to_csv(), "rivers/lower.csv").parent
    code = (
        "import sys; from torchhydro.report.text.inspection import ReadOptions, describe_source as inspect;"
        "print(inspect(sys.argv[1], ReadOptions(), None), 'torch' in sys.modules)"
    )
    page = subprocess.run([sys.executable, "-c", code, folder], capture_output=True, text=True, check=True).stdout
    assert "2 rivers" in page and "upper" in page and page.endswith("False\n")
