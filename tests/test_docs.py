"""Each page's python, bash and crontab blocks are run in order, in an empty folder. Slower ones have keys checked."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

from torchhydro.cli import config_from_words
from torchhydro.config import load_config
from torchhydro.config.text import parse_yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONFIG_COMMANDS = ("train", "tune", "compare", "audit", "backtest")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def commands(block, prompt=""):
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith(prompt) and (words := shlex.split(line.removeprefix(prompt), comments=True)):
            script = re.fullmatch(r"scripts/(train|tune)\.py", words[1]) if len(words) > 1 else None
            yield ["torchhydro", script[1], *words[2:]] if script else words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text(encoding="utf-8")


def test_the_config_reference_is_current(capsys):
    runpy.run_path(str(ROOT / "scripts/config_reference.py"), run_name="__main__")
    assert (ROOT / "docs/config.md").read_text(encoding="utf-8") == capsys.readouterr().out
