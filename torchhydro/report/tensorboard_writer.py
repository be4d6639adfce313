"""Writes TensorBoard's event files directly. `SummaryWriter` uses a thread, which would hide a full disk's error."""

import time
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter


def new_event_file(folder: Path, name: str) -> Path:
    """A path for a new event file. TensorBoard reads files in the order of their names, so the time comes first."""
    return folder / f"events.out.tfevents.{time.time_ns()}.{name}"


def scalar_summaries(scalars: dict[str, float]) -> list[Summary]:
    return [Summary(value=[Summary.Value(tag=tag, simple_value=value)]) for tag, value in scalars.items()]


def add_events(path: Path, summaries: list[Summary], step: int = 0) -> None:
    """Append `summaries` to the event file at `path`, creating it if necessary."""
    events = [Event(wall_time=time.time(), step=step, summary=summary) for summary in summaries]
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
    with path.open("ab") as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())
