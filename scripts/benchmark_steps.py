"""Accuracy on records at any time step, of flow or stage, with or without upstream gauges. Prints Markdown.

TASKS is a CSV file with a row per record, and these columns:

record      the name of a Parquet or CSV file beside it, which has a `date` column and a row for every step
group       records of a group are averaged, and share the peers' settings
target      `flow` or `stage`
inputs      other columns, separated by spaces: `precip`, `temp`, and any other name for a gauge
horizon     in steps
validation  the first time of the validation period
test        the first time of the test period

Each score is a mean over leads 1, 2, 3, 6, 12 and 24, as far as the horizon. Chronos-2 and TimesFM forecast a sample
of the origins, so they get a table of their own, in which torchhydro is scored on that same sample.
"""

import argparse
import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import foundation_models
import pandas as pd
import scoring
import torch
from foundation_models import Peer
from scoring import OURS, Task, mean_and_margin, on_same_rows, our_forecasts, print_table, scores_by_lead

LEADS = (1, 2, 3, 6, 12, 24)
SCORES = ["skill", "interval score", "coverage", "top 2%"]


def read_tasks(path: Path) -> list[Task]:
    tasks = []
    for row in pd.read_csv(path, dtype=str, keep_default_na=False).itertuples():
        file = path.parent / f"{row.record}.parquet"
        record = pd.read_parquet(file) if file.exists() else pd.read_csv(file.with_suffix(".csv"), parse_dates=["date"])
        record = record.set_index("date")[[row.target, *row.inputs.split()]].astype(float)
        leads = tuple(lead for lead in LEADS if lead <= int(row.horizon))
        tasks.append(Task(row.record, row.group, record, leads, pd.Timestamp(row.validation), pd.Timestamp(row.test)))
    return tasks


def score(task: Task, tables: dict[str, pd.DataFrame], weights: pd.Series | None = None) -> list[dict[str, object]]:
    names = {"group": task.group, "record": task.name}
    return [
        names | {"model": model} | scores_by_lead(task, table, weights).mean().to_dict()
        for model, table in on_same_rows(tables).items()
    ]


def print_every_origin(scores: pd.DataFrame) -> None:
    print_table(scores.columns, scores.itertuples(index=False))
    print_table(
        ["group", "model", "records", *SCORES, "worst skill"],
        (
            [*names, len(rows), *rows[SCORES].mean(), rows["skill"].min()]
            for names, rows in scores.groupby(["group", "model"], sort=False)
        ),
    )


def print_sampled(scores: pd.DataFrame, settings: dict[tuple[str, str], object]) -> None:
    """Means of each group, and each model's difference in skill from the first, record by record."""
    first, table = scores["model"].iloc[0], []
    baseline = scores[scores["model"] == first].set_index("record")["skill"]
    for names, rows in scores.groupby(["group", "model"], sort=False):
        gain = (rows.set_index("record")["skill"] - baseline).dropna()
        beside = ["", ""] if names[1] == first else [mean_and_margin(gain), f"{(gain > 0).sum()} of {len(gain)}"]
        table.append([*names, *rows[SCORES[:3]].mean(), *beside, settings.get(names, "")])
    print_table(["sampled origins", "model", *SCORES[:3], f"skill less {first}'s", "records better", "setting"], table)


def main(options: argparse.Namespace) -> None:
    tasks = read_tasks(options.tasks)
    if unknown := set(options.only) - {name for task in tasks for name in (task.name, task.group)}:
        sys.exit(f"{options.tasks} has no record or group called '{unknown.pop()}'.")
    tasks = [task for task in tasks if not options.only or {task.name, task.group} & set(options.only)]
    if options.weather_ahead:
        tasks = [ahead for task in tasks if (ahead := replace(task, weather_ahead=True)).known_ahead]
    if options.before_test:
        tasks = [task.earlier() for task in tasks]
    peers = {label: Peer(name, options) for name, label in foundation_models.NAMES.items() if name in options.models}
    every_origin, sampled, settings = [], [], {}
    for task in tasks:
        tables = our_forecasts(task, options)
        every_origin += score(task, tables)
        for label, peer in peers.items():
            if (task.group, label) not in settings:
                settings[task.group, label] = peer.choose([other for other in tasks if other.group == task.group])
            tables[label] = peer.hindcast(task, settings[task.group, label])
        sampled += score(task, tables, task.sample(options.origins)) if peers else []
    if every_origin:
        print_every_origin(pd.DataFrame(every_origin))
    if sampled:
        print_sampled(pd.DataFrame(sampled), dict(settings))
    if not every_origin + sampled:
        sys.exit("No record was scored.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", type=Path, metavar="TASKS")
    parser.add_argument("--models", nargs="*", choices=[*OURS, *foundation_models.NAMES], default=["forecast", "train"])
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these records or groups")
    parser.add_argument(
        "--before-test", action="store_true", help="cut off the test periods and score validation, to choose settings"
    )
    parser.add_argument("--weather-ahead", action="store_true", help="the records with weather, known to the horizon")
    scoring.add_options(parser)
    foundation_models.add_options(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("torchhydro").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        options.cache = options.cache or Path(scratch)
        main(options)
