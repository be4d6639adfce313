"""Reads and writes YAML, with stricter rules for numbers.

Standard YAML 1.1 reads the gauge number 01634000 as octal, the column name 51605_00060 as an integer, and 1e-3 as text.
Here ordinary numbers, true, false and null have their usual types, and everything else is text.
"""

import re
from typing import Any

import yaml

from torchhydro.errors import TorchHydroError

MAX_CONFIG_BYTES = 1_000_000
_MAX_VALUES = 100_000
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9]\d{0,17})",
    "float": r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}

    def scan_flow_scalar(self, style: str) -> yaml.ScalarToken:
        """Keep the backslashes of a Windows path in double quotes, where YAML would see a new line in `\\new`."""
        length = 1
        while self.peek(length) not in '"\r\n\0':
            length += 1
        text = self.prefix(length)[1:]
        if style != '"' or self.peek(length) != '"' or not _is_windows_path(text):
            return super().scan_flow_scalar(style)
        start = self.get_mark()
        self.forward(length + 1)
        return yaml.ScalarToken(text, False, start, self.get_mark(), style)


def _is_windows_path(text: str) -> bool:
    """Whether text is a path with single backslashes. One whose backslashes are all doubled is proper YAML."""
    starts_like_one = re.match(r"[A-Za-z]:[\\/]|[.~]\.?\\|\\\\", text)
    # JSON and YAML writers spell letters outside ASCII as \u00f4 or \xF4.
    unescaped = re.sub(r"\\(\\|u[\da-fA-F]{4}|x[\dA-F]{2})", "", text)
    return "\\" in unescaped and bool(starts_like_one or re.fullmatch(r"[^\\]+(\\[^\\]+)+\\?", text))


class _Dumper(yaml.SafeDumper):
    pass


for _name, _pattern in _SCALARS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(f"tag:yaml.org,2002:{_name}", re.compile(f"^(?:{_pattern})$"), None)


def parse_yaml(text: str | bytes, source: str) -> Any:
    """Parse a YAML document. `source` says where it came from, for error messages."""
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_nodes(root, source)
        return loader.construct_document(root)
    except TorchHydroError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise TorchHydroError(f"{source}{line} is not valid YAML: {error.problem}. Check its brackets.") from None
    except (yaml.YAMLError, RecursionError, ValueError):
        raise TorchHydroError(f"{source} is not a YAML config. Save it as plain UTF-8 text.") from None


def _check_nodes(root: yaml.Node, source: str) -> None:
    """Refuse repeated keys, and a document that is too large once its aliases are expanded."""
    pending = [root]
    for _ in range(_MAX_VALUES):
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, yaml.SequenceNode):
            pending += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                    raise TorchHydroError(f"{source}, line {key.start_mark.line + 1}: give each key once, as text.")
                seen.add(key.value)
                pending.append(value)
    raise TorchHydroError(f"{source} holds more than {_MAX_VALUES:,} values, the limit for a config. Shorten it.")


def parse_value(text: str, source: str) -> Any:
    """Parse the value in a `key=value` word. `source` says where it came from, for error messages.

    Only numbers, true, false, null, lists, mappings and quoted text are read as YAML, so `a: b` can name a column.
    """
    text = text.strip()
    # 1.50 may be a column's name, so it stays text here. The schema converts it if the key takes a number.
    if re.fullmatch(_SCALARS["float"], text) and str(float(text)) != text:
        return text
    is_yaml = text.startswith(("[", "{", "'", '"')) or any(
        re.fullmatch(pattern, text) for name, pattern in _SCALARS.items() if name != "merge"
    )
    return parse_yaml(text, source) if is_yaml else text


def to_yaml(tree: Any) -> str:
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
