"""Finished runs in the order of their seeds, whatever order they finish in."""

import concurrent.futures
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Protocol

from .audit import Audit, ThreadsInterfereError
from .goal import Goal
from .journal import REPEAT, Journal, Key
from .names import Names
from .outputs import Outputs
from .scenario import Scenario, WorkerDiedError

# While one slow run is awaited, the others go on, but by no more than this many for each place in
# the pool.
_MOST_AHEAD = 32
# After this many replications a seed is run again, and at the end.
_AUDITS = (8, 64, 512, 4096, 32_768, 262_144)
# Deaths of workers that no run causes by itself.
_MOST_DEATHS = 3


class Progress(Protocol):
    """What takes in the runs, and says when there are enough."""

    names: Names
    # Of each scenario, the outputs whose runs are not those of its seeds alone.
    unreliable: dict[str | None, set[str]]

    def __len__(self) -> int: ...

    def add(self, scenarios: list[Outputs]) -> None:
        """One replication of each scenario that is still wanted."""

    def wanted(self) -> list[str | None]: ...

    def done(self) -> bool: ...

    def starts_again(self) -> bool:
        """Asked at the end. If so, it wants every scenario's runs from the first."""

    def forecast(self) -> float:
        """The replications needed in all."""


class Runs:
    def __init__(
        self, scenarios: Sequence[Scenario], journal: Journal, progress: Progress, goal: Goal
    ) -> None:
        self._scenarios = {scenario.name: scenario for scenario in scenarios}
        self._journal, self._names, self._pool = journal, progress.names, scenarios[0].pool
        self._under_way: dict[concurrent.futures.Future, Key] = {}
        self._failures: dict[Key, Exception] = {}
        several, changes = len(scenarios) > 1, any(one.changes_itself for one in scenarios)
        for scenario in scenarios:
            scenario.changes_itself = changes  # they may well share what it changes
        self._audits = {s.name: Audit(s, journal, goal, self._pause, several) for s in scenarios}
        progress.unreliable = {name: audit.unreliable for name, audit in self._audits.items()}
        self._stored, self._deaths = set(journal.runs), 0
        self._progress, self._wanted = progress, list(self._scenarios)
        self._todo: Iterator[Key] = iter(())
        self._following: Key | None = None
        # A scenario's first runs wait here until they have been compared with the caller's.
        self._held: dict[str | None, dict[Key, Outputs]] = {}

    def _checked(self, key: Key, outputs: Outputs) -> Outputs:
        try:
            self._names.check(outputs)
        except (ValueError, TypeError) as error:
            raise type(error)(f"{self._scenarios[key[1]].where(max(key[0], 0))} {error}") from None
        return outputs

    def _submit(self, key: Key) -> concurrent.futures.Future:
        return self._scenarios[key[1]].submit(max(key[0], 0))

    def _outputs(self, key: Key, future: concurrent.futures.Future) -> Outputs:
        return self._checked(key, self._scenarios[key[1]].outputs(max(key[0], 0), future))

    def _keep(self, key: Key, future: concurrent.futures.Future) -> None:
        try:
            outputs = self._outputs(key, future)
        except (RuntimeError, TypeError, ValueError) as error:
            # It is raised in its turn, which may never come.
            self._failures[key] = error
            return
        if key[1] in self._held:
            self._held[key[1]][key] = outputs
        else:
            self._journal.add(key, outputs)

    def _collect(self, timeout: float | None) -> None:
        done = concurrent.futures.wait(self._under_way, timeout, "FIRST_COMPLETED").done
        for future in sorted(done, key=lambda future: self._under_way[future][0]):
            self._keep(self._under_way.pop(future), future)

    def _pause(self) -> None:
        while self._under_way:
            self._collect(None)

    def _after_a_death(self, error: Exception) -> None:
        """Run the suspects one at a time, so that a failure is that of its own seed."""
        self._pause()
        lost = [key for key, found in self._failures.items() if isinstance(found, WorkerDiedError)]
        lost.sort(key=lambda key: key[0])
        self._deaths += 1
        if self._deaths > _MOST_DEATHS or not self._pool.restart():
            seeds = dict.fromkeys(self._scenarios[name].seeds[max(i, 0)] for i, name in lost)
            raise RuntimeError(
                "A worker died, as by a crash or for want of memory, while these seeds were under "
                f"way: {', '.join(map(str, seeds))}. Any of them may be the cause; or, if they "
                "are the first, a model that the workers cannot import."
            ) from error
        for key in lost:
            del self._failures[key]
            self._keep(key, self._submit(key))
            if isinstance(died := self._failures.get(key), WorkerDiedError):
                where = self._scenarios[key[1]].where(max(key[0], 0))
                self._failures[key] = RuntimeError(
                    f"{where} killed its worker, as by a crash or for want of memory."
                )
                self._failures[key].__cause__ = died.__cause__
                self._pool.restart()

    def _found(self, key: Key) -> Outputs | None:
        return self._journal.runs.get(key) or self._held.get(key[1], {}).get(key)

    def _fill(self, reach: float) -> None:
        while (
            (key := self._following) and key[0] <= reach and len(self._under_way) < self._pool.room
        ):
            self._following = next(self._todo, None)
            if key[1] in self._wanted:
                self._under_way[self._submit(key)] = key

    def _await(self, keys: Iterable[Key]) -> list[Outputs]:
        found = []
        for key in keys:
            while (outputs := self._found(key)) is None:
                if isinstance(failure := self._failures.get(key), WorkerDiedError):
                    self._after_a_death(failure)
                    continue
                if failure:
                    raise failure
                # After a failure, only what is awaited is still begun.
                ahead = 0 if self._failures else _MOST_AHEAD * self._pool.room
                self._fill(max(key[0], 0) + ahead)
                self._collect(None)
            found.append(outputs)
        return found

    def _busy(self, index: int) -> None:
        """Give the workers something to do while the caller makes a run of its own."""
        if not (self._pool.is_caller or self._failures):
            self._collect(0)
            self._fill(index + _MOST_AHEAD * self._pool.room)

    def check_stored(self) -> None:
        """Before the file is touched."""
        for audit in self._audits.values():
            self._names.left_out += audit.check_stored(every_run=self._pool.one_at_a_time)

    def in_order(self, most: int) -> Generator[list[Outputs]]:
        """Each replication's outputs, for each scenario."""
        self._pause()
        self._wanted = names = list(self._scenarios)
        self._stored = set(self._journal.runs)
        order = itertools.chain([0, REPEAT], range(1, most))
        self._todo = ((i, name) for i in order for name in names if (i, name) not in self._stored)
        self._following = next(self._todo, None)
        self._held = {name: {} for name in names if name not in {key[1] for key in self._stored}}
        self._attribute()
        self._await(itertools.product([0], names))
        self._names.begin(self._await([(0, names[0])])[0])
        self._await(itertools.product([REPEAT, 1], names))
        for name in list(self._held):
            first = self._await(itertools.product([0, REPEAT, 1], [name]))
            self._busy(1)
            try:
                self._audits[name].check_start(*first)
            except (ValueError, ThreadsInterfereError):
                # These are not the model's runs, and would only spoil the checkpoint.
                self._held[name], self._under_way = {}, self._without(name)
                raise
            self._release(name)
        for index in range(most):
            self._await(itertools.product([index], self._wanted))
            if index + 1 in _AUDITS:
                self._busy(index)
                self.audit(index, at_the_end=False)
            yield [self._usable((index, name)) for name in self._wanted]
            if len(wanted := self._progress.wanted()) < len(self._wanted):
                self._drop([name for name in self._wanted if name not in wanted], index)

    def _drop(self, names: list[str | None], latest: int) -> None:
        self._wanted = [name for name in self._wanted if name not in names]
        for future, key in list(self._under_way.items()):
            if key[1] in names and self._pool.give_up(future):
                del self._under_way[future]
        self._failures = {
            key: error
            for key, error in self._failures.items()
            if key[1] not in names or isinstance(error, WorkerDiedError)
        }
        self.audit(latest, at_the_end=True, names=names)

    def has(self, index: int) -> bool:
        """That replication has finished."""
        return all((index, name) in self._journal.runs for name in self._progress.wanted())

    def _without(self, name: str | None) -> dict[concurrent.futures.Future, Key]:
        for future in (future for future, key in self._under_way.items() if key[1] == name):
            self._pool.give_up(future)
        return {future: key for future, key in self._under_way.items() if key[1] != name}

    def _attribute(self) -> None:
        for name, audit in self._audits.items():
            if name not in self._held:
                self._journal.attribute(name, audit.provenance())

    def _release(self, name: str | None) -> None:
        if held := self._held.pop(name):
            self._journal.attribute(name, self._audits[name].provenance())
        for key, outputs in held.items():
            self._journal.add(key, outputs)

    def audit(self, latest: int, *, at_the_end: bool, names: Iterable[str | None] = ()) -> None:
        for name in names or self._wanted:
            if (latest, name) not in self._stored:
                try:
                    self._audits[name].check_later(latest, at_the_end=at_the_end)
                except WorkerDiedError as error:
                    self._after_a_death(error)
        self._attribute()

    def _usable(self, key: Key) -> Outputs:
        """A stored run that lacks something is run again, since the model may have been mended."""
        try:
            return self._checked(key, self._journal.runs[key])
        except ValueError:
            if key not in self._stored:
                raise
        self._journal.add(key, self._outputs(key, self._submit(key)))
        return self._journal.runs[key]

    def models_as_they_were(self) -> dict[str | None, Callable[..., object]]:
        concurrent.futures.wait(self._under_way)
        return {name: audit.model_as_it_was() for name, audit in self._audits.items()}

    def close(self) -> None:
        """Keep the runs that have finished, and give up the rest."""
        for future in [future for future in self._under_way if self._pool.give_up(future)]:
            del self._under_way[future]
        self._collect(0)
        for name in list(self._held):
            self._release(name)
