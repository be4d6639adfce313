"""Result folders that appear whole or not at all, and never replace anything unasked."""

import errno
import json
import logging
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeGuard

from torchhydro.errors import MachineError, TorchHydroError

log = logging.getLogger("torchhydro")

# Marks a folder as ours. It lists what we wrote, so that replacing a result spares the files a user has added.
MARKER_FILE = ".torchhydro.json"
_DRAFT = ".draft-"
_KEPT = ".kept"
# Of use only until the result is whole.
_SCAFFOLDING = (_KEPT, "*.ckpt", "*.tmp", f"{_DRAFT}*")
# Seconds to wait after each refusal to rename or delete: six in all.
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.75, 1.5, 3.0)


def fresh_folder(name: str) -> Path:
    """`runs/NAME`, or `runs/NAME-2` and so on if that is taken."""
    return next(folder for folder in numbered_folders(name) if not folder.exists())


def numbered_folders(name: str) -> Iterator[Path]:
    name = re.sub(r"[^\w.-]+", "_", name).strip(".") or "run"
    return (Path("runs") / (name if number == 1 else f"{name}-{number}") for number in count(1))


def partial_folder(out: Path) -> Path:
    out = out.resolve()
    return out.with_name(f"{out.name}.partial")


def resume_folder(partial: Path) -> Path:
    """Where a staged job puts finished pieces of work. It outlives any failure, and is not part of the result."""
    return partial / _KEPT


def refuse_to_replace(out: Path, overwrite: bool) -> None:
    if not out.exists() or (out.is_dir() and not any(out.iterdir()) and out.resolve() != Path.cwd()):
        return
    if _read_mark(out) is None or out.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise TorchHydroError(f"{out} exists and is not a result that can be replaced. Choose another out=FOLDER.")
    if not overwrite:
        raise TorchHydroError(f"{out} already holds a result. Choose another out=FOLDER, or add overwrite=true.")


@contextmanager
def atomic_folder(out: Path, overwrite: bool, identity: str | None = None) -> Iterator[Path]:
    """A folder to write in, which becomes `out` on success.

    The folder of a job that is interrupted, or that the machine fails, is kept and handed back to the next job of the
    same `identity`.
    """
    refuse_to_replace(out, overwrite)
    partial = partial_folder(out)
    with exclusive(out):
        _prepare(partial, identity)
        finished = False
        try:
            yield partial
            finished = True
            scaffolding = [entry.name for pattern in _SCAFFOLDING for entry in partial.glob(pattern)]
            _write_mark(partial, {"identity": identity, "files": sorted(entry.name for entry in partial.iterdir())})
            refuse_to_replace(out, overwrite)
            _swap(partial, out.resolve())
        except BaseException as error:
            if finished and _is_held(refusal := error.__context__ if isinstance(error, _WriteError) else error):
                raise MachineError(
                    f"The result is finished and is kept in {partial}, but it could not be renamed to {out}: "
                    f"{refusal.strerror}. Close any program that has a file open in either folder, or pause OneDrive "
                    "or the virus scanner. Then run the same command again."
                ) from error
            if identity is None or not _is_worth_keeping(partial, error):
                shutil.rmtree(partial, ignore_errors=True)
                raise
            failure = _unwritable(error.filename or f"in {partial}", error) if isinstance(error, OSError) else error
            if isinstance(failure, _WriteError):
                raise MachineError(f"{failure} What is finished is kept, and the same command completes it.") from error
            raise
        for name in scaffolding:
            _remove(out / name)


def reserve(out: Path, job: str, files: list[str]) -> None:
    """Make `out` the place where a long `job` keeps `files` until its result replaces them."""
    out.mkdir(parents=True, exist_ok=True)
    earlier = (_read_mark(out) or {}).get("files", [])
    try:
        _write_mark(out, {"files": sorted({*earlier, *files, MARKER_FILE}), "job": job})
    except MachineError:
        with suppress(OSError):
            out.rmdir()  # Or, though empty, it would take the name that the same command wants next time.
        raise


def reserved_for(out: Path) -> str | None:
    return (_read_mark(out) or {}).get("job")


@contextmanager
def exclusive(out: Path, wait_for: str | None = None) -> Iterator[None]:
    """A second job is refused; or, with a name to `wait_for`, jobs that give that name take turns."""
    from filelock import FileLock, Timeout

    place = out.resolve()
    lock_file = place.parent / f".{place.name}{f'.{wait_for}' if wait_for else ''}.lock"
    lock = FileLock(lock_file, timeout=-1 if wait_for else 0)
    try:
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise TorchHydroError(f"Another job is writing {out}. Wait for it, or choose another out=FOLDER.") from None
    except OSError as error:
        raise MachineError(f"Cannot write {out}: {error.strerror}. Choose another out=FOLDER.") from None
    try:
        yield
    finally:
        # Removed while still held, or it might already be the next job's.
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    # Threads share a process id, and so may jobs on two machines that write to one folder.
    draft = path.with_name(f"{_DRAFT}{os.urandom(6).hex()}{path.suffix}")
    try:
        yield draft
        _patiently(draft.replace, path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def adopt(path: Path) -> None:
    """Make `path` part of the result that holds it, so that it is not left beside a later one."""
    if (mark := _read_mark(path.parent)) and path.name not in mark.get("files", []):
        _write_mark(path.parent, mark | {"files": [*mark.get("files", []), path.name]})


def _prepare(partial: Path, identity: str | None) -> None:
    if partial.exists():
        mark = _read_mark(partial)
        if mark is None and not (partial.is_dir() and _is_bare(partial)):
            raise TorchHydroError(f"{partial} is in the way and is not ours. Move it, or choose another out=FOLDER.")
        if identity is not None and mark and mark.get("identity") == identity:
            return
        if not _is_bare(partial):
            log.warning("%s is from an interrupted job with other data or settings; starting afresh.", partial)
        _patiently(shutil.rmtree, partial)
    partial.mkdir()
    _write_mark(partial, {"identity": identity})


def _is_bare(partial: Path) -> bool:
    return all(entry.name == MARKER_FILE or entry.name.startswith(_DRAFT) for entry in partial.iterdir())


def _is_worth_keeping(partial: Path, error: BaseException) -> bool:
    """Bad input would fail at the same place again, so its checkpoints are of no use."""
    bad_input = isinstance(error, TorchHydroError) and not isinstance(error, MachineError)
    return partial.is_dir() and (any(resume_folder(partial).glob("*")) if bad_input else not _is_bare(partial))


def _swap(partial: Path, out: Path) -> None:
    if not out.exists():
        _patiently(partial.rename, out)
        return
    ours = (_read_mark(out) or {}).get("files", [])
    names = (out.with_name(f"{out.name}.replaced{number or ''}") for number in count())
    old = next(name for name in names if not name.exists())
    moves = [(out, old), (partial, out)]
    for entry in out.iterdir():
        if entry.name not in ours:
            taken = (partial / entry.name).exists()
            moves.append((old / entry.name, out / (f"{entry.stem}.old{entry.suffix}" if taken else entry.name)))
    with ExitStack() as undo:
        for source, target in moves:
            _patiently(source.rename, target)
            undo.callback(_patiently, target.rename, source)
        undo.pop_all()
    _remove(old)


def _patiently(change: Callable[[Path], object], path: Path) -> None:
    """Call `change(path)`, and again while it is refused. A virus scanner or OneDrive holds new files for a moment."""
    for pause in _PAUSES:
        try:
            change(path)
            return
        except OSError as error:
            if not _is_held(error):
                raise
        time.sleep(pause)
    change(path)


def _is_held(error: BaseException | None) -> TypeGuard[OSError]:
    """Whether an error is what Windows raises when another program has the file open."""
    return isinstance(error, PermissionError) or (isinstance(error, OSError) and error.errno == errno.EBUSY)


def _remove(path: Path) -> None:
    """The result is whole by now, so failing to tidy up is no failure."""
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def _read_mark(folder: Path) -> dict[str, Any] | None:
    try:
        mark = json.loads((folder / MARKER_FILE).read_bytes())
    except (OSError, ValueError):
        return None
    return mark if isinstance(mark, dict) else None


def _write_mark(folder: Path, mark: dict[str, Any]) -> None:
    with atomic_file(folder / MARKER_FILE) as draft:
        draft.write_text(json.dumps(mark), encoding="utf-8")


class _WriteError(MachineError):
    pass


def _unwritable(path: Path | str, error: OSError) -> _WriteError:
    return _WriteError(f"Cannot write {path}: {error.strerror or error}. Check the folder and the disk.")
