"""That the runs of a scenario are those of the model in the caller, each by its seed alone.

Stored runs and workers' runs stand in for the model's own, and a run may depend on those before it.
Each fault shows when a seed is run again. Fingerprints say how many to run, and name the cause.
"""

import concurrent.futures
import math
import pickle
from collections.abc import Callable, Iterable

from ...console.messages import listed, warn
from ...inference.duplication import looks_drawn
from ...user_code.fingerprint import (
    VARIES,
    Fingerprint,
    contrast,
    differences,
    fingerprint,
    generators_among,
    is_unchanged,
)
from .comparison import FEW, differing, spot_checks, unusual_first
from .goal import Goal
from .journal import REPEAT, Journal, Provenance
from .outputs import RESERVED, Outputs, array_of, number_in, shown
from .scenario import Scenario, subject

# A coarse output may repeat by chance, but hardly this often.
_TRIES = 8
_FROM_THE_SEED = "Make every generator inside the function, from the seed"
_PASS_IT = (
    "A worker imports modules afresh, so pass each setting to the model as an argument, with "
    "functools.partial"
)


class ThreadsInterfereError(Exception):
    """A check failed while runs shared a process, so they should be made one at a time."""


def _has_digits(run: Outputs, name: str) -> bool:
    return looks_drawn(float(number_in(run, name) or 0))


class Audit:
    def __init__(
        self,
        scenario: Scenario,
        journal: Journal,
        goal: Goal,
        pause: Callable[[], object],
        among_others: bool,
    ) -> None:
        """`pause` waits until no run is under way."""
        self._untouched, self._among_others = scenario.snapshot(), among_others
        self._scenario, self._journal, self._goal, self._pause = scenario, journal, goal, pause
        self._name, self._pool = scenario.name, scenario.pool
        self._at_first = fingerprint(scenario.model)
        self._asked = None if self._pool.shares_memory else scenario.ask_for_fingerprint()
        self._caller_runs = not self._pool.is_caller
        self._known: dict[int, Outputs] = {}
        # The outputs that do not repeat, and those of them whose runs cannot be relied on.
        self._erratic: set[str] = set()
        self.unreliable: set[str] = set()

    def _runs(self) -> dict[int, Outputs]:
        runs = self._journal.runs.items()
        return {index: run for (index, name), run in runs if name == self._name and index != REPEAT}

    def _await_fingerprint(self) -> None:
        concurrent.futures.wait([self._asked] if self._asked else [])

    def _in_worker(self) -> Fingerprint:
        """But for what a run changes there, unless that is a generator."""
        if not (self._asked and self._asked.done() and not self._asked.exception()):
            return {}
        found, moved = self._asked.result()
        return found | dict.fromkeys(set(moved) - set(generators_among(moved, found)), VARIES)

    def _moved(self) -> list[str]:
        """What the model holds, and has itself changed."""
        return differences(self._at_first, fingerprint(self._scenario.model))

    def _check_threads(self) -> None:
        """Runs that changed nothing alone may, side by side, fail to set a variable back."""
        if self._scenario.has_run_side_by_side:
            self._pause()
            if self._moved():
                raise ThreadsInterfereError

    def _own(self) -> Fingerprint:
        """With the modules that a run has imported, too."""
        now = fingerprint(self._scenario.model)
        return now | self._at_first | dict.fromkeys(differences(self._at_first, now), VARIES)

    def provenance(self) -> Provenance:
        own, there = self._own(), self._in_worker()
        return Provenance(
            own | {x: there[x] for x in differences(own, there)}, sorted(self._erratic)
        )

    def _differing(self, one: Outputs, other: Outputs) -> list[str]:
        names = differing(one, other, self._known.values())
        return [name for name in names if name not in self._erratic]

    def _unsteady(self, runs: list[Outputs]) -> set[str]:
        return {name for run in runs[1:] for name in self._differing(runs[0], run)}

    def _varying(self) -> list[str]:
        """Return the outputs by which to choose runs to repeat."""
        runs = self._known = self._runs()
        first = runs[min(runs)]
        names = [x for x in first if first[x] is not None and x not in (*RESERVED, *self._erratic)]
        # A setting that is reported with each run says nothing of the others.
        return [
            x
            for x in names
            if self._goal.governs(x) or any(run.get(x) != first[x] for run in runs.values())
        ]

    def _refuse(self, names: Iterable[str], message: str) -> None:
        """An output that is only reported does not end the study, but its row is not "ok"."""
        if self._scenario.in_threads:
            raise ThreadsInterfereError
        if any(map(self._goal.governs, names := list(names))):
            raise ValueError(message)
        self._erratic.update(names)
        self.unreliable.update(names)
        warn(message)

    def _keeps_state(self, index: int, names: list[str]) -> None:
        moved = self._moved()
        cause = f"It changes {listed(moved)} as it runs. " if moved else ""
        self._refuse(
            names,
            f"{self._scenario.where(index)} gave another {names[0]} when it was run again, so it "
            "keeps some state from one run to the next, and its runs are not independent. "
            f"{cause}Make its lists, counters and generators inside the function.",
        )

    def _does_not_repeat(self, index: int, names: list[str]) -> None:
        """Fresh random numbers at each run are sound, if nothing else is behind it."""
        if self._scenario.in_threads and self._caller_runs:
            self._pause()
            if not self._unsteady([self._scenario.in_caller(index) for _ in range(_TRIES)]) >= {
                *names
            }:
                raise ThreadsInterfereError
        moved, own, there = self._moved(), self._own(), self._in_worker()
        generators = generators_among(moved, self._at_first)
        said = f"{subject(self._name)} gave different values of {listed(names)} when seed "
        said += f"{self._scenario.seeds[index]} was run twice"
        if copied := [x for x in generators if there.get(x) == self._at_first[x]]:
            return self._refuse(
                names,
                f"{said}. It draws from {listed(copied)}, and each worker has a copy of that which "
                f"gives the same numbers. {_FROM_THE_SEED}.",
            )
        if any(map(self._goal.governs, names)) and differences(own, there):
            return self._refuse(
                names,
                f"{said}, so the workers' runs cannot be checked; and "
                f"{contrast(own, there, 'is {} here and {} there')}. {_PASS_IT}.",
            )
        if moved and not generators:
            snapshot = self._scenario.snapshot()
            one, other = (self._scenario.on_a_copy(snapshot, index) or {} for _ in range(2))
            varying = differing(one, other)
            if fixed := [x for x in names if x not in varying and _has_digits(one, x)]:
                self._keeps_state(index, fixed)
        if names := [name for name in names if name not in self._erratic]:
            self._erratic.update(names)
            cause = f" (it changes {listed(moved)})" if moved else ""
            warn(
                f"{said}, so it ignores its seed, or keeps some state between runs{cause}. Its "
                "results cannot be repeated, and scenarios share no random numbers. "
                f"{_FROM_THE_SEED}."
            )

    def _in_caller(self, index: int) -> Outputs | None:
        try:
            return self._scenario.in_caller(index) if self._caller_runs else None
        except RuntimeError as error:
            self._caller_runs = False
            warn(
                f"{error}. That was in the calling process, so the workers' runs cannot be "
                "compared with its own. The study goes on: check that they have the same settings."
            )
            return None

    def _compare_with_caller(self, index: int, theirs: Outputs) -> None:
        if self._pool.shares_memory:
            self._pause()
        ours = self._in_caller(index)
        if ours is None or not (names := self._differing(ours, theirs)):
            return
        self._pause()
        tries = 2 if all(_has_digits(ours, name) for name in names) else _TRIES
        here = self._unsteady([ours, *(self._scenario.in_caller(index) for _ in range(tries))])
        there = self._unsteady([theirs, *self._scenario.in_pool([index] * tries)])
        moved = self._moved()
        # Chance would show on both sides.
        one_sided = [x for x in names if (x in here) != (x in there) and _has_digits(ours, x)]
        if moved and one_sided:
            self._keeps_state(index, one_sided)
        if steady := [name for name in names if name not in here | there]:
            cause = contrast(self._own(), self._in_worker(), "is {} here and {} there")
            if cause:
                cause = f"Of what it reads, {cause}. {_PASS_IT}"
            elif moved:
                cause = f"It changes {listed(moved)} as it runs. Make those inside the function"
            else:
                cause = (
                    "Something that it reads differs there: a setting, a file, a package, the "
                    f"number of BLAS threads, or the hashes of strings. {_PASS_IT}"
                )
            self._refuse(
                steady,
                f"{self._scenario.where(index)} gives {steady[0]} = {ours[steady[0]]} here and "
                f"{theirs[steady[0]]} in a worker, so the workers do not run your model. {cause}.",
            )
        if rest := [name for name in names if name not in self._erratic]:
            self._does_not_repeat(index, rest)

    def check_start(self, first: Outputs, again: Outputs, second: Outputs) -> None:
        """From the pool's runs of the first seed, of that again, and of the second."""
        self._known = {0: first, 1: second}
        self._await_fingerprint()
        self._check_threads()
        self._compare_with_caller(0, first)
        # A worker's copy starts each run with what the model held at first.
        if self._caller_runs and self._moved():
            self._compare_with_caller(1, second)
        if names := self._differing(first, again):
            self._does_not_repeat(0, names)
        self._scenario.changes_itself |= bool(moved := self._moved())
        for index, run in self._known.items() if moved and self._among_others else ():
            self._pause()
            alone = self._scenario.on_a_copy(self._untouched, index) or {}
            if names := self._differing(run, alone):
                self._refuse(
                    names,
                    f"{self._scenario.where(index)} gives another {names[0]} when it runs alone. "
                    f"The other scenarios' runs change {listed(moved)}: pass that as an argument.",
                )
        own, there = self._own(), self._in_worker()
        if self._caller_runs and differences(own, there):
            warn(
                f"Of what {subject(self._name).lower()} reads, "
                f"{contrast(own, there, 'is {} here and {} in the workers')}. So every run will be "
                f"made here as well, and compared. {_PASS_IT}."
            )

    def check_later(self, latest: int, *, at_the_end: bool) -> None:
        """After runs in between, which leave their mark on a model that keeps some state."""
        self._check_threads()
        runs = self._known = self._runs()
        if at_the_end and (self._scenario.changes_itself or self._moved()):
            self._compare_with_untouched()
        if not any(x is not None and name not in self._erratic for name, x in runs[0].items()):
            return
        others = self._to_compare_at_the_end() if at_the_end else []
        for index in dict.fromkeys([latest, *others]):
            self._compare_with_caller(index, runs[index])
        if not self._caller_runs or (at_the_end and self._scenario.changes_itself):
            self._repeat(list(dict.fromkeys([0, *others[:1]])))

    def _to_compare_at_the_end(self) -> list[int]:
        runs, names = self._known, self._varying()
        if self._caller_runs and differences(self._own(), self._in_worker()):
            return unusual_first(runs, names)
        holds_generator = generators_among(self._moved(), self._at_first)
        if self._caller_runs and (self._scenario.in_threads or holds_generator):
            # A fault that moves the mean by its standard error touches some multiple of √n runs.
            return unusual_first(runs, names)[: 2 * math.isqrt(len(runs))]
        return spot_checks(runs, names)

    def _compare_with_untouched(self) -> None:
        """A setting that some run has changed may bear on only a few of the later ones."""
        runs, scenario = self._known, self._scenario
        names = [x for x, value in runs[0].items() if value is not None and self._goal.governs(x)]
        chosen = unusual_first(runs, names)[:_TRIES] if names and self._untouched else []
        self._pause()
        copies = {index: scenario.on_a_copy(self._untouched, index) or {} for index in chosen}
        # A coarse output of a model that ignores its seed may well repeat by chance.
        telltale = [
            x
            for x in names
            if x not in self._erratic or len({run.get(x) for run in copies.values()}) > 2
        ]
        for index, alone in copies.items():
            found = set(telltale) & set(differing(runs[index], alone, runs.values()))
            for other in (*copies, *[index] * _TRIES) if found else ():
                again = scenario.on_a_copy(self._untouched, other) or {}
                found -= set(differing(copies[other], again, runs.values()))
                if not found:
                    return
            if found and not differing(runs[0], scenario.on_a_copy(self._untouched, 0) or {}):
                self._keeps_state(index, sorted(found))

    def _repeat(self, indices: list[int]) -> None:
        runs = self._known
        for index, now in zip(indices, self._scenario.in_pool(indices), strict=True):
            if not (names := self._differing(then := runs[index], now)):
                continue
            moved = self._moved()
            holds_state = index == 0 and moved and not generators_among(moved, self._at_first)
            # The first repeat agreed. That was no chance if the value has many digits, or no other
            # run has had it.
            alone = [x for x in names if sum(run.get(x) == then[x] for run in runs.values()) == 1]
            if found := [x for x in names if _has_digits(then, x) or (holds_state and x in alone)]:
                self._keeps_state(index, found)
            if rest := [name for name in names if name not in self._erratic]:
                self._does_not_repeat(index, rest)

    def model_as_it_was(self) -> Callable[..., object]:
        """Return the model, or a copy from before its runs if those have changed what it holds."""
        if not (moved := self._moved()):
            return self._scenario.model
        if self._untouched is None:
            raise ValueError(
                f"{subject(self._name)} gave other results in threads than alone, and its runs "
                f"have left {listed(moved)} changed. Set that back, and call without executor=."
            )
        return pickle.loads(self._untouched)

    def _another_model(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._journal.path} belongs to another model. {reason}. The file was "
            "left as it is. Pass another path as checkpoint=."
        )

    def check_stored(self, *, every_run: bool) -> list[str]:
        """That two models' runs are never mixed. Returns the outputs that the stored runs lack."""
        runs, stored = self._runs(), self._journal.provenances.get(self._name)
        if not runs:
            return []
        self._known, start = runs, min(runs)
        self._await_fingerprint()
        again = self._journal.runs.get((REPEAT, self._name))
        now = twice = self._scenario.in_pool([start])[0]
        if not self._pool.is_caller or again is None or start:
            second, twice = self._scenario.in_pool([start + 1, start])
            self._known = {0: now, 1: second}
            self._compare_with_caller(start, now)
        erratic = {*(stored.erratic if stored else ()), *self._differing(now, twice)}
        erratic.update(differing(runs[0], again, runs.values()) if again and not start else ())
        edits = contrast(self._own(), stored.fingerprint, "is {} and was {}") if stored else ""
        if edits and any(map(self._goal.governs, erratic)):
            raise self._another_model(
                f"{subject(self._name)} does not repeat a run, so an edit cannot be shown to be "
                f"harmless; and {edits}"
            )
        if new := [name for name in erratic if name not in self._erratic]:
            self._does_not_repeat(start, sorted(new))
        added = [x for x in now if now[x] is not None and not any(x in r for r in runs.values())]
        # An array that was left out of the stored runs stays out, unless eps names it.
        asked = (x for x in added if array_of(x) is None or isinstance(self._goal.eps, dict))
        if needed := [name for name in asked if self._goal.governs(name)]:
            raise self._another_model(
                f"Its runs lack {listed(needed)}. To go on from them, name the other outputs in a "
                "dict of eps"
            )
        self._compare_with_stored(start, now, edits)
        trusted = not every_run and stored and is_unchanged(self._own(), stored.fingerprint)
        names = self._varying()
        chosen = [index for index in unusual_first(runs, names) if index != start] if names else []
        # The fingerprint cannot see everything, so a few are repeated even if it is the same.
        chosen = chosen[:FEW] if trusted else chosen
        for begin in range(0, len(chosen), self._pool.room):
            some = chosen[begin : begin + self._pool.room]
            for index, run in zip(some, self._scenario.in_pool(some), strict=True):
                self._compare_with_stored(index, run, edits)
        return [array_of(name) or name for name in added]

    def _compare_with_stored(self, index: int, now: Outputs, edits: str) -> None:
        then = self._journal.runs[index, self._name]
        # A run that lacked a value may have been mended.
        if names := [x for x in self._differing(then, now) if then[x] == then[x]]:
            self._compare_with_caller(index, now)
            cause = (
                f"Since then, {edits}" if edits else "It reads something else, or ignores its seed"
            )
            raise self._another_model(
                f"{self._scenario.where(index)} now gives {names[0]} = {shown(now[names[0]])}, and "
                f"gave {shown(then[names[0]])}. {cause}"
            )
