"""Training on two machines, played by two commands that meet on this machine's loopback interface."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")]
TWO_NODES = ["training.nodes=2", "training.accelerator=cpu"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture
def start(quick):
    """Starts `torchhydro train` in a new process, and ends any that a test leaves running."""
    started = []

    def start_train(folder, *settings, launcher=(), **variables):
        command = [sys.executable, *launcher, "-m", "torchhydro", "train", *quick, *settings]
        variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=folder, env=variables, **pipes))
        return started[-1]

    yield start_train
    for process in started:
        process.terminate()
        process.communicate()


def start_nodes(start, folders, *settings):
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    return [start(folder, *TWO_NODES, *settings, NODE_RANK=str(n), **meeting) for n, folder in enumerate(folders)]


def finish(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return out, err


def test_two_nodes_without_a_shared_disk_train_what_torchrun_does_on_one(start, cli, quick, tmp_path):
    (other := tmp_path / "other").mkdir()
    (other / "creek.csv").write_bytes((tmp_path / "creek.csv").read_bytes())
    first, second = map(finish, start_nodes(start, [tmp_path, other], "out=nodes"))
    assert first[0].count("Saved in") == 1
    assert second == ("", "")
    assert [path.name for path in other.iterdir()] == ["creek.csv"]

    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    settings = ["training.devices=2", "training.accelerator=cpu", "out=torchrun"]
    finish(start(tmp_path, *settings, launcher=[*torchrun, f"--master-port={free_port()}"]))
    cli("train", *quick, "out=alone")
    nodes, devices, alone = (pd.read_csv(f"{run}/predictions.csv") for run in ("nodes", "torchrun", "alone"))
    pd.testing.assert_frame_equal(nodes, devices)
    assert not nodes["predicted"].equals(alone["predicted"])


def test_the_loss_of_a_node_gives_one_message_and_the_same_commands_resume(start, tmp_path):
    settings = ["training.epochs=60", "training.patience=60", "training.refit=false", "out=run"]
    first, second = start_nodes(start, [tmp_path, tmp_path], *settings)
    deadline = time.monotonic() + 240
    while not Path(tmp_path, "run.partial/fit.ckpt").exists():
        assert first.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    second.kill()
    error = first.communicate(timeout=120)[1]
    assert (first.returncode, error.count("\n")) == (1, 1), error
    assert "Contact with another training process was lost" in error

    (out, err), _ = map(finish, start_nodes(start, [tmp_path, tmp_path], *settings))
    assert "Resuming the interrupted fit" in err
    assert "Saved in" in out
