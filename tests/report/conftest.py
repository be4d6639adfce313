import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest

from torchhydro.cli import main


class Page(HTMLParser):
    """A report as a reader's browser would parse it."""

    def __init__(self, path):
        super().__init__()
        self.tags, self._texts, self._scripts, self._inside = [], [], [], None
        self.feed(path.read_text(encoding="utf-8"))
        self.text = re.sub(r"\s+", " ", " ".join(self._texts))
        self.data = json.loads(self._scripts[0])
        self.names = {chart["name"] for chart in self.data["charts"]}

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self._inside = tag

    def handle_data(self, data):
        if self._inside != "style":
            (self._scripts if self._inside == "script" else self._texts).append(data)

    def chart(self, name, **view):
        return next(c for c in self.data["charts"] if c["name"] == name and view.items() <= c["view"].items())

    def marks(self, name, **view):
        """Each with its arrays filled in."""
        arrays = self.data["arrays"]
        return [
            mark | {key: np.array(arrays[mark[key]], float) for key in ("x", "y", "top") if mark[key] is not None}
            for panel in self.chart(name, **view)["panels"]
            for mark in panel["marks"]
        ]

    def mark(self, name, label, **view):
        return next(mark for mark in self.marks(name, **view) if mark["label"].startswith(label))


@pytest.fixture(scope="session")
def page():
    return lambda folder: Page(folder / "report.html")


@pytest.fixture(scope="session")
def awkward():
    """Names that would break markup, a script or a plot if they were anything but text."""
    return {"column": "flow </script><img src=x> $\\frac$ & co", "rivers": ["01634000", "=$a_$ <b>", "NA"]}


@pytest.fixture(scope="session")
def results(tmp_path_factory, river, awkward):
    """One result of each kind, made on first use. The data files are deleted at once."""
    root = tmp_path_factory.mktemp("results")
    commands = {
        "run": ["train", "horizon=3"],
        "rivers": ["train", "horizon=2", f"data.target={awkward['column']}"],
        "comparison": ["compare", "horizon=2", "compare.models=[linear,ar,climatology]"],
        "audit": ["audit", "model.layers=[dwt]"],
        "backtest": ["backtest", "backtest.folds=3"],
        "sweep": [
            "tune",
            "tune.trials=6",
            "tune.finalists=1",
            "tune.space={data.lags: {low: 1, high: 9}, model.moves: [1, 3]}",
        ],
    }

    def result(kind):
        if not (root / kind).exists():
            data = root / "data"
            data.mkdir(exist_ok=True)
            if kind == "rivers":
                for seed, name in enumerate(awkward["rivers"]):
                    river(seed=seed).rename(columns={"flow": awkward["column"]}).to_csv(data / f"{name}.csv")
            else:
                record = river(600).rename(columns={"flow": "flow (m3/s)"})
                record.drop(record.index[500:520]).to_csv(data / "creek.csv")
            command, *settings = commands[kind]
            source = data if kind == "rivers" else data / "creek.csv"
            assert main([command, f"data.path={source}", "model.head=linear", f"out={root / kind}", *settings]) == 0
            for file in data.iterdir():
                file.unlink()
        return root / kind

    return result
