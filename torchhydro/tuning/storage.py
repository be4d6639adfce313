"""The database that holds a study: a SQLite file, or PostgreSQL for workers on many machines."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from pathlib import Path
from threading import Event, Thread
from typing import Any

import optuna
import sqlalchemy
from optuna.exceptions import StorageInternalError
from optuna.storages import RDBStorage
from optuna.trial import TrialState
from sqlalchemy.exc import SQLAlchemyError

from torchhydro.config.tune import TuneConfig
from torchhydro.errors import MachineError, TorchHydroError
from torchhydro.tuning.identity import Identity
from torchhydro.tuning.objective import direction_of
from torchhydro.utils.extras import require
from torchhydro.utils.folders import exclusive
from torchhydro.utils.passwords import split_passwords

STUDY_FILE = "study.db"
DATABASE_ERRORS = (SQLAlchemyError, StorageInternalError)

_MISSED_BEATS = 3
_POSTGRES_LOCK = int.from_bytes(b"torchhyd")


def turn_at(place: Path) -> AbstractContextManager[None]:
    """A lock on a file or folder, which the workers of a sweep hold one at a time."""
    return exclusive(place, wait_for="sweep")


class Database:
    """The database that `tune.storage` names, or else `study.db` in the folder `out`."""

    def __init__(self, settings: TuneConfig, out: Path) -> None:
        self._settings, self._out = settings, out
        self.name, passwords = split_passwords(settings.storage or str(out / STUDY_FILE))
        self.file: Path | None = None
        self._engine_options: dict[str, Any]
        if settings.storage and not self.name.startswith("sqlite:"):
            require("psycopg", "postgres", "A sweep on PostgreSQL")
            # Optuna gets the URL without its password, so none of its messages can show it.
            self._url = "postgresql+psycopg://" + self.name.partition("://")[2].replace("{", "%7B").replace("}", "%7D")
            timeout = {} if "connect_timeout=" in self.name else {"connect_timeout": 10}
            self._engine_options = {"connect_args": passwords | timeout, "pool_pre_ping": True}
        else:
            file = self.file = Path(self.name.removeprefix("sqlite:///")).expanduser().absolute()
            # A folder's name may hold characters that a URL cannot, so the URL gives only the dialect.
            self._url = f"sqlite:///{STUDY_FILE}"
            self._engine_options = {"creator": lambda: sqlite3.connect(file, timeout=60, check_same_thread=False)}
        self._engine = sqlalchemy.create_engine(self._url, **self._engine_options)
        self._storage: RDBStorage | None = None

    @contextmanager
    def open(self, identity: Identity) -> Iterator[optuna.Study]:
        """Yield the study, creating it if it is new. A stored study with another `identity` is refused."""
        with self._connected():
            with self.turn():
                study = self._study(identity)
            yield study

    def refuse_other(self, identity: Identity) -> None:
        """Raise an error if a stored study has another `identity`. Unlike `open`, this creates nothing."""
        if self.file is not None and not self.file.exists():
            return
        with self._connected(), self.turn():
            if self._settings.study in optuna.get_all_study_names(self.storage):
                self._study(identity)

    def stored_identity(self) -> dict[str, Any] | None:
        """The identity that is stored with the study, or None if there is no study yet."""
        if self.file is not None and not self.file.exists():
            return None
        with self._connected(), self.turn():
            if self._settings.study not in optuna.get_all_study_names(self.storage):
                return None
            return optuna.load_study(study_name=self._settings.study, storage=self.storage).user_attrs.get("torchhydro")

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn database errors in the block into a `MachineError`, and close the connections afterwards."""
        try:
            yield
        except DATABASE_ERRORS as error:
            raise self._unusable(error) from None
        finally:
            self._engine.dispose()
            if self._storage is not None:
                self._storage.engine.dispose()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """A lock on the study, which one worker holds at a time. It is released if that worker dies."""
        if self.file is not None:
            # A file in `out` also waits while another worker fills that folder.
            with turn_at(self._out if self.file.resolve().is_relative_to(self._out.resolve()) else self.file):
                yield
            return
        with self._engine.begin() as connection:
            # A machine that loses power never closes its connection.
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '120s'")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_POSTGRES_LOCK})")
            yield

    def beat(self, trial: optuna.Trial) -> None:
        self.storage.record_heartbeat(self._trial_id(trial.number))

    @contextmanager
    def beating(self, trial: optuna.Trial) -> Iterator[None]:
        """Record a heartbeat for `trial` at intervals during the block, to show other workers that it is running."""
        done = Event()

        def keep_beating() -> None:
            while not done.wait(self._settings.heartbeat):
                try:
                    self.beat(trial)
                except DATABASE_ERRORS:
                    continue  # An outage that lasts is reported when the trial's result is stored.

        thread = Thread(target=keep_beating, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def put_back(self, number: int, redraw: bool = False) -> None:
        """Return a trial to the queue, for the next worker that asks. With `redraw`, its values are discarded."""
        trial_id = self._trial_id(number)
        if redraw:
            # Optuna has no call for this. With some values kept, the others would get the wrong random numbers.
            with self.storage.engine.begin() as connection:
                connection.execute(sqlalchemy.text("DELETE FROM trial_params WHERE trial_id = :id"), {"id": trial_id})
        self.storage.set_trial_state_values(trial_id, TrialState.WAITING)

    def discard_if_all_failed(self) -> None:
        """Delete the study if every trial failed, since resuming it would only repeat their errors."""
        name = self._settings.study
        with self._connected(), self.turn():
            if name in optuna.get_all_study_names(self.storage):
                trials = optuna.load_study(study_name=name, storage=self.storage).get_trials(deepcopy=False)
                if {trial.state for trial in trials} == {TrialState.FAIL}:
                    optuna.delete_study(study_name=name, storage=self.storage)

    @property
    def storage(self) -> RDBStorage:
        if self._storage is None:
            seconds = self._settings.heartbeat
            self._storage = RDBStorage(
                self._url, self._engine_options, heartbeat_interval=seconds, grace_period=_MISSED_BEATS * seconds
            )
        return self._storage

    def _trial_id(self, number: int) -> int:
        study_id = self.storage.get_study_id_from_name(self._settings.study)
        return self.storage.get_trial_id_from_study_id_trial_number(study_id, number)

    def _study(self, identity: Identity) -> optuna.Study:
        name, direction = self._settings.study, direction_of(self._settings.objective)
        study = optuna.create_study(storage=self.storage, study_name=name, direction=direction, load_if_exists=True)
        stored = study.user_attrs.get("torchhydro")
        if stored is None and not study.get_trials(deepcopy=False) and study.direction.name.lower() == direction:
            study.set_user_attr("torchhydro", asdict(identity))
        elif difference := identity.difference(stored) if stored else "by another program":
            mend = "Choose another out=FOLDER, or add overwrite=true to start afresh"
            raise TorchHydroError(
                f"The study '{name}' in {self.name} was made {difference}, so it cannot be resumed. "
                f"{'Give this sweep its own tune.study=NAME' if self._settings.storage else mend}."
            )
        return study

    def _unusable(self, error: BaseException) -> MachineError:
        while error.__cause__ is not None:
            error = error.__cause__
        cause = str(error).partition("\n")[0].rstrip(".")
        mend = (
            "Check the file and its disk"
            if self.file
            else "Check the server and tune.storage; a password goes in the URL or in PGPASSWORD"
        )
        return MachineError(f"Cannot use the study in {self.name}: {cause}. {mend}.")
