"""One model, and the running of it with a given seed, in the pool or in the caller."""

import concurrent.futures
import functools
import pickle
import secrets
from collections.abc import Callable
from typing import Any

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
    """Every run that was under way fails with it, whichever was the cause."""


def subject(name: str | None) -> str:
    return "The model" if name is None else f"Scenario {name!r}"


def _pickles_by_name(model: object) -> bool:
    """A lambda does not, and so must be sent by value to an executor that uses plain pickle."""
    try:
        return bool(pickle.dumps(model))
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


class Scenario:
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
        # It is packed once, before a run in the caller can change what it holds.
        self._sent: Any = model
        if pool.copies or not (pool.shares_memory or _pickles_by_name(model)):
            self._sent = pickled(model, f"For other processes, {subject(name).lower()}")
        if not pool.shares_memory:
            self._in_worker = Parcel(worker.in_worker, [worker.__name__, outputs.__name__])

    @property
    def _alone(self) -> bool:
        return self.changes_itself or self.pool.one_at_a_time

    @property
    def in_threads(self) -> bool:
        """Whether its runs may go on beside others in one process."""
        return self.pool.has_threads and not self.pool.one_at_a_time

    @property
    def has_run_side_by_side(self) -> bool:
        """Whether threads of this process have made its runs without taking turns."""
        return self.in_threads and worker.was_harmless(self._token + str(False))

    def where(self, index: int) -> str:
        return f"{subject(self.name)}, with seed {self.seeds[index]} (replication {index + 1}),"

    def _run(self, index: int) -> Callable[[], Outputs | str]:
        run = functools.partial(worker.attempt, self.model, self._interface, self.seeds[index])
        if self.pool.is_caller:
            return run
        held = object if self._alone else functools.partial(fingerprint, self.model)
        token = self._token + str(self._alone)
        return functools.partial(worker.beside_threads, token, self.seeds[index], run, held)

    def submit(self, index: int) -> concurrent.futures.Future:
        if self.pool.shares_memory:
            return self.pool.submit(self._run(index))
        task = self._token, self._sent, self._interface, self.seeds[index], self._alone
        return self.pool.submit(self._in_worker, *task)

    def outputs(self, index: int, future: concurrent.futures.Future) -> Outputs:
        try:
            found = future.result()
        except concurrent.futures.BrokenExecutor as error:
            raise WorkerDiedError(
                f"{self.where(index)} was under way when a worker died, as by a crash or for want "
                "of memory."
            ) from error
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise RuntimeError(f"{self.where(index)} failed with {cause}") from error
        if isinstance(found, str):
            raise TypeError(f"{self.where(index)} {found}.")
        return found

    def in_caller(self, index: int) -> Outputs:
        return self.outputs(index, run_here(self._run(index)))

    def in_pool(self, indices: list[int]) -> list[Outputs]:
        return list(map(self.outputs, indices, [self.submit(index) for index in indices]))

    def snapshot(self) -> bytes | None:
        """The model, with all that it holds as it is now; None if that does not pickle."""
        try:
            return pickled_whole(self.model)
        except Exception:
            return None

    def on_a_copy(self, snapshot: bytes | None, index: int) -> Outputs | None:
        try:
            found = worker.attempt(
                pickle.loads(snapshot or b""), self._interface, self.seeds[index]
            )
        except Exception:
            return None
        return None if isinstance(found, str) else found

    def ask_for_fingerprint(self) -> concurrent.futures.Future:
        """Of the model as a worker has it. A run shows which entries are only caches."""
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
