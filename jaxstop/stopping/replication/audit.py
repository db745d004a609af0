"""Checks that a scenario's runs come from the user's model, and depend only on their seeds.

Three things can go wrong. A checkpoint may hold the runs of an earlier version of the model. A
worker may have a copy of the model with other settings. And a run may depend on the runs before it.
Each of these shows when a seed is run again and gives a different result.

The model's fingerprint, which summarises its code and the values that it reads, decides how many
seeds to run again, and lets a message name the cause.
"""

import concurrent.futures
import math
import pickle
from collections.abc import Callable, Iterable

from ...console.messages import listed, warn
from ...inference.duplication import looks_drawn
from ...results.row_names import quoted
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
from .scenario import Scenario, mention, subject

# An output with few possible values may repeat by chance, but hardly this many times in a row.
_TRIES = 8
_FROM_THE_SEED = (
    "Create every random generator inside the function, from the seed that it is given."
)
_PASS_IT = (
    "A worker imports modules afresh, so it does not see settings that you changed after "
    "importing them. Pass each such setting to the model as an argument, with functools.partial."
)
_HERE_AND_THERE = "is {} here and {} in the workers"


class ThreadsInterfereError(Exception):
    """A signal that runs in threads may have affected each other, so threads must take turns."""


def _has_digits(run: Outputs, name: str) -> bool:
    """Return whether an output has so many digits that two runs would not match by chance."""
    return looks_drawn(float(number_in(run, name) or 0))


class Audit:
    """The checks that one scenario's runs can be reproduced, made by running some seeds again.

    `pause` waits until no run is in progress. `among_others` says whether the study has other
    scenarios, whose runs might change this model's variables.
    """

    def __init__(
        self,
        scenario: Scenario,
        journal: Journal,
        goal: Goal,
        pause: Callable[[], object],
        among_others: bool,
    ) -> None:
        self._untouched, self._among_others = scenario.snapshot(), among_others
        self._scenario, self._journal, self._goal, self._pause = scenario, journal, goal, pause
        self._name, self._pool = scenario.name, scenario.pool
        self._at_first = fingerprint(scenario.model)
        self._worker_fingerprint = (
            None if self._pool.shares_memory else scenario.ask_for_fingerprint()
        )
        self._caller_runs = not self._pool.is_caller
        self._known: dict[int, Outputs] = {}
        # The outputs that gave different values when one seed was run twice.
        self._erratic: set[str] = set()
        # The erratic outputs whose values are not even independent draws from the user's model.
        self.unreliable: set[str] = set()

    def _runs(self) -> dict[int, Outputs]:
        """Return this scenario's finished runs, by the index of their replication."""
        runs = self._journal.runs.items()
        return {index: run for (index, name), run in runs if name == self._name and index != REPEAT}

    def _await_fingerprint(self) -> None:
        concurrent.futures.wait([self._worker_fingerprint] if self._worker_fingerprint else [])

    def _in_worker(self) -> Fingerprint:
        """Return a summary of the code and variables (a fingerprint) of the model in a worker.

        The result is {} if no worker has sent one yet. Variables that a run changes in the worker
        are marked as varying, so that they match any value when fingerprints are compared. Random
        generators are the exception, and keep their first state.
        """
        if not (
            self._worker_fingerprint
            and self._worker_fingerprint.done()
            and not self._worker_fingerprint.exception()
        ):
            return {}
        found, changed = self._worker_fingerprint.result()
        return found | dict.fromkeys(set(changed) - set(generators_among(changed, found)), VARIES)

    def _changed_variables(self) -> list[str]:
        """Return the names of the model's variables that have changed since the study began."""
        return differences(self._at_first, fingerprint(self._scenario.model))

    def _check_threads(self) -> None:
        """Raise `ThreadsInterfereError` if runs in threads have left the model's variables changed.

        A model may change a variable and then restore it. That works for one run at a time, but
        overlapping runs can restore the wrong value.
        """
        if self._scenario.has_run_side_by_side:
            self._pause()
            if self._changed_variables():
                raise ThreadsInterfereError

    def _own(self) -> Fingerprint:
        """Return a summary of the code and variables (a fingerprint) of the model in this process.

        It describes the model as it was before its first run, but also covers modules that runs
        have imported since then. Variables that runs have changed are marked as varying, so that
        they match any value when fingerprints are compared.
        """
        now = fingerprint(self._scenario.model)
        return now | self._at_first | dict.fromkeys(differences(self._at_first, now), VARIES)

    def provenance(self) -> Provenance:
        """Return the record by which a later call can tell if a checkpoint came from this model.

        It holds a summary of the model's code and variables, and the names of the outputs that
        differ when a seed is run twice. Where the workers' copy of the model differs from the
        calling process's, the workers' values are recorded, because the workers made the runs.
        """
        own, there = self._own(), self._in_worker()
        return Provenance(
            own | {x: there[x] for x in differences(own, there)}, sorted(self._erratic)
        )

    def _differing(self, one: Outputs, other: Outputs) -> list[str]:
        """Return the names of the outputs that differ between two runs by more than rounding.

        Outputs that are already known to differ when one seed is run twice are left out.
        """
        names = differing(one, other, self._known.values())
        return [name for name in names if name not in self._erratic]

    def _unsteady(self, runs: list[Outputs]) -> set[str]:
        """Return the outputs that are not the same in all these runs of one seed."""
        return {name for run in runs[1:] for name in self._differing(runs[0], run)}

    def _varying(self) -> list[str]:
        """Return the names of the outputs by which runs are picked for a check of reproducibility.

        The runs in which these outputs are most extreme are repeated first. An output is included
        if it varies between runs or the study depends on it, unless it is already known to differ
        when a seed is run twice.
        """
        runs = self._known = self._runs()
        first = runs[min(runs)]
        names = [x for x in first if first[x] is not None and x not in (*RESERVED, *self._erratic)]
        # A constant setting that the model reports with each run does not tell runs apart.
        return [
            x
            for x in names
            if self._goal.governs(x) or any(run.get(x) != first[x] for run in runs.values())
        ]

    def _refuse(self, names: Iterable[str], message: str) -> None:
        """Raise an error with `message`, because the outputs `names` cannot be trusted.

        If the decision to stop does not depend on those outputs, warn instead, and mark their table
        rows as unreliable. If threads may be the cause, raise `ThreadsInterfereError`, so that the
        study starts again with one run at a time.
        """
        if self._scenario.in_threads:
            raise ThreadsInterfereError
        if any(map(self._goal.governs, names := list(names))):
            raise ValueError(message)
        self._erratic.update(names)
        self.unreliable.update(names)
        warn(message)

    def _keeps_state(self, index: int, names: list[str]) -> None:
        """Report that the model carries state from one run to the next, which affects `names`."""
        changed = self._changed_variables()
        cause = f"It changes {listed(changed)} as it runs. " if changed else ""
        self._refuse(
            names,
            f"{self._scenario.where(index)} gave a different value of {names[0]!r} when it was "
            "run again. So it keeps some state from one run to the next, and its runs are not "
            f"independent. {cause}Create its lists, counters and random generators inside the "
            "function, so that every run starts afresh.",
        )

    def _does_not_repeat(self, index: int, names: list[str]) -> None:
        """Find out why a seed gave different values of `names` when run twice, and report it.

        A model that draws fresh random numbers in every run still gives valid estimates, and only
        gets a warning. It is an error if the workers share copies of one generator, if they have
        other settings, or if the model keeps state between runs.
        """
        if self._scenario.in_threads and self._caller_runs:
            self._pause()
            if not self._unsteady([self._scenario.in_caller(index) for _ in range(_TRIES)]) >= {
                *names
            }:
                raise ThreadsInterfereError
        changed, own, there = self._changed_variables(), self._own(), self._in_worker()
        generators = generators_among(changed, self._at_first)
        seen = (
            f"{subject(self._name)} gave different values of {quoted(names)} when seed "
            f"{self._scenario.seeds[index]} was run twice."
        )
        if copied := [x for x in generators if there.get(x) == self._at_first[x]]:
            return self._refuse(
                names,
                f"{seen} It draws from {listed(copied)}, which was created outside the function. "
                "Each worker has an identical copy of that generator, so the workers would "
                f"repeat each other's random numbers. {_FROM_THE_SEED}",
            )
        if any(map(self._goal.governs, names)) and differences(own, there):
            return self._refuse(
                names,
                f"{seen} The workers' runs therefore cannot be checked against runs in this "
                "process, and they may well be wrong, because "
                f"{contrast(own, there, _HERE_AND_THERE)}. {_PASS_IT}",
            )
        if changed and not generators:
            snapshot = self._scenario.snapshot()
            one, other = (self._scenario.on_a_copy(snapshot, index) or {} for _ in range(2))
            varying = differing(one, other)
            if fixed := [x for x in names if x not in varying and _has_digits(one, x)]:
                self._keeps_state(index, fixed)
        if names := [name for name in names if name not in self._erratic]:
            self._erratic.update(names)
            cause = f" It changes {listed(changed)} as it runs." if changed else ""
            warn(
                f"{seen} So it ignores its seed, or keeps some state between runs.{cause} Its "
                "results cannot be reproduced, and scenarios cannot share random numbers. "
                f"{_FROM_THE_SEED}"
            )

    def _in_caller(self, index: int) -> Outputs | None:
        """Run a replication in the calling process, or return None if the model cannot run here."""
        try:
            return self._scenario.in_caller(index) if self._caller_runs else None
        except RuntimeError as error:
            self._caller_runs = False
            warn(
                f"{str(error).rstrip('.')}. This happened in the calling process, which repeats a "
                "few seeds to check the workers. The study continues in the workers, but their "
                "runs cannot be compared with runs made here. Check for yourself that the workers "
                "have the settings that you intend."
            )
            return None

    def _why_workers_differ(self, changed: list[str]) -> str:
        """Return sentences on why a worker's result differs from the caller's, and what to do."""
        if settings := contrast(self._own(), self._in_worker(), _HERE_AND_THERE):
            return f"The likely cause is that {settings}. {_PASS_IT}"
        if changed:
            return (
                f"The model changes {listed(changed)} as it runs. Create such variables inside the "
                "function, so that every run starts afresh."
            )
        return (
            "Something that the model reads must be different in the workers, such as a setting, "
            f"a file, a package, the number of BLAS threads, or the hashes of strings. {_PASS_IT}"
        )

    def _compare_with_caller(self, index: int, theirs: Outputs) -> None:
        """Repeat one of the pool's runs in the calling process, and report any difference.

        `theirs` is the pool's result. If the two differ, the seed is run several more times in both
        places. That tells a model that ignores its seed from a worker that has a different model.
        """
        if self._pool.shares_memory:
            self._pause()
        ours = self._in_caller(index)
        if ours is None or not (names := self._differing(ours, theirs)):
            return
        self._pause()
        tries = 2 if all(_has_digits(ours, name) for name in names) else _TRIES
        here = self._unsteady([ours, *(self._scenario.in_caller(index) for _ in range(tries))])
        there = self._unsteady([theirs, *self._scenario.in_pool([index] * tries)])
        changed = self._changed_variables()
        # Unseeded random numbers would vary in both places. Variation in only one suggests state.
        one_sided = [x for x in names if (x in here) != (x in there) and _has_digits(ours, x)]
        if changed and one_sided:
            self._keeps_state(index, one_sided)
        if steady := [name for name in names if name not in here | there]:
            self._refuse(
                steady,
                f"{self._scenario.where(index)} gives {steady[0]} = {ours[steady[0]]} in this "
                f"process and {theirs[steady[0]]} in a worker, so the workers do not run your "
                f"model as you have set it up. {self._why_workers_differ(changed)}",
            )
        if rest := [name for name in names if name not in self._erratic]:
            self._does_not_repeat(index, rest)

    def check_start(self, first: Outputs, again: Outputs, second: Outputs) -> None:
        """Check that a scenario's first runs can be reproduced, before the study relies on them.

        The pool made all three runs: `first` and `again` with the first seed, and `second` with the
        second seed.
        """
        self._known = {0: first, 1: second}
        self._await_fingerprint()
        self._check_threads()
        self._compare_with_caller(0, first)
        # A worker's copy starts every run with the model's original variables, so state that the
        # model keeps shows only from the second run.
        if self._caller_runs and self._changed_variables():
            self._compare_with_caller(1, second)
        if names := self._differing(first, again):
            self._does_not_repeat(0, names)
        self._scenario.changes_itself |= bool(changed := self._changed_variables())
        for index, run in self._known.items() if changed and self._among_others else ():
            self._pause()
            alone = self._scenario.on_a_copy(self._untouched, index) or {}
            if names := self._differing(run, alone):
                self._refuse(
                    names,
                    f"{self._scenario.where(index)} gives a different value of {names[0]!r} when "
                    "it runs alone than after the other scenarios. Their runs change "
                    f"{listed(changed)}, so one scenario's settings leak into another. Pass such "
                    "settings to each scenario as arguments, with functools.partial.",
                )
        own, there = self._own(), self._in_worker()
        if self._caller_runs and differences(own, there):
            warn(
                f"The workers' copy of {mention(self._name)} is not the same as yours: "
                f"{contrast(own, there, _HERE_AND_THERE)}. That may change the results, so every "
                f"run will be made here as well and compared, which is slow. {_PASS_IT}"
            )

    def check_later(self, latest: int, *, at_the_end: bool) -> None:
        """Repeat some seeds during the study or at its end, and report any that give a new result.

        A model that keeps state may pass the first check, and differ only after many runs. `latest`
        is the index of the last replication that the study has used.
        """
        self._check_threads()
        runs = self._known = self._runs()
        if at_the_end and (self._scenario.changes_itself or self._changed_variables()):
            self._compare_with_untouched()
        if not any(x is not None and name not in self._erratic for name, x in runs[0].items()):
            return
        others = self._to_compare_at_the_end() if at_the_end else []
        for index in dict.fromkeys([latest, *others]):
            self._compare_with_caller(index, runs[index])
        if not self._caller_runs or (at_the_end and self._scenario.changes_itself):
            self._repeat(list(dict.fromkeys([0, *others[:1]])))

    def _to_compare_at_the_end(self) -> list[int]:
        """Return the indices of the runs to repeat in the calling process when the study ends.

        These are all n runs if the workers' copy of the model is known to differ. They are about
        2√n runs if threads or a shared generator could have affected some, and otherwise at most a
        few.
        """
        runs, names = self._known, self._varying()
        if self._caller_runs and differences(self._own(), self._in_worker()):
            return unusual_first(runs, names)
        holds_generator = generators_among(self._changed_variables(), self._at_first)
        if self._caller_runs and (self._scenario.in_threads or holds_generator):
            # To move the mean by one standard error, a fault must affect on the order of √n runs.
            return unusual_first(runs, names)[: 2 * math.isqrt(len(runs))]
        return spot_checks(runs, names)

    def _compare_with_untouched(self) -> None:
        """Check whether earlier runs affected later ones, by repeating some on a fresh model.

        The fresh model is a copy from before the study. The runs with the most extreme outputs are
        the ones repeated, since a setting that some run has changed may affect only a few later
        runs.
        """
        runs, scenario = self._known, self._scenario
        names = [x for x, value in runs[0].items() if value is not None and self._goal.governs(x)]
        chosen = unusual_first(runs, names)[:_TRIES] if names and self._untouched else []
        self._pause()
        copies = {index: scenario.on_a_copy(self._untouched, index) or {} for index in chosen}
        # If the model ignores its seed, an output with few possible values may repeat by chance.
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
        """Run the given replications again in the pool, and report any that give a new result."""
        runs = self._known
        for index, now in zip(indices, self._scenario.in_pool(indices), strict=True):
            if not (names := self._differing(then := runs[index], now)):
                continue
            changed = self._changed_variables()
            holds_state = index == 0 and changed and not generators_among(changed, self._at_first)
            # The seed gave the same result twice at the start. That was no coincidence if the value
            # has many digits, or if no other run gave it. The change must then come from state.
            alone = [x for x in names if sum(run.get(x) == then[x] for run in runs.values()) == 1]
            if found := [x for x in names if _has_digits(then, x) or (holds_state and x in alone)]:
                self._keeps_state(index, found)
            if rest := [name for name in names if name not in self._erratic]:
                self._does_not_repeat(index, rest)

    def model_as_it_was(self) -> Callable[..., object]:
        """Return the model, or a copy from before the study if runs have changed its variables."""
        if not (changed := self._changed_variables()):
            return self._scenario.model
        if self._untouched is None:
            raise ValueError(
                f"{subject(self._name)} is not safe to run in threads: its runs have left "
                f"{listed(changed)} changed. The model cannot be pickled, so there is no unchanged "
                "copy to start again from. Restore the original values, and repeat the call "
                "without executor=."
            )
        return pickle.loads(self._untouched)

    def _another_model(self, reason: str) -> ValueError:
        """Return the error which says that the checkpoint's runs came from a different model.

        `reason` gives the evidence, in complete sentences that are inserted into the message.
        """
        return ValueError(
            f"The checkpoint {self._journal.path} seems to belong to another model, and the runs "
            f"of two models must not be mixed. {reason} The file was left as it is. To start "
            "afresh, pass another path as checkpoint=."
        )

    def check_stored(self, *, every_run: bool) -> list[str]:
        """Raise an error unless the checkpoint's runs of this scenario came from the present model.

        Stored runs are made again and compared. A few are enough if the model's fingerprint is
        unchanged, unless `every_run` is set. Otherwise all are compared. Return the names of the
        outputs that the model now has and the stored runs lack.
        """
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
                f"A comparison with the model that made it shows that {edits}. "
                f"{subject(self._name)} gives different results for the same seed, so repeating "
                "the stored runs cannot show that this change is harmless."
            )
        if new := [name for name in erratic if name not in self._erratic]:
            self._does_not_repeat(start, sorted(new))
        added = [x for x in now if now[x] is not None and not any(x in r for r in runs.values())]
        # An array that was left out of the stored runs stays out, unless eps names it.
        candidates = (x for x in added if array_of(x) is None or isinstance(self._goal.eps, dict))
        if needed := [name for name in candidates if self._goal.governs(name)]:
            raise self._another_model(
                f"The stored runs lack {quoted(needed)}, which the model now returns. To continue "
                "from those runs, pass eps as a dict that names only the outputs that they have."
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
        """Raise an error if a new run, `now`, differs from the checkpoint's run of the same seed.

        `edits` describes how the model's fingerprint has changed, for the message.
        """
        then = self._journal.runs[index, self._name]
        # A stored NaN is not compared, because the user may since have fixed the model.
        if names := [x for x in self._differing(then, now) if then[x] == then[x]]:
            self._compare_with_caller(index, now)
            cause = (
                f"A comparison of the two models shows that {edits}."
                if edits
                else "No edit was found, so the model may read data that has changed, or it may "
                "ignore its seed."
            )
            raise self._another_model(
                f"{self._scenario.where(index)} now gives {names[0]} = {shown(now[names[0]])}, but "
                f"the stored run has {shown(then[names[0]])}. {cause}"
            )
