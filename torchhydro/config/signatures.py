"""The settings of a layer or head, read from its constructor.

The source is parsed rather than imported, so that a mistyped config is answered without waiting for torch.
"""

import ast
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pydantic import Field, create_model

from torchhydro import settings
from torchhydro.config.section import ConfigSection


@cache
def settings_model(class_path: str) -> type[ConfigSection]:
    """A schema with a field for each constructor argument that has a default."""
    module, _, name = class_path.rpartition(".")
    definition = _child(ast.parse(_source_file(module).read_text(encoding="utf-8")), name)
    if definition is None:
        raise LookupError(f"the catalog names {class_path}, which does not exist")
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
                field = Field(ast.literal_eval(default), description=meaning)
                fields[argument.arg] = (ast.unparse(argument.annotation), field)
    # Annotations stay text, which pydantic resolves among the names of the settings module.
    return create_model(name, __base__=ConfigSection, __module__=settings.__name__, __doc__=summary.strip(), **fields)


def _child(node: Any, name: str) -> Any:
    return next((child for child in node.body if getattr(child, "name", None) == name), None)


def _source_file(module: str) -> Path:
    # find_spec on a dotted name would import the parent packages.
    package, *inner = module.split(".")
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise LookupError(f"the catalog names the module {module}, which does not exist")
    origin = Path(spec.origin)
    return origin.parent.joinpath(*inner).with_suffix(".py") if inner else origin
