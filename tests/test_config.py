import subprocess
import sys

import pytest

from torchhydro import TorchHydroError, registry
from torchhydro.config import load_config
from torchhydro.config.signatures import from_signature, from_source
from torchhydro.config.text import parse_yaml, to_yaml


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.targt=flow"], "Unknown config key 'data.targt'. Did you mean 'data.target'"),
        (["epochs=3"], "Did you mean 'training.epochs'"),
        (["model.head.hiden=3"], "Did you mean 'model.head.hidden'"),
        (["model.head.type=lsmt"], "Did you mean 'lstm'"),
        (["model.layers.0.wavelet=db99"], r"model.layers.0.wavelet = db99: 'db99' is not a known wavelet"),
        (["model.layers.3.levels=2"], "list of 1"),
        (["model.layers=[{levels: 2}]"], "needs a type"),
        (["horizon=0"], "horizon = 0: it should be greater than or equal to 1"),
        (["data.lags=many"], "valid integer, or 'acf', 'pacf' or 'mi'"),
        (["split.test=1.5"], "share of the record"),
        (["split.test=2008-13-01"], "first date"),
        (["quantiles=[5, 95]"], "quantiles.0 = 5"),
        (["training.learning_rate=nan"], "finite"),
        (["data.inputs=[a"], "not valid YAML"),
        (["data=3"], "group of keys"),
        (["horizon"], "key=value"),
    ],
)
def test_a_mistake_is_named_with_its_mend(words, message):
    with pytest.raises(TorchHydroError, match=message):
        load_config(None, words)


def test_changing_a_type_drops_the_old_settings_in_any_order():
    base = {"model": {"head": {"type": "mlp", "hidden": 5}}}
    for words in (["model.head.type=svr", "model.head.C=3"], ["model.head.C=3", "model.head.type=svr"]):
        head = load_config(base, words).model.head
        assert (head.type, head.settings["C"], "hidden" in head.settings) == ("svr", 3, False)
    assert load_config(base, ["model.head.type=mlp"]).model.head.settings["hidden"] == 5


@pytest.mark.parametrize(
    "name", ["01634000", "51605_00060_00003", "11530000", "no", "12:30", "Q [m3/s]", "1e3", "1.50"]
)
def test_column_names_stay_as_typed(name, tmp_path):
    config = load_config(None, [f"data.target={name}"])
    assert config.data.target == name
    (tmp_path / "config.yaml").write_text(to_yaml(config.model_dump(mode="json")))
    assert load_config(tmp_path / "config.yaml").model_dump() == config.model_dump()


def test_yaml_takes_dates_exponents_and_a_path_beside_the_file(tmp_path):
    (tmp_path / "river.csv").touch()
    text = "data: {path: river.csv, inputs: [00060]}\nsplit: {test: 2008-10-01}\ntraining: {learning_rate: 1e-3}"
    (tmp_path / "config.yaml").write_text(text)
    config = load_config(tmp_path / "config.yaml")
    assert (config.split.test, config.training.learning_rate) == ("2008-10-01", 0.001)
    assert (config.data.path, config.data.inputs[0].name) == (str(tmp_path / "river.csv"), "00060")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizon: 1\nhorizon: 2", "line 2: give each key once"),
        ("a: &a [*a]", "limit for a config"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("[" * 5000, "YAML"),
    ],
)
def test_yaml_that_is_not_a_plain_config_is_refused(text, message):
    with pytest.raises(TorchHydroError, match=message):
        parse_yaml(text, "config.yaml")


def test_an_oversized_config_is_refused(tmp_path):
    (tmp_path / "big.yaml").write_text("# " + "x" * 1_000_001)
    with pytest.raises(TorchHydroError, match="over 1 MB"):
        load_config(tmp_path / "big.yaml")


@pytest.mark.parametrize("path", [*registry.LAYERS.values(), *registry.HEADS.values()])
def test_the_schema_read_from_source_is_the_real_signature(path):
    fields = from_source(path).model_fields
    real = from_signature(registry.load(path), "layer" if path in registry.LAYERS.values() else "head").model_fields
    assert list(fields) == list(real)
    for name, field in fields.items():
        default = registry.CONFIG_DEFAULTS.get(path, {}).get(name, real[name].default)
        assert (field.default, field.metadata) == (default, real[name].metadata)
    assert all(field.description for field in fields.values())


def test_help_and_config_errors_do_not_import_torch():
    script = """
import contextlib, sys
from torchhydro.cli import main
assert main(["train", "model.layers=[vmd]", "model.head.hiden=3"]) == 1
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"torch", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
