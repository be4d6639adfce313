"""Derives the config settings of a layer or head from its constructor's arguments.

The built-in constructors are parsed from their source files, so that a mistyped config is refused without the wait for
importing torch. A test checks the result against the real signatures.
"""

import ast
import inspect
import math
import re
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any, get_type_hints

from pydantic import Field, PydanticUserError, TypeAdapter, create_model

from torchhydro import registry, settings
from torchhydro.config.section import ConfigSection
from torchhydro.errors import TorchHydroError

_RESERVED = {"layer": ("type", "components", "keep"), "head": ("type",)}


def settings_of(kind: str, name: str) -> type[ConfigSection]:
    """A schema with one field for each setting of the part called `name`. `kind` is "layer" or "head"."""
    if path := registry.BUILT_IN[kind].get(name):
        return from_source(path)
    return from_signature(registry.custom_class(kind, name), kind)


@cache
def from_signature(part: type, kind: str) -> type[ConfigSection]:
    """The settings schema of a user's class. If its constructor takes `**kwargs`, the parent's settings count too."""
    fields: dict[str, Any] = {}
    owners = [owner for owner in part.__mro__ if "__init__" in vars(owner)]
    for owner in owners:
        constructor = vars(owner)["__init__"]
        parameters = list(inspect.signature(constructor).parameters.values())[1:]
        named = [one for one in parameters if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
        sizes_are_given = kind == "head" and all(one.kind != one.VAR_POSITIONAL for one in parameters[:2])
        for one in named[2:] if sizes_are_given else named:
            required = one.default is one.empty
            if one.name in fields or (required and owner is not owners[0]):
                continue
            if one.name in _RESERVED[kind]:
                raise TorchHydroError(f"A config has its own use for '{one.name}'. Rename it in {part.__name__}.")
            if required or _is_plain(one.default):
                # A parent's default is left to the subclass, which may pass another.
                field = Field(... if required else one.default, json_schema_extra={"inherited": owner is not owners[0]})
                fields[one.name] = (_annotation(constructor, one), field)
        if all(one.kind != one.VAR_KEYWORD for one in parameters):
            break
    return create_model(part.__name__, __base__=ConfigSection, __doc__=part.__doc__, **fields)


def inherited(schema: type[ConfigSection]) -> set[str]:
    """The names of the settings in `schema` that come from a parent class's constructor."""
    return {name for name, field in schema.model_fields.items() if field.json_schema_extra == {"inherited": True}}


def _is_plain(value: Any) -> bool:
    """Whether a YAML file could hold `value`."""
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value))


def _annotation(constructor: Any, parameter: inspect.Parameter) -> Any:
    """The type of a setting: its annotation if pydantic can use that, or else a guess from its default value."""
    written, scope = parameter.annotation, getattr(inspect.unwrap(constructor), "__globals__", {})
    if written is not parameter.empty:
        with suppress(NameError, TypeError, PydanticUserError):
            holder = SimpleNamespace(__annotations__={"value": written})
            annotation = get_type_hints(holder, scope, include_extras=True)["value"]
            TypeAdapter(annotation)
            return annotation | None if parameter.default is None else annotation
    return {bool: bool, str: str, int: int | float, float: float, tuple: tuple}.get(type(parameter.default), Any)


@cache
def from_source(class_path: str) -> type[ConfigSection]:
    """The settings schema of a built-in class, given by its dotted path, read without importing its module."""
    module, _, name = class_path.rpartition(".")
    definition = _child(ast.parse(_source_file(module).read_text(encoding="utf-8")), name)
    if definition is None:
        raise LookupError(f"the registry names {class_path}, which does not exist")
    docstring = ast.get_docstring(definition) or ""
    summary, _, argument_lines = docstring.partition("Args:")
    meanings = dict(re.findall(r"^    (\w+): (.+(?:\n {5,}.+)*)", argument_lines, flags=re.MULTILINE))

    fields: dict[str, Any] = {}
    if constructor := _child(definition, "__init__"):
        arguments = constructor.args
        optional = arguments.args[len(arguments.args) - len(arguments.defaults) :]
        defaults = [*arguments.defaults, *arguments.kw_defaults]
        for argument, default in zip([*optional, *arguments.kwonlyargs], defaults, strict=True):
            if default is not None:
                meaning = " ".join(meanings.get(argument.arg, "").split())
                value = registry.CONFIG_DEFAULTS.get(class_path, {}).get(argument.arg, ast.literal_eval(default))
                field = Field(value, description=meaning)
                fields[argument.arg] = (ast.unparse(argument.annotation), field)
    # Annotations stay text, which pydantic resolves among the names of the settings module.
    return create_model(name, __base__=ConfigSection, __module__=settings.__name__, __doc__=summary.strip(), **fields)


def _child(node: Any, name: str) -> Any:
    """The class or function called `name` directly inside the syntax tree `node`, or None."""
    return next((child for child in node.body if getattr(child, "name", None) == name), None)


def _source_file(module: str) -> Path:
    # find_spec on a dotted name would import the parent packages.
    package, *inner = module.split(".")
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise LookupError(f"the registry names the module {module}, which does not exist")
    origin = Path(spec.origin)
    return origin.parent.joinpath(*inner).with_suffix(".py") if inner else origin
