import gc
import os
import socket
from dataclasses import dataclass

# Test workers share two cores; threads within each would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pytest

from torchhydro.cli import main


def pytest_collection_finish():
    """The collector would otherwise walk the libraries' million objects again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def no_real_services(tmp_path_factory):
    """A gauge that any test names, in any process, is sought at a closed port on loopback."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        os.environ["TORCHHYDRO_SERVICES_URL"] = f"http://127.0.0.1:{closed.getsockname()[1]}"
    os.environ["TORCHHYDRO_CACHE"] = str(tmp_path_factory.mktemp("cache"))


def make_river(days=500, seed=0, freq="D", start="2000-01-01"):
    """A linear reservoir that answers yesterday's rain."""
    random = np.random.default_rng(seed)
    rain = random.exponential(8, days) * (random.random(days) < 0.3)
    flow = np.full(days, 10.0)
    for day in range(1, days):
        flow[day] = 1 + 0.75 * flow[day - 1] + rain[day - 1] * random.uniform(0.8, 1.2)
    times = pd.date_range(start, periods=days, freq=freq, name="date")
    return pd.DataFrame({"flow": flow, "rain": rain}, index=times).round(4)


@pytest.fixture(scope="session")
def river():
    return make_river


@pytest.fixture(autouse=True)
def blank_tensorboard_pictures(request, monkeypatch):
    """Drawing takes longer than most tests' training, so only those marked `pictures` do it."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr(
            "torchhydro.report.tensorboard._pixels", lambda chart, warning: np.zeros((1, 1, 3), "uint8")
        )


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, inside tmp_path."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run
