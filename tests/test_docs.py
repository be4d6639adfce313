"""Notebooks, and each page's python, bash and crontab blocks, are run in an empty folder. Others have keys checked."""

import json
import logging
import re
import runpy
import shlex
from pathlib import Path

import pytest

from torchhydro import registry
from torchhydro.cli.commands import config_from_words
from torchhydro.config import load_config
from torchhydro.config.text import parse_yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "docs/tutorials").glob("*.ipynb"))
CONFIG_COMMANDS = ("train", "tune", "compare", "audit", "backtest")


@pytest.fixture(autouse=True)
def forget_what_examples_change(monkeypatch):
    monkeypatch.setattr(registry, "REGISTERED", {kind: {} for kind in registry.REGISTERED})
    lightning = logging.getLogger("pytorch_lightning")
    level = lightning.level
    yield
    lightning.setLevel(level)


def cells(notebook):
    return json.loads(notebook.read_text(encoding="utf-8"))["cells"]


def markdown(page):
    if page.suffix == ".md":
        return page.read_text(encoding="utf-8")
    fences = {"code": "```python\n{}\n```", "markdown": "{}"}
    return "\n\n".join(fences[cell["cell_type"]].format("".join(cell["source"])) for cell in cells(page))


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", markdown(page), flags=re.MULTILINE | re.DOTALL)


def commands(block, prompt=""):
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith(prompt) and (words := shlex.split(line.removeprefix(prompt), comments=True)):
            script = re.fullmatch(r"scripts/(train|tune)\.py", words[1]) if len(words) > 1 else None
            yield ["torchhydro", script[1], *words[2:]] if script else words


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem == "many-basins")) for page in PAGES + NOTEBOOKS],
    ids=lambda page: page.name,
)
def test_examples_run(page, cli):
    names = {"__name__": "example"}
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "yaml":
            load_config(parse_yaml(block, page.name))
        elif language == "bash":
            for program, *words in commands(block):
                assert program == "torchhydro"
                outcome = cli(*words)
                assert outcome.code == 0, outcome.err
        elif language == "crontab":
            words = shlex.split(re.search(r"torchhydro (.*?) >", block)[1])
            picture = Path(words[words.index("--plot") + 1])
            picture.unlink(missing_ok=True)
            outcome = cli(*words)
            assert (outcome.code, outcome.err, picture.exists()) == (0, "", True)
            assert json.loads(outcome.out)["forecasts"]
        elif language == "console":
            for words in commands(block, "$ "):
                if words[0] == "torchhydro" and words[1] in CONFIG_COMMANDS:
                    config_from_words([word for word in words[2:] if not re.fullmatch(r"[\w/]+\.yaml|&", word)])
                assert all((ROOT / word).exists() for word in words if word.startswith(("scripts/", "configs/")))


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", markdown(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name in ("README.md", "index.md") or f"({page.relative_to(ROOT).as_posix()})" in markdown(PAGES[0])


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda page: page.name)
def test_a_notebook_is_stored_with_the_outputs_of_one_clean_run(notebook):
    code = [cell for cell in cells(notebook) if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = json.dumps([cell["outputs"] for cell in code])
    assert "image/png" in outputs
    assert not re.search(r"Traceback|site-packages|ipykernel_|[\s\"]/(home|Users|tmp)/", outputs)


def test_the_config_reference_is_current(capsys):
    runpy.run_path(str(ROOT / "scripts/config_reference.py"), run_name="__main__")
    assert (ROOT / "docs/reference/config.md").read_text(encoding="utf-8") == capsys.readouterr().out
