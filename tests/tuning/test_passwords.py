import random
import socket
from pathlib import Path
from urllib.parse import quote

import pytest
from sqlalchemy import make_url

from torchhydro.config import load_config
from torchhydro.utils.passwords import hide_passwords, split_passwords

SECRET = "Zq7swordfish"
URLS = [
    f"postgresql://ann:{SECRET}@127.0.0.1/flows",
    f"postgresql://ann:{SECRET}.@/:#?{SECRET}@127.0.0.1/flows",
    f"postgresql://ann@127.0.0.1:5999/flows?password={SECRET}@&{SECRET}&sslmode=require",
    f"postgres://127.0.0.1/flows?sslmode=require&sslpassword={SECRET}",
]


def test_urls_are_split_as_sqlalchemy_splits_them():
    generator = random.Random(0)
    for _ in range(200):
        password = "".join(generator.choices("ab19@:/?#&=% {}é", k=generator.randint(1, 12)))
        url = f"postgresql://ann:{quote(password, safe='')}@127.0.0.1:5999/flows?application_name=x"
        bare, passwords = split_passwords(url)
        assert passwords == {"password": make_url(url).password}
        assert make_url(bare).set(password=password) == make_url(url)
        assert make_url(bare).password is None


@pytest.mark.parametrize("text", ["postgresql://host:5432/flows?user=ann@lab", "sqlite:///C:/ann@lab/a.db", "at 12:30"])
def test_text_without_a_password_is_left_alone(text):
    assert split_passwords(text) == (text, {})
    assert hide_passwords(text) == text


@pytest.mark.parametrize("url", URLS)
def test_a_config_keeps_its_password_but_never_shows_it(url):
    config = load_config(None, {"tune.storage": url}).updated({"seed": 1})
    assert config.tune.storage == url
    assert SECRET not in f"{config} {config!r} {config.model_dump()} {config.model_dump_json()}"


@pytest.mark.parametrize("url", URLS)
@pytest.mark.parametrize(
    "word", ["tune={}", "tune.trials={}", "tune.storage=x{}", "tune.storage=[{}]", "{}", "tune.storage:{}", "seed={}"]
)
def test_a_misplaced_url_is_not_echoed(cli, url, word):
    outcome = cli("train", word.format(url))
    assert outcome.code == 1
    assert SECRET[:4] not in outcome.out + outcome.err


def test_a_url_given_as_a_flag_is_not_echoed(cli, capsys):
    with pytest.raises(SystemExit):
        cli("tune", f"--storage={URLS[0]}")
    assert SECRET not in capsys.readouterr().err


def test_plain_train_saves_no_password(cli, record, quick):
    outcome = cli("train", *quick, f"tune.storage={URLS[0]}", "out=run")
    assert "postgresql://ann@127.0.0.1/flows" in Path("run/config.yaml").read_text()
    saved = b"".join(path.read_bytes() for path in Path("run").rglob("*") if path.is_file())
    assert SECRET.encode() not in saved + (outcome.out + outcome.err).encode()


def test_a_server_that_is_down_is_one_message_without_the_password(tune):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        outcome = tune(f"tune.storage=postgresql://ann:{SECRET}@127.0.0.1:{closed.getsockname()[1]}/flows", "out=run")
    assert outcome.err.startswith("error: Cannot use the study in postgresql://ann@127.0.0.1")
    assert SECRET not in outcome.err
    assert not Path("run").exists()
