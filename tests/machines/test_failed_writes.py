"""The disk fills at each write in turn, and the same command must then give what an undisturbed one does."""

import errno
import os
import random
import shutil
import sqlite3
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchhydro.training import fit as fitting

LINEAR = ["data.path=../creek.csv", "data.target=flow", "model.head=linear"]
COMMANDS = {
    "train": ["train", *LINEAR[:2], "model.head=mlp", "model.head.ensemble=1", "training.epochs=2"],
    "tune": ["tune", *LINEAR, "tune.trials=2", "tune.sampler=random"],
    "backtest": ["backtest", *LINEAR, "backtest.folds=2"],
}
# All of them take minutes, so `make test` tries a few and `make test-writes`, as CI does, tries each.
WRITES_TRIED = None if os.environ.get("TORCHHYDRO_TEST_EVERY_WRITE") else 2


class Disk:
    """Hears every write that Python or SQLAlchemy makes below the working folder, and fails the one asked for."""

    def __init__(self):
        self.writes, self.failing, self.listening = [], None, False
        self.random = random.Random(0)
        sys.addaudithook(self.hear)

    @contextmanager
    def failing_at(self, position):
        self.writes, self.failing, self.listening = [], position, True
        sqlalchemy.event.listen(sqlalchemy.Engine, "after_cursor_execute", self.hear_statement)
        sqlalchemy.event.listen(sqlalchemy.Engine, "commit", self.hear_commit)
        try:
            yield
        finally:
            self.listening = False
            sqlalchemy.event.remove(sqlalchemy.Engine, "after_cursor_execute", self.hear_statement)
            sqlalchemy.event.remove(sqlalchemy.Engine, "commit", self.hear_commit)

    def fails(self, write):
        self.writes.append(write)
        self.listening = len(self.writes) - 1 != self.failing
        return not self.listening

    def hear(self, event, arguments):
        if not self.listening or event not in ("open", "os.mkdir", "os.rename") or isinstance(arguments[0], int):
            return
        path = Path(os.fsdecode(arguments[0])).absolute()
        reads = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        idle = event == "os.mkdir" and (path.exists() or not path.parent.exists())
        if reads or idle or not path.is_relative_to(Path.cwd()) or not self.fails(f"{event} {path.name}"):
            return
        if event == "open" and arguments[1]:
            with path.open("ab" if "a" in arguments[1] else "wb") as torn:
                torn.write(self.random.randbytes(self.random.randrange(9)))
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))

    def hear_statement(self, connection, cursor, statement, *_):
        if not statement.lstrip().startswith(("SELECT", "PRAGMA")):
            connection.info["written"] = " ".join(statement.split()[:3])

    def hear_commit(self, connection):
        if (written := connection.info.pop("written", None)) and self.listening and self.fails(f"commit {written}"):
            connection.connection.rollback()
            raise sqlalchemy.exc.OperationalError(written, None, sqlite3.OperationalError("database or disk is full"))


@pytest.fixture(scope="module")
def disk():
    return Disk()


@pytest.fixture
def fits(monkeypatch):
    """Grows with each fit that reaches its end. Pictures are left blank, as drawing would take most of the time."""
    monkeypatch.setattr("torchhydro.report.charts.drawing.save", lambda chart, path, *_, **__: path.write_bytes(b"png"))
    finished, real = [], fitting.FitResult
    # A fit that is read back is not counted, whether or not its module is imported yet.
    monkeypatch.setattr("torchhydro.workflows.resuming.FitResult", real)
    monkeypatch.setattr(fitting, "FitResult", lambda *parts, **named: finished.append(None) or real(*parts, **named))
    return finished


def contents():
    """All that is in the working folder, less what holds a clock's reading."""
    found = {}
    for path in Path().rglob("*"):
        if path.name == "trials.csv":
            found[path] = pd.read_csv(path).drop(columns="seconds").to_csv()
        elif path.name.startswith("events."):
            events = EventAccumulator(str(path.parent)).Reload()
            # Lightning logs an epoch after its checkpoint, so a loss curve may lack the point that failed.
            scores = [tag for tag in events.Tags()["scalars"] if not tag.startswith(("loss/", "epoch"))]
            found[path.parent, "scalars"] = {
                tag: {one.step: one.value for one in events.Scalars(tag)} for tag in scores
            }
        elif path.name == "hparams.yaml":
            continue
        elif path.name in ("study.db", "report.html", ".torchhydro.json"):
            found[path] = path.stat().st_size > 20
        else:
            found[path] = path.is_dir() or path.read_bytes()
    return found


@pytest.mark.parametrize("name", COMMANDS)
def test_after_any_failed_write_the_same_command_gives_the_undisturbed_result(cli, disk, fits, tmp_path, name):
    def enter(folder):
        (tmp_path / folder).mkdir()
        os.chdir(tmp_path / folder)
        fits.clear()

    enter("undisturbed")
    with disk.failing_at(None):
        undisturbed = cli(*COMMANDS[name])
    assert undisturbed.code == 0, undisturbed.err
    expected, writes, needed = contents(), disk.writes, len(fits)
    assert len(writes) > 12
    assert any(write.startswith("commit") for write in writes) == (name == "tune")

    # The last writes are of the report and the folder itself.
    last = len(writes) - 5
    for position in sorted({last, *random.Random(0).sample(range(len(writes)), WRITES_TRIED or len(writes))}):
        enter(str(position))
        with disk.failing_at(position):
            outcome = cli(*COMMANDS[name])
        write = f"write {position}, {disk.writes[position]}"
        # A library may try again by itself, as the lock does.
        if outcome.code:
            assert (outcome.code, outcome.out, outcome.err.count("error: ")) == (1, "", 1), write
            assert "space" in outcome.err or "disk is full" in outcome.err, write
            outcome = cli(*COMMANDS[name])
        assert (outcome.code, outcome.out) == (0, undisturbed.out), f"{write}: {outcome.err}"
        assert contents() == expected, write
        # Only the fit whose own result could not be written may be made again.
        assert len(fits) <= needed + (position < last), write


def test_a_failure_while_replacing_a_result_leaves_the_old_one_and_the_users_files(cli, disk, fits, tmp_path):
    (tmp_path / "first").mkdir()
    os.chdir(tmp_path / "first")
    cli("train", *LINEAR, "out=run")
    Path("run/notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in Path("run").glob("*.*")}
    again = ["train", *LINEAR, "out=run", "horizon=2", "overwrite=true"]
    os.chdir(shutil.copytree(tmp_path / "first", tmp_path / "undisturbed"))
    with disk.failing_at(None):
        cli(*again)
    expected, writes = contents(), disk.writes
    assert writes[-3:] == ["os.rename run", "os.rename run.partial", "os.rename notes.txt"]
    for position in range(len(writes) - 3, len(writes)):
        os.chdir(shutil.copytree(tmp_path / "first", tmp_path / str(position)))
        with disk.failing_at(position):
            assert cli(*again).code == 1
        assert {path.name: path.read_bytes() for path in Path("run").glob("*.*")} == before
        assert "already trained" in cli(*again).err
        assert contents() == expected
