"""An ensemble that is read once gives what reading each of its members gives."""

import numpy as np
import pandas as pd
import pytest

from torchhydro.config.reading import ReadOptions
from torchhydro.errors import TorchHydroError
from torchhydro.reading import read_rivers, read_with_ensemble

MEMBERS = ["control", "p2", "p1"]
DAYS = pd.date_range("2021-10-20", periods=14, name="time")
HOURS = pd.date_range("2021-10-29", "2021-11-02 23:00", freq="h", name="time")
PAST = pd.DataFrame({"flow": np.arange(10.0) + 1, "rain": 1.5}, DAYS[:10])


def weather(times, members=MEMBERS, columns=("rain", "temp")):
    values = {member: np.random.default_rng(MEMBERS.index(member)).random((len(times), 2)) for member in members}
    return pd.concat(
        pd.DataFrame(values[one], times, ["rain", "temp"])[[*columns]].assign(member=one) for one in members
    )


LOCAL = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")
SOURCES = {
    "one table": (pd.concat([PAST, weather(DAYS[10:])]), {}),
    "overlapping the record": ([PAST, weather(DAYS[8:])], {}),
    "hourly beside daily": ([PAST[["flow"]], weather(HOURS)], {}),
    "data.step": ([PAST[["flow"]], weather(HOURS)], {"step": "D", "off_step": "mean"}),
    "a file for each quantity": ([weather(DAYS, columns=["rain"]), weather(DAYS, MEMBERS[::-1], ["temp"])], {}),
    "a parameter column": (weather(DAYS).melt("member", var_name="parameter", ignore_index=False), {}),
    "stations": (pd.concat([weather(DAYS).assign(station="A"), weather(DAYS[5:]).assign(station="B")]), {}),
    "offsets": ([pd.DataFrame({"flow": 1.0}, HOURS.tz_localize("UTC")), weather(LOCAL)], {}),
    "clocks going back": (weather(LOCAL.tz_localize(None)), {"timezone": "Europe/Berlin"}),
    "a member that ends early": (weather(DAYS).iloc[:-2], {}),
}


@pytest.mark.parametrize("layout", SOURCES)
def test_each_scenario_is_its_member_read_alone(layout):
    source, options = SOURCES[layout]
    for river, together in read_with_ensemble(source, ReadOptions(**options)).items():
        frames = [read_rivers(source, ReadOptions(member=one, **options))[river].frame for one in MEMBERS]
        assert together.ensemble.size == len(MEMBERS)
        assert {"rain", "temp"} == set(together.ensemble.columns)
        for name, mean in together.frame.items():
            alone = np.column_stack([frame[name].reindex(mean.index) for frame in frames])
            np.testing.assert_allclose(mean, alone.mean(axis=1))
            if name in together.ensemble.columns:
                np.testing.assert_allclose(together.ensemble.columns[name], alone)
                assert together.ensemble.columns[name].index.equals(mean.index)


def test_two_values_for_one_member_are_refused():
    with pytest.raises(TorchHydroError, match=r"row 1: .*another value of 'rain' for 2021-10-20"):
        read_with_ensemble(pd.concat([weather(DAYS), weather(DAYS[:1]).assign(rain=9.0)]), ReadOptions())


def test_files_with_different_members_are_refused():
    with pytest.raises(TorchHydroError, match="needs the same"):
        read_with_ensemble([weather(DAYS, columns=["rain"]), weather(DAYS, MEMBERS[:2], ["temp"])], ReadOptions())
