import json
from copy import deepcopy

import pytest

from torchhydro import Forecaster, TorchHydroError


@pytest.fixture
def run(river, tmp_path):
    rivers = {"upper": river(300), "lower": river(300, seed=1)}
    Forecaster(None, {"model.head": "linear", "data.target": "flow"}).fit(rivers).save(tmp_path / "run")
    return tmp_path / "run"


def leaves(tree, path=()):
    if isinstance(tree, dict | list) and tree:
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(branch, (*path, key))
    else:
        yield path


def altered(description, path):
    description = branch = deepcopy(description)
    for key in path[:-1]:
        branch = branch[key]
    old = branch[path[-1]]
    branch[path[-1]] = (
        old + 1 if type(old) in (int, float) else {"change": "level", "log": "sqrt"}.get(str(old), not old)
    )
    return description


def test_any_change_to_what_decides_a_forecast_is_refused(run):
    whole = json.loads((run / "model.json").read_text())
    changes = [altered(whole, path) for path in leaves(whole) if path[0] not in ("format", "versions")]
    changes += [
        whole | {"rivers": dict(reversed(whole["rivers"].items()))},
        whole | {"format": 1},
        {key: value for key, value in whole.items() if key != "checksum"},
    ]
    assert len(changes) > 80
    for description in changes:
        (run / "model.json").write_text(json.dumps(description))
        with pytest.raises(TorchHydroError, match=r"damaged: model\.json"):
            Forecaster.load(run)


def test_other_spacing_and_line_ends_are_no_damage(run, river):
    before = Forecaster.load(run).predict(river(), series="lower")
    text = json.dumps(json.loads((run / "model.json").read_text()), indent=4)
    (run / "model.json").write_text(text, newline="\r\n")
    assert Forecaster.load(run).predict(river(), series="lower").equals(before)
