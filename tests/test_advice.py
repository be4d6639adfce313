"""Advice must work: the commands and keys that messages suggest exist, run, and give the right result."""

import ast
import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchhydro
from torchhydro import read_record
from torchhydro.cli.arguments import make_parser
from torchhydro.config import Config, load_config
from torchhydro.config.loading import parse_overrides
from torchhydro.config.section import ConfigSection
from torchhydro.errors import TorchHydroError

PACKAGE = Path(torchhydro.__file__).parent
COMMANDS = make_parser()._subparsers._group_actions[0].choices
SECTIONS = "|".join(name for name, value in Config() if isinstance(value, ConfigSection))
# In a message's text, a value that is filled in when it is raised.
BLANK = "\x00"


def texts_in(node):
    """Every string under a node of the source, but for docstrings."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else BLANK for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


@pytest.fixture(scope="module")
def messages():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    return "\n".join(text for tree in trees for text in texts_in(tree) if " " in text)


def test_every_key_that_a_message_names_exists(messages):
    keys = set(re.findall(rf"(?<![\w./-])({SECTIONS})\.([a-z_]+)\b(?![(\x00])", messages))
    assert len(keys) > 50
    unknown = [f"{section}.{key}" for section, key in keys if key not in type(getattr(Config(), section)).model_fields]
    assert [key for key in unknown if not key.endswith((".csv", ".json", ".safetensors", ".yaml"))] == []


def test_every_value_that_a_message_spells_out_is_valid(messages):
    found = re.findall(rf"(?<![\w./-])(?:{SECTIONS})\.[a-z_.]+=(?:\[[^\]\x00]*\]|[\w/.-]*\w)(?![\w\x00])", messages)
    assert len(set(found)) > 30
    refused = {}
    for setting in set(found) - {word for word in found if re.search(r"=\[?[A-Z][A-Z,]{2,}\]?$|=N$", word)}:
        try:
            load_config(None, [setting])
        except TorchHydroError as error:
            refused[setting] = str(error)
    assert refused == {}


def test_every_command_and_flag_that_a_message_names_exists(messages):
    named = set(re.findall(r"(?:`|: |^)torchhydro ([a-z]+)", messages, re.MULTILINE))
    assert {"train", "inspect"} <= named <= set(COMMANDS)
    flags = {flag for command in COMMANDS.values() for flag in command._option_string_actions}
    prose = "\n".join(
        line for line in messages.splitlines() if not re.search(r"[{};]|tensorboard|dask|pip |srun", line)
    )
    assert {"--max-age"} <= set(re.findall(r"(?<![\w(-])--[a-z][a-z-]+", prose)) <= flags


def settings_in(message):
    """The `data.key=value` words of a message, as a shell would hand them over."""
    found = re.findall(r"""data\.\w+=(?:"[^"]*"|\[[^\]]*\]|[^\s,;]*[^\s,;.])""", message)
    return [word for setting in found for word in shlex.split(setting)]


def rows(pattern, times):
    return "".join(pattern.format(t=time, n=number) + "\n" for number, time in enumerate(times, 1))


DAYS = pd.date_range("2021-01-13", periods=3)
NIGHT = pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="Europe/Berlin")
# A file that stops the reading, which of the message's settings to take, and the values that they must give.
DOUBTS = {
    "order": ("date,q\n01/02/2021,1\n02/02/2021,2\n", [0], [1, 2]),
    "duplicates": ("date,q\n" + rows("{t:%F},{n}", DAYS) + "2021-01-15,9\n", [0], [1, 2, 3]),
    "clocks": ("time,q\n" + rows("{t:%F %H:%M},{n}", NIGHT), [1], list(range(1, 9))),
    "stray row": ("time,q\n" + rows("{t:%F %H:%M},{n}", NIGHT[:4]) + "2021-10-31 00:25,7\n", [0], [1, 2, 3, 4]),
    "decimal": ("date;q\n" + rows("{t:%F};{n},000", DAYS), [1], [1, 2, 3]),
    "word": ("date,q\n" + rows("{t:%F},{n}", DAYS) + "2021-01-16,< 0.1 (est)\n", [0], [1, 2, 3]),
    "two dates": ("day read,day sent,q\n" + rows("{t:%F},2022-{t:%m-%d},{n}", DAYS), [0], [1, 2, 3]),
    "member": ("date,member,q\n" + rows("{t:%F},run a,{n}\n{t:%F},run b,0", DAYS), [0], [1, 2, 3]),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_the_key_that_settles_a_doubt_gives_the_right_values(tmp_path, doubt):
    text, taken, expected = DOUBTS[doubt]
    (path := tmp_path / "river.csv").write_text(text)
    with pytest.raises(TorchHydroError) as stop:
        read_record(path)
    settings = parse_overrides([settings_in(str(stop.value))[at] for at in taken])
    record = read_record(path, **{key.removeprefix("data."): value for key, value in settings.items()})
    assert record["q"].dropna().tolist() == expected


@pytest.fixture(scope="module")
def fulda():
    return torchhydro.example_record("fulda").iloc[:400].set_axis(["flow", "rain", "temp"], axis=1)


def forecast_of(outcome):
    assert outcome.code == 0, outcome.err
    return pd.read_csv(io.StringIO(outcome.out))["predicted"]


AWKWARD_COLUMNS = {
    "two flows": lambda record: record.rename(columns={"flow": "flow (Mill's, m³/s)"}).assign(**{"flow (mm/d)": 1.0}),
    "two rains": lambda record: record.rename(columns={"rain": "rain [Hill], mm"}).assign(pluie=record["rain"] / 2),
    "unknown rain": lambda record: record.rename(columns={"rain": "Hill 2"}),
}


@pytest.mark.parametrize("case", AWKWARD_COLUMNS)
def test_the_column_that_forecast_suggests_gives_the_plain_files_forecast(cli, fulda, case):
    fulda.to_csv("plain.csv")
    AWKWARD_COLUMNS[case](fulda).to_csv("river.csv")
    advice = next(line for line in cli("forecast", "river.csv").err.splitlines() if not line.startswith("note"))
    advised = cli("forecast", "river.csv", settings_in(advice)[0])
    np.testing.assert_allclose(forecast_of(advised), forecast_of(cli("forecast", "plain.csv")))


@pytest.mark.parametrize(
    "words",
    [
        ["forecast", "data.example=johns_creek", "data.resample=monthly", "pretrained=rivers-1"],
        ["forecast", "my river.csv", "rain, 2.csv", "horizon=12", "pretrained=rivers-1", "data.missing=[-1]"],
        ["forecast", "rain, 2.csv"],
        ["inspect", "my river.csv", "rain, 2.csv", "data.date_order=ymd"],
    ],
    ids=" ".join,
)
@pytest.mark.slow
def test_a_suggested_train_command_runs(cli, fulda, words):
    fulda[["flow"]].add_suffix(" (m3/s)").to_csv("my river.csv")
    fulda[["rain"]].to_csv("rain, 2.csv")
    outcome = cli(*words)
    command = shlex.split(re.search(r"torchhydro (train data.*)", outcome.out + outcome.err)[1])
    trained = cli(*command, "model.head=persistence", "out=run")
    assert trained.code == 0, trained.err
    config, asked = load_config("run/config.yaml"), parse_overrides(word for word in words if "=" in word)
    assert (config.horizon, config.data.resample) == (asked.get("horizon", config.horizon), asked.get("data.resample"))
