"""`Scenario`, which runs one model with a given seed, in a worker or in the calling process."""

import concurrent.futures
import functools
import pickle
import secrets
from collections.abc import Callable
from typing import Any

from ...console.messages import about
from ...execution.executors import Pool, run_here
from ...execution.packing import Parcel, pickled, pickled_whole
from ...user_code import fingerprint as fingerprints
from ...user_code import references, syntax
from ...user_code.fingerprint import Fingerprint, differences, fingerprint
from ...user_code.references import assigns_outside, users_modules
from . import outputs, worker
from .outputs import Outputs
from .seeds import Seeds
from .signatures import seed_keyword
from .worker import in_worker, unpacked


class WorkerDiedError(RuntimeError):
    """The error of a run that was in progress when a worker process died.

    Every run in progress gets this error, so it does not show which of them killed the worker.
    """


def subject(name: str | None) -> str:
    """Return the words that name a scenario, or the only model, at the start of a sentence."""
    return "The model" if name is None else f"Scenario {name!r}"


def mention(name: str | None) -> str:
    """Return the words that name a scenario, or the only model, within a sentence."""
    return "the model" if name is None else f"scenario {name!r}"


def _pickles_by_name(model: object) -> bool:
    """Return whether the standard pickle module can pickle the model.

    It cannot pickle a lambda, for example. Such a model must be serialised by value before it is
    given to an executor that uses standard pickle.
    """
    try:
        return bool(pickle.dumps(model))
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


class Scenario:
    """One of the user's models, with the means to run it for any replication of the study.

    `pool` is where the runs are made: in the calling thread, in other threads or in other
    processes.
    """

    def __init__(
        self,
        name: str | None,
        model: Callable[..., Any],
        seeds: Seeds,
        pool: Pool,
        pooled: tuple[str, ...],
    ) -> None:
        self.name, self.model, self.seeds, self.pool = name, model, seeds, pool
        self._interface = seed_keyword(model, subject(name)), pooled
        self._token = secrets.token_hex()
        self.changes_itself = assigns_outside(model)
        # The model is pickled once, before a run in this process can change its variables.
        self._sent: Any = model
        if pool.copies or not (pool.shares_memory or _pickles_by_name(model)):
            self._sent = pickled(model, subject(name))
        if not pool.shares_memory:
            self._in_worker = Parcel(worker.in_worker, [worker.__name__, outputs.__name__])

    @property
    def _alone(self) -> bool:
        """Return whether the model must run in only one thread of a process at a time."""
        return self.changes_itself or self.pool.one_at_a_time

    @property
    def in_threads(self) -> bool:
        """Return whether several runs may be in progress at once, in threads of one process."""
        return self.pool.has_threads and not self.pool.one_at_a_time

    @property
    def has_run_side_by_side(self) -> bool:
        """Return whether this process has let the model run in several threads at once."""
        return self.in_threads and worker.was_harmless(self._token + str(False))

    def where(self, index: int) -> str:
        """Return the subject of a message about one run: its scenario, seed and replication."""
        return f"{subject(self.name)}, with seed {self.seeds[index]} (replication {index + 1}),"

    def _run(self, index: int) -> Callable[[], Outputs | str]:
        """Return a function of no arguments that makes replication `index` in this process."""
        run = functools.partial(worker.attempt, self.model, self._interface, self.seeds[index])
        if self.pool.is_caller:
            return run
        variables = object if self._alone else functools.partial(fingerprint, self.model)
        token = self._token + str(self._alone)
        return functools.partial(worker.beside_threads, token, self.seeds[index], run, variables)

    def submit(self, index: int) -> concurrent.futures.Future:
        """Start replication `index` in the pool, and return its future."""
        if self.pool.shares_memory:
            return self.pool.submit(self._run(index))
        task = self._token, self._sent, self._interface, self.seeds[index], self._alone
        return self.pool.submit(self._in_worker, *task)

    def outputs(self, index: int, future: concurrent.futures.Future) -> Outputs:
        """Wait for a run and return its outputs. If it failed, raise an error with its seed."""
        try:
            found = future.result()
        except concurrent.futures.BrokenExecutor as error:
            raise WorkerDiedError(
                f"{self.where(index)} was running when a worker process died, perhaps from a crash "
                "or a lack of memory. To see whether this run is the cause, call the model "
                "yourself with that seed."
            ) from error
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise RuntimeError(f"{self.where(index)} failed with {cause}") from error
        if isinstance(found, str):
            raise TypeError(about(self.where(index), found))
        return found

    def in_caller(self, index: int) -> Outputs:
        """Run replication `index` in the calling thread, and return its outputs."""
        return self.outputs(index, run_here(self._run(index)))

    def in_pool(self, indices: list[int]) -> list[Outputs]:
        """Run the given replications in the pool, wait for them all, and return their outputs."""
        return list(map(self.outputs, indices, [self.submit(index) for index in indices]))

    def snapshot(self) -> bytes | None:
        """Return the model pickled with the current values of its variables, or None on failure."""
        try:
            return pickled_whole(self.model)
        except Exception:
            return None

    def on_a_copy(self, snapshot: bytes | None, index: int) -> Outputs | None:
        """Run replication `index` on a fresh copy of a pickled model. Return None if that fails."""
        try:
            found = worker.attempt(
                pickle.loads(snapshot or b""), self._interface, self.seeds[index]
            )
        except Exception:
            return None
        return None if isinstance(found, str) else found

    def ask_for_fingerprint(self) -> concurrent.futures.Future:
        """Ask a worker for the fingerprint (a summary of code and values) of its copy of the model.

        The future gives that fingerprint, and the names of the entries that one run changed. Those
        entries are probably caches, which may differ between processes without harm.
        """
        modules, task = (
            users_modules(self.model),
            (self._interface, self.seeds[0], self._alone),
        )
        token = self._token

        def found(packed: Any) -> tuple[Fingerprint, list[str]]:
            before = fingerprint(model := unpacked(packed), modules)
            in_worker(token, model, *task)
            return before, differences(before, fingerprint(model))

        ours = (fingerprints, references, syntax, worker, outputs)
        return self.pool.submit(Parcel(found, [module.__name__ for module in ours]), self._sent)
