"""Print docs/reference/config.md from the schema: python scripts/config_reference.py > docs/reference/config.md"""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeGuard

from pydantic import BaseModel

from torchhydro import registry
from torchhydro.config import Config
from torchhydro.config.parts import LayerConfig
from torchhydro.config.schema import InputConfig
from torchhydro.config.section import ConfigSection
from torchhydro.config.signatures import from_source

INTRODUCTION = """\
# Config reference

<!-- Written by scripts/config_reference.py. -->

Settings can be given in a YAML file, as `key=value` words on the command line, or both, in which case the command line
wins. Where the table shows no default, the value is chosen to suit the record and the head, and `config.yaml` in the
run folder records the choice. [How it works](../explanation/how-it-works.md) defines origin, lead, layer and head.

```yaml
data: {path: river.csv, target: flow, inputs: [precip, {name: upstream, lags: 2, known_ahead: true}]}
split: {validation: 2005-10-01, test: 2008-10-01}
horizon: 3
model:
  layers: [{type: modwt, wavelet: haar, levels: 6}]
  head: {type: mlp}
out: runs/river
```

- Name an entry of a list by its position, counted from 0: `model.layers.0.wavelet=d4`.
- For a layer or head with its default settings, give just the name: `model.head=lstm`, `model.layers=[vmd]`.
- Changing the `type` of a layer or head discards the settings that were given for the old type.
- A relative `data.path` is looked for in the current folder, then beside the config file.
- A config file may be up to 1 MB long and hold up to 100,000 values.
"""
_WORDS = {"integer": "whole number", "string": "text", "boolean": "true, false", "object": "mapping"}


def values(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return ", ".join(dict.fromkeys(values(option) for option in schema["anyOf"] if option.get("type") != "null"))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{choice}`" for choice in schema.get("enum", [schema.get("const")]))
    kind = schema.get("type", "mapping")
    return "list" if kind == "array" else _WORDS.get(kind, kind)


def is_section(annotation: Any) -> TypeGuard[type[BaseModel]]:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel) and "type" not in annotation.model_fields


def field_docstrings(section: type[BaseModel]) -> dict[str, str]:
    """The text under each field of a section that is written out, with the fields that it inherits."""
    found = {}
    for owner in reversed(section.__mro__):
        if issubclass(owner, ConfigSection) and getattr(inspect.getmodule(owner), owner.__name__, None) is owner:
            [definition] = ast.parse(inspect.getsource(owner)).body
            for statements in pairwise(definition.body):  # type: ignore[attr-defined]
                match statements:
                    case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                        found[name] = text
    return found


def table(section: type[BaseModel], prefix: str = "") -> Iterator[str]:
    properties = section.model_json_schema()["properties"]
    if not properties:
        return
    yield "| key | values | default | meaning |\n|---|---|---|---|"
    docstrings = field_docstrings(section)
    own_first = sorted(section.model_fields.items(), key=lambda item: item[0] not in section.__annotations__)
    for name, field in own_first:
        if not is_section(field.annotation):
            default = properties[name].get("default")
            shown = "" if default in (None, [], {}) else "`" + json.dumps(default).replace('"', "") + "`"
            meaning = " ".join((field.description or docstrings.get(name, "")).split()).replace("|", "\\|")
            yield f"| `{prefix}{name}` | {values(properties[name])} | {shown} | {meaning} |"
    yield ""


def reference() -> Iterator[str]:
    yield from [INTRODUCTION, "## Top level\n", *table(Config)]
    for name, field in Config.model_fields.items():
        if is_section(field.annotation):
            yield from [f"## {name}\n", *table(field.annotation, f"{name}.")]
        if name == "data":
            yield from ["An entry of `data.inputs`:\n", *table(InputConfig)]
    yield from ["## Layers\n", "Every entry of `model.layers` takes these keys, then its own.\n", *table(LayerConfig)]
    yield from parts(registry.LAYERS)
    yield "## Heads and reference models\n"
    yield from parts(registry.HEADS)


def parts(paths: dict[str, str]) -> Iterator[str]:
    for name, path in paths.items():
        settings = from_source(path)
        summary = " ".join((settings.__doc__ or "").split("\n\n")[0].split())
        yield from [f"### {name}\n", f"{summary}\n", *table(settings)]


if __name__ == "__main__":
    print("\n".join(reference()).rstrip())
