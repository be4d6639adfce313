import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import torchhydro

PACKAGE = Path(torchhydro.__file__).parent
# A room imports from itself and from the floors below it.
FLOORS = [
    {"__main__"},
    {"cli", "testing"},
    {"workflows"},
    {"tuning"},
    {"forecaster"},
    {"results"},
    {"training"},
    {"report"},
    {"operations", "export"},
    {"model"},
    {"baselines", "pretrained"},
    {"layers", "heads"},
    {"data"},
    {"services"},
    {"evaluation", "reading"},
    {"config"},
    {"registry"},
    {"settings"},
    {"utils"},
]
FLOOR = {room: number for number, rooms in enumerate(FLOORS) for room in rooms}
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """Those inside functions too."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in FILES else node.module


def room(module):
    return "utils" if module == "torchhydro.errors" else module.split(".")[1]


IMPORTS = {module: set(imports(module)) for module in FILES}


def test_imports_go_down():
    upward = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others & set(FILES)
        if room(other) != room(module) and FLOOR[room(other)] <= FLOOR[room(module)]
    ]
    assert upward == []
    assert {room(module) for module in FILES} == set(FLOOR)


def test_no_modules_import_in_a_circle():
    order = TopologicalSorter({module: others & set(FILES) for module, others in IMPORTS.items()}).static_order()
    assert set(order) == set(FILES)


@pytest.mark.parametrize(
    ("library", "barred"),
    [
        ("pytorch_lightning", set(FLOOR) - {"training"}),
        ("torch", {"config", "reading", "services", "data", "cli"}),
        ("httpx", set(FLOOR) - {"services"}),
        ("pandas", {"config", "layers", "heads", "pretrained", "cli"}),
        ("torchhydro.config", {"layers", "heads", "baselines", "pretrained"}),
    ],
)
def test_libraries_stay_in_their_rooms(library, barred):
    users = {
        room(module) for module, others in IMPORTS.items() if any(f"{o}.".startswith(f"{library}.") for o in others)
    }
    assert users
    assert not users & barred


def test_the_public_names_are_all_there():
    from torchhydro import heads, layers

    promised = {
        torchhydro: {"Forecaster", "TorchHydroError", "check_lookahead", "read_record"},
        heads: {"LSTM", "MLP", "SVR", "Linear"},
        layers: {"MODWT", "SSA", "VMD", "EMD"},
    }
    for module, names in promised.items():
        assert names <= set(module.__all__)
        assert all(callable(getattr(module, name)) for name in module.__all__)
