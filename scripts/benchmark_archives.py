"""Scores on three archives of real forecasts: of the weather (HOOPLA), and of the river (Folsom and Merced).

python scripts/benchmark_archives.py FOLDER [--only hoopla folsom merced] [--before-test] [--set KEY=VALUE ...]

FOLDER holds hoopla.parquet, hoopla_weather.parquet, folsom.parquet, folsom_hefs.parquet, merced_nwm.parquet, and
../steps/merced.parquet. All of a table's forecasts are scored by `verify`, on the same rows.
"""

import argparse
import logging
from pathlib import Path

import pandas as pd

import torchhydro as th

# The start of each test period, and that of the stretch before it on which settings may be chosen.
PERIODS = {
    "hoopla": ("2016-01-01", "2015-01-01"),
    "folsom": ("2020-07-01", "2017-07-01"),
    "merced": ("2022-08-01", "2022-04-01"),
}
LEADS = {"hoopla": [1, 2, 3, 4, 5, 6, 7], "folsom": [1, 3, 7], "merced": [1, 6, 18]}
QUANTILES = sorted({0.05, 0.95, *((2 * at + 1) / 40 for at in range(20))})


def hindcast(record: pd.DataFrame, start: str, settings: list[str], trained: bool) -> pd.DataFrame:
    """Every forecast from `start` on, by a model that has learnt nothing from then on."""
    if trained:
        model = th.Forecaster(overrides=[*settings, f"split.test={start}", "training.progress=false"]).fit(record)
    else:
        model = th.Forecaster.pretrained(overrides=settings)
    return model.hindcast(record, start=start, quantiles=QUANTILES)


def hoopla(folder: Path, record: pd.DataFrame, start: str, settings: list[str]) -> dict[str, pd.DataFrame | Path]:
    ways = {
        "past weather": ["data.inputs=[precip,temp]", "data.known_ahead=false"],
        "issued weather": [f"data.forecasts={folder / 'hoopla_weather.parquet'}"],
        "measured weather": ["data.inputs=[precip,temp]", "data.known_ahead=true"],
    }
    return {
        f"{command}, {name}": hindcast(record, start, [*own, "horizon=7", *settings], command == "train")
        for command in ("forecast", "train")
        for name, own in ways.items()
    }


def with_outside(
    archive: Path, record: pd.DataFrame, start: str, settings: list[str]
) -> dict[str, pd.DataFrame | Path]:
    return {
        "as issued": archive,
        "ours alone": hindcast(record, start, settings, True),
        "corrected": hindcast(record, start, [f"data.forecasts={archive}", *settings], True),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(PERIODS), default=list(PERIODS))
    parser.add_argument("--before-test", action="store_true", help="cut the test periods off, to choose settings")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", dest="settings")
    options = parser.parse_args()
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    for name in options.only:
        path = options.folder / ("../steps" if name == "merced" else "") / f"{name}.parquet"
        record, (start, earlier) = th.read_record(path), PERIODS[name]
        if options.before_test:
            record, start = record[record.index < start], earlier
        if name == "hoopla":
            sources = hoopla(options.folder, record, start, options.settings)
        else:
            archive = options.folder / {"folsom": "folsom_hefs.parquet", "merced": "merced_nwm.parquet"}[name]
            sources = with_outside(archive, record, start, [f"horizon={LEADS[name][-1]}", *options.settings])
        table = th.verify(sources, record, target="flow").table
        table = table[table["lead"].isin(LEADS[name])]
        print(f"\n{name}, from {start}: {table['n'].min()} to {table['n'].max()} rows at each lead")
        for score in ("skill", "coverage", "crps"):
            print(table.pivot_table(score, "source", "lead", sort=False).round(3).rename_axis(score).to_string())


if __name__ == "__main__":
    main()
