"""What Windows does differently, simulated: code pages, files held by other programs, quotes and paths."""

import errno
import io
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from torchhydro.cli import main
from torchhydro.config import load_config
from torchhydro.config.loading import parse_overrides
from torchhydro.config.text import parse_yaml, to_yaml
from torchhydro.errors import MachineError
from torchhydro.reading import read_record
from torchhydro.utils import folders, shell

VALUES = [
    "flow",
    "Flow (m³/s)",
    "Niveau d'eau",
    'the "upper" gauge',
    r"D:\rain\new file.csv",
    "C:\\my rivers\\",
    "[cfs]",
    "null",
    "$Q!",
    ["a.csv", r"D:\b c.csv", "d,e", "01634000", "1.50", "it's"],
    [{"name": "rain (mm)", "lags": 3}],
    True,
    0.5,
]


@pytest.mark.parametrize("code_page", ["cp1252", "cp936"])
def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path, monkeypatch, code_page):
    path = tmp_path / "Wisła Rhône.csv"
    path.write_text("date,flow (m³/s)\n2024-01-01,1\n2024-01-02,2\n", encoding="utf-8")
    written = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, code_page))
    assert main(["inspect", str(path)]) == 0
    assert "Wisła Rhône" in written.getvalue().decode()
    assert "m³/s" in written.getvalue().decode()


@pytest.mark.parametrize("value", VALUES, ids=str)
def test_a_suggested_setting_gives_its_value_back_in_a_posix_shell(value, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    assert parse_overrides(shlex.split(shell.setting("key", value))) == {"key": value}


@pytest.mark.parametrize("word", [value for value in VALUES if isinstance(value, str) and " " in value])
def test_on_windows_a_word_is_quoted_as_subprocess_quotes_it(word, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert shell.quote(word) == subprocess.list2cmdline([word])
    assert shell.command("train", settings={"data.path": r"D:\a.csv", "out": None}) == (
        r"torchhydro train data.path=D:\a.csv"
    )


@pytest.mark.parametrize(
    "path", [r"D:\rain\new.csv", r"C:\Users\x\flow.csv", r"\\server\share\new.csv", r"data\new.csv", "..\\rivers\\"]
)
def test_a_windows_path_in_yaml_keeps_its_backslashes(path):
    doubled = path.replace("\\", "\\\\")
    for written in (f'"{path}"', f"'{path}'", path, f'"{doubled}"'):
        assert parse_yaml(f"path: {written}\nout: a", "config") == {"path": path, "out": "a"}
    assert load_config(None, [f'data.path=["{path}", "b.csv"]']).data.path == [path, "b.csv"]
    assert parse_yaml(to_yaml({"path": path}), "config") == {"path": path}


def test_escapes_that_a_program_wrote_are_still_read():
    assert parse_yaml(r'["Rh\u00f4ne.csv", "D:\\Rh\xF4ne.csv", "\t"]', "config") == ["Rhône.csv", r"D:\Rhône.csv", "\t"]


def test_a_pattern_stands_for_the_files_that_fit_it(tmp_path):
    (folder := tmp_path / "gauge [old]").mkdir()
    for name, day in (("R1", 1), ("R2", 3), ("other", 5)):
        (folder / f"{name}.csv").write_text(f"date,flow\n2024-01-0{day},{day}\n2024-01-0{day + 1},{day + 1}\n")
    assert read_record(folder / "R*.csv")["flow"].tolist() == [1, 2, 3, 4]
    pd.testing.assert_frame_equal(read_record([folder / "R?.csv", folder / "oth*"]), read_record(folder / "*.csv"))
    with pytest.raises(ValueError, match=r"no file or folder .*X\*.csv"):
        read_record(folder / "X*.csv")


@pytest.fixture
def refuse_renames(monkeypatch):
    """Refuses the first `times` renames of each path, or only of folders."""
    monkeypatch.setattr(folders.time, "sleep", lambda seconds: None)

    def refuse(times, only_folders=False):
        tries = []
        for name in ("rename", "replace"):

            def refusing(source, target, real=getattr(os, name)):  # noqa: B008
                tries.append(source)
                if tries.count(source) <= times and (Path(source).is_dir() or not only_folders):
                    raise PermissionError(errno.EACCES, "Access is denied", str(source))
                real(source, target)

            monkeypatch.setattr(os, name, refusing)

    return refuse


def write_result(out, text):
    with folders.atomic_folder(out, overwrite=True) as folder:
        (folder / "result.txt").write_text(text)


def test_a_rename_that_is_refused_for_a_while_is_tried_again(tmp_path, refuse_renames):
    refuse_renames(3)
    for text in ("first", "second"):
        write_result(tmp_path / "run", text)
        assert (tmp_path / "run/result.txt").read_text() == text
    assert [path.name for path in tmp_path.glob("run*")] == ["run"]


def test_a_result_that_cannot_be_renamed_is_kept_beside_the_old_one(tmp_path, refuse_renames):
    write_result(tmp_path / "run", "old")
    refuse_renames(1000, only_folders=True)
    with pytest.raises(MachineError, match=r"kept in .*run\.partial.*Access is denied"):
        write_result(tmp_path / "run", "new")
    assert [(tmp_path / name / "result.txt").read_text() for name in ("run", "run.partial")] == ["old", "new"]
