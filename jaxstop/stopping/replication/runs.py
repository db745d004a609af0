"""Scheduling runs on the pool, and returning them in the order of their seeds.

Using runs in the order in which they finish would favour short runs, and so bias the estimates.
"""

import concurrent.futures
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Protocol

from ...console.messages import about
from .audit import Audit, ThreadsInterfereError
from .goal import Goal
from .journal import REPEAT, Journal, Key
from .names import Names
from .outputs import Outputs
from .scenario import Scenario, WorkerDiedError

# While the study waits for one slow run, later runs continue. They may get ahead by this many
# replications for each task that the pool can hold.
_MOST_AHEAD = 32
# After each of these numbers of replications, and at the end, a seed is run again as a check.
_AUDITS = (8, 64, 512, 4096, 32_768, 262_144)
# The study gives up after restarting the pool this many times for a worker that died.
_MOST_DEATHS = 3


class Progress(Protocol):
    """The stopping rule of `replicate` or `select`, which takes runs until it has enough."""

    names: Names
    # For each scenario, the outputs that were found to depend on more than the run's seed.
    unreliable: dict[str | None, set[str]]

    def __len__(self) -> int: ...

    def add(self, scenarios: list[Outputs]) -> None:
        """Add one replication, given as the outputs of each scenario that is still wanted."""

    def wanted(self) -> list[str | None]: ...

    def done(self) -> bool: ...

    def starts_again(self) -> bool:
        """Return whether the rule, having finished, needs to restart from the first replication."""

    def forecast(self) -> float:
        """Forecast the total number of replications that will be needed."""


class Runs:
    """The scheduler that submits runs to the pool, stores them, and yields them in seed order.

    It also starts the audits, which check that each run depends only on its seed.
    """

    def __init__(
        self, scenarios: Sequence[Scenario], journal: Journal, progress: Progress, goal: Goal
    ) -> None:
        self._scenarios = {scenario.name: scenario for scenario in scenarios}
        self._journal, self._names, self._pool = journal, progress.names, scenarios[0].pool
        self._under_way: dict[concurrent.futures.Future, Key] = {}
        self._failures: dict[Key, Exception] = {}
        several, changes = len(scenarios) > 1, any(one.changes_itself for one in scenarios)
        for scenario in scenarios:
            scenario.changes_itself = changes  # Scenarios often share their variables.
        self._audits = {s.name: Audit(s, journal, goal, self._pause, several) for s in scenarios}
        progress.unreliable = {name: audit.unreliable for name, audit in self._audits.items()}
        self._stored, self._deaths = set(journal.runs), 0
        self._progress, self._wanted = progress, list(self._scenarios)
        self._todo: Iterator[Key] = iter(())
        self._following: Key | None = None
        # A scenario's first runs stay here, and out of the checkpoint, until they have been
        # compared with runs made in the calling process.
        self._unverified: dict[str | None, dict[Key, Outputs]] = {}

    def _checked(self, key: Key, outputs: Outputs) -> Outputs:
        """Return a run's outputs if they are usable, or else raise an error that names its seed."""
        try:
            self._names.check(outputs)
        except (ValueError, TypeError) as error:
            where = self._scenarios[key[1]].where(max(key[0], 0))
            raise type(error)(about(where, str(error))) from None
        return outputs

    def _submit(self, key: Key) -> concurrent.futures.Future:
        return self._scenarios[key[1]].submit(max(key[0], 0))

    def _outputs(self, key: Key, future: concurrent.futures.Future) -> Outputs:
        return self._checked(key, self._scenarios[key[1]].outputs(max(key[0], 0), future))

    def _keep(self, key: Key, future: concurrent.futures.Future) -> None:
        """Store the outputs of a finished run, or its error if it failed."""
        try:
            outputs = self._outputs(key, future)
        except (RuntimeError, TypeError, ValueError) as error:
            # The error is raised only when the study reaches this run. It may well stop earlier.
            self._failures[key] = error
            return
        if key[1] in self._unverified:
            self._unverified[key[1]][key] = outputs
        else:
            self._journal.add(key, outputs)

    def _collect(self, timeout: float | None) -> None:
        """Wait up to `timeout` seconds for some run to finish, and store all that have finished."""
        done = concurrent.futures.wait(self._under_way, timeout, "FIRST_COMPLETED").done
        for future in sorted(done, key=lambda future: self._under_way[future][0]):
            self._keep(self._under_way.pop(future), future)

    def _pause(self) -> None:
        """Wait until no run is in progress."""
        while self._under_way:
            self._collect(None)

    def _after_a_death(self, error: Exception) -> None:
        """Restart the pool after a worker died, and repeat the lost runs one at a time.

        If a worker dies again, the seed that killed it is then known.
        """
        self._pause()
        lost = [key for key, found in self._failures.items() if isinstance(found, WorkerDiedError)]
        lost.sort(key=lambda key: key[0])
        self._deaths += 1
        if self._deaths > _MOST_DEATHS or not self._pool.restart():
            seeds = dict.fromkeys(self._scenarios[name].seeds[max(i, 0)] for i, name in lost)
            raise RuntimeError(
                "A worker process died, perhaps from a crash or a lack of memory, while these "
                f"seeds were running: {', '.join(map(str, seeds))}. Any of them may be the cause, "
                "so call the model yourself with each. If they are the study's first seeds, also "
                "check that the workers can import the model."
            ) from error
        for key in lost:
            del self._failures[key]
            self._keep(key, self._submit(key))
            if isinstance(died := self._failures.get(key), WorkerDiedError):
                where = self._scenarios[key[1]].where(max(key[0], 0))
                self._failures[key] = RuntimeError(
                    f"{where} killed its worker process, perhaps by a crash or by using too much "
                    "memory. To reproduce this, call the model yourself with that seed."
                )
                self._failures[key].__cause__ = died.__cause__
                self._pool.restart()

    def _found(self, key: Key) -> Outputs | None:
        return self._journal.runs.get(key) or self._unverified.get(key[1], {}).get(key)

    def _fill(self, last_index: float) -> None:
        """Submit further runs until the pool is full, up to the replication `last_index`."""
        while (
            (key := self._following)
            and key[0] <= last_index
            and len(self._under_way) < self._pool.room
        ):
            self._following = next(self._todo, None)
            if key[1] in self._wanted:
                self._under_way[self._submit(key)] = key

    def _await(self, keys: Iterable[Key]) -> list[Outputs]:
        """Wait for the given runs, keeping the pool busy meanwhile, and return their outputs."""
        found = []
        for key in keys:
            while (outputs := self._found(key)) is None:
                if isinstance(failure := self._failures.get(key), WorkerDiedError):
                    self._after_a_death(failure)
                    continue
                if failure:
                    raise failure
                # Once some run has failed, start no runs beyond the one that is needed now.
                ahead = 0 if self._failures else _MOST_AHEAD * self._pool.room
                self._fill(max(key[0], 0) + ahead)
                self._collect(None)
            found.append(outputs)
        return found

    def _busy(self, index: int) -> None:
        """Give the workers more runs, so that they are not idle while the caller repeats a seed."""
        if not (self._pool.is_caller or self._failures):
            self._collect(0)
            self._fill(index + _MOST_AHEAD * self._pool.room)

    def check_stored(self) -> None:
        """Check that the checkpoint's runs came from these models, before adding to the file."""
        for audit in self._audits.values():
            self._names.left_out += audit.check_stored(every_run=self._pool.one_at_a_time)

    def in_order(self, most: int) -> Generator[list[Outputs]]:
        """Yield up to `most` replications, in the order of their seeds.

        Each is a list with one run's outputs for every scenario that still needs runs.
        """
        self._pause()
        self._wanted = names = list(self._scenarios)
        self._stored = set(self._journal.runs)
        order = itertools.chain([0, REPEAT], range(1, most))
        self._todo = ((i, name) for i in order for name in names if (i, name) not in self._stored)
        self._following = next(self._todo, None)
        self._unverified = {
            name: {} for name in names if name not in {key[1] for key in self._stored}
        }
        self._attribute()
        self._await(itertools.product([0], names))
        self._names.begin(self._await([(0, names[0])])[0])
        self._await(itertools.product([REPEAT, 1], names))
        for name in list(self._unverified):
            first = self._await(itertools.product([0, REPEAT, 1], [name]))
            self._busy(1)
            try:
                self._audits[name].check_start(*first)
            except (ValueError, ThreadsInterfereError):
                # These runs failed the audit, so they must not reach the checkpoint.
                self._unverified[name], self._under_way = {}, self._without(name)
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
        """Stop running these scenarios, and cancel their pending runs.

        Each gets a final check that its seeds give the same results when they are run again.
        """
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
        """Return whether replication `index` has finished for every scenario still being run."""
        return all((index, name) in self._journal.runs for name in self._progress.wanted())

    def _without(self, name: str | None) -> dict[concurrent.futures.Future, Key]:
        """Cancel the pending runs of the scenario `name`, and return all other pending runs.

        The result maps each pending run's future to its replication and scenario.
        """
        for future in (future for future, key in self._under_way.items() if key[1] == name):
            self._pool.give_up(future)
        return {future: key for future, key in self._under_way.items() if key[1] != name}

    def _attribute(self) -> None:
        """Record in the checkpoint which model made each scenario's stored runs.

        A model is identified by its fingerprint, a summary of its code and the values that it
        reads.
        """
        for name, audit in self._audits.items():
            if name not in self._unverified:
                self._journal.attribute(name, audit.provenance())

    def _release(self, name: str | None) -> None:
        """Add a scenario's first runs to the checkpoint, after their reproducibility check."""
        if first_runs := self._unverified.pop(name):
            self._journal.attribute(name, self._audits[name].provenance())
        for key, outputs in first_runs.items():
            self._journal.add(key, outputs)

    def audit(self, latest: int, *, at_the_end: bool, names: Iterable[str | None] = ()) -> None:
        """Check that runs are reproducible, by running some seeds again and comparing the results.

        This covers the scenarios in `names`, or by default all that are still being run. `latest`
        is the index of the last replication that the study has used.
        """
        for name in names or self._wanted:
            if (latest, name) not in self._stored:
                try:
                    self._audits[name].check_later(latest, at_the_end=at_the_end)
                except WorkerDiedError as error:
                    self._after_a_death(error)
        self._attribute()

    def _usable(self, key: Key) -> Outputs:
        """Return a run's outputs, making the run again if the checkpoint's copy is unusable.

        A stored run may lack an output or have a NaN, and the user may since have fixed the model.
        """
        try:
            return self._checked(key, self._journal.runs[key])
        except ValueError:
            if key not in self._stored:
                raise
        self._journal.add(key, self._outputs(key, self._submit(key)))
        return self._journal.runs[key]

    def models_as_they_were(self) -> dict[str | None, Callable[..., object]]:
        """Return each scenario's model with its variables as they were before the first run."""
        concurrent.futures.wait(self._under_way)
        return {name: audit.model_as_it_was() for name, audit in self._audits.items()}

    def close(self) -> None:
        """Store the runs that have finished, and cancel the rest."""
        for future in [future for future in self._under_way if self._pool.give_up(future)]:
            del self._under_way[future]
        self._collect(0)
        for name in list(self._unverified):
            self._release(name)
