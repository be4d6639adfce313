"""Builds a validated config from a YAML file, a bundled config's name or a mapping, with overrides."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torchhydro.config.basin import BasinConfig, describes_basin
from torchhydro.config.overrides import apply_overrides
from torchhydro.config.schema import Config
from torchhydro.config.text import MAX_CONFIG_BYTES, parse_value, parse_yaml
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.utils.shell import setting

ConfigSource = Config | Mapping[str, Any] | str | Path | None
Overrides = Mapping[str, Any] | Iterable[str]


def load_config(source: ConfigSource = None, overrides: Overrides = ()) -> Config:
    """Read and validate a config.

    Args:
        source: A YAML file, the name of a bundled config, a mapping (whose keys may be dotted), a `Config`, or None for
            the defaults.
        overrides: Settings that win over `source`, as `key=value` texts or as a mapping of dotted keys.
    """
    changes = dict(overrides) if isinstance(overrides, Mapping) else parse_overrides(overrides)
    if isinstance(source, Config):
        return source.updated(changes)
    if not isinstance(source, Mapping | str | Path | None) or any(map(_is_table, getattr(source, "values", list)())):
        raise TorchHydroError("The first argument is a config: a file, a name or a mapping. Give a record as data=...")
    tree = _read(Path(source)) if isinstance(source, str | Path) else source or {}
    dotted = apply_overrides({}, {str(key): value for key, value in tree.items()})
    return Config.from_mapping(apply_overrides(dotted, changes))


def _is_table(value: Any) -> bool:
    return hasattr(value, "columns")


def parse_overrides(words: Iterable[str]) -> dict[str, Any]:
    """Turn `key=value` words from the command line into a mapping of dotted keys to parsed values."""
    overrides = {}
    for word in [words] if isinstance(words, str) else words:
        key, equals, text = word.partition("=")
        if not equals or not key or key.count(".") > 16 or "://" in key:
            raise TorchHydroError(f"'{word}' is not a setting. Write key=value, quoted if the value has spaces.")
        overrides[key.strip()] = parse_value(text, f"The value of {key}")
    return overrides


def bundled_configs() -> dict[str, Path]:
    """The YAML files that come with the package, by name."""
    package = Path(__file__).parents[1]
    # A wheel carries the folder inside the package; a clone keeps it at the top.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def _read(path: Path) -> dict[str, Any]:
    """Parse the config file at `path`, or else the bundled config of that name."""
    if not path.is_file():
        bundled = bundled_configs()
        if path.stem not in bundled or path.parent not in (Path(), Path("configs")):
            names = f" Or name a bundled config. {did_you_mean(path.stem, bundled)}" if bundled else ""
            raise TorchHydroError(f"There is no config file {path}. Check the path.{names}")
        path = bundled[path.stem]
    not_a_config = f"If it is a gauge record, write {setting('data.path', str(path))}"
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise TorchHydroError(f"{path} is over 1 MB, the limit for a config. {not_a_config}")
    if path.suffix.lower() in {".csv", ".tsv", ".rdb", ".xlsx", ".parquet", ".nc"}:
        raise TorchHydroError(f"{path} is not a YAML config. {not_a_config}")
    tree = parse_yaml(path.read_bytes(), str(path)) or {}
    if not isinstance(tree, dict):
        raise TorchHydroError(f"{path} does not hold 'key: value' lines, so it is not a config. {not_a_config}")
    if describes_basin(tree):
        # The file is then the record as well, and its other keys are settings for every gauge.
        return {key: value for key, value in tree.items() if key not in BasinConfig.model_fields} | {
            "data.path": str(path)
        }
    data = tree.get("data")
    for key in ("path", "forecasts"):
        named = data.get(key) if isinstance(data, dict) else None
        if isinstance(named, str) and not Path(named).exists() and (path.parent / named).exists():
            tree["data"][key] = str(path.parent / named)
    return tree
