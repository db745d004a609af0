"""The main loop of `replicate` and `select`, which runs scenarios until there are enough runs."""

import contextlib
import dataclasses
import itertools
import math
import os
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ...console.progress import progress_bar
from ...execution.executors import pool_for
from ...execution.options import Options
from ...inference.intervals import FEWEST
from ...inputs import checks
from .audit import ThreadsInterfereError
from .goal import Goal
from .journal import Journal
from .outputs import pooled_in
from .runs import Progress, Runs
from .scenario import Scenario
from .seeds import MOST_REPLICATIONS, Seeds

_SECONDS_BETWEEN_FORECASTS, _FIRST_FORECAST = 0.1, 5

Models = dict[str | None, Callable[..., Any]]
P = TypeVar("P", bound=Progress)


def models_of(argument: str, model: Any) -> Models:
    """Return the user's model, or dict of models, as a dict by scenario name.

    A single model gets the name None. `argument` is the name of the argument, for error messages.
    """
    if not isinstance(model, Mapping):
        checks.function(argument, model, "model(seed), or a dict of them")
        return {None: model}
    for name, function in model.items():
        checks.function(f"{argument}[{name!r}]", function, "of a seed")
    named: Models = {str(name): function for name, function in model.items()}
    if not model or len(named) < len(model):
        raise ValueError(
            f"{argument} must hold at least one scenario, and no two names may be the same when "
            "converted to strings, as 1 and '1' are. Pass a dict such as "
            "{'old': old_model, 'new': new_model}."
        )
    return named


def _check_pooled(journal: Journal, goal: Goal) -> None:
    """Raise an error if a checkpoint's runs were made with a different `pooled` argument."""
    for run in itertools.islice(journal.runs.values(), 1):
        if (stored := sorted(pooled_in(run))) != sorted(goal.pooled):
            raise ValueError(
                f"The checkpoint {journal.path} was made with pooled={stored}, but this call has "
                f"pooled={sorted(goal.pooled)}. Pooled outputs are stored differently from others, "
                f"so its runs cannot be reused. The file was left as it is. Pass pooled={stored} "
                "again, or pass another path as checkpoint=."
            )


def _rescue(journal: Journal) -> str:
    """Save the finished runs after an error, and return a note that tells the user where they are.

    The runs may have taken hours. If there is no checkpoint that can be written, they go to a
    temporary file.
    """
    if not journal.write():
        with contextlib.suppress(OSError):
            spare = journal.copy()
            spare.keep_in(Path(tempfile.mkdtemp(prefix="jaxstop-")) / "replications.jsonl")
            journal = spare
    if not journal.write():
        return (
            "The finished runs are lost, because they could not be written to any file, not even "
            "in the temporary folder. Next time, pass checkpoint= with a path that can be written."
        )
    return (
        "The finished runs are kept. To continue from them, repeat the call with "
        f"checkpoint={str(journal.path)!r}. They can be reused only if the model still gives the "
        "same results for their seeds."
    )


@dataclasses.dataclass
class Driver:
    """The loop that runs the scenarios, with the settings that `replicate` and `select` share."""

    seed: int
    max_replications: int
    max_seconds: float | None
    shows_bar: bool | None
    workers: int | None
    executor: object
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        seconds = self.max_seconds
        self._deadline = time.monotonic() + (
            math.inf if seconds is None else checks.positive("max_seconds", seconds)
        )
        self.seed = checks.whole("seed", self.seed, 0, 2**63)
        self._most = checks.whole("max_replications", self.max_replications, 2, MOST_REPLICATIONS)
        self.workers = Options(self._most, self.shows_bar, self.workers).workers
        self.seeds = Seeds(self.seed)

    def run(self, models: Models, goal: Goal, begin: Callable[[], P]) -> tuple[P, str]:
        """Run the models until the stopping rule that `begin()` creates has enough runs.

        Return that rule, which holds the runs, and the status for any row that is still unfinished:
        "max_seconds" or "max_replications". If runs in threads turn out to interfere with each
        other, this call's runs are discarded and made again one at a time.
        """
        journal = Journal(self.seed, goal.confidence, list(models), goal.ratio)
        if self.checkpoint is not None:
            journal.keep_in(self.checkpoint)
            _check_pooled(journal, goal)
        stored = dict(journal.runs)
        with pool_for(self.workers, self.executor) as pool:
            while True:
                scenarios = [
                    Scenario(*named, self.seeds, pool, goal.pooled) for named in models.items()
                ]
                runs = Runs(scenarios, journal, progress := begin(), goal)
                try:
                    runs.check_stored()
                    return progress, self._finish(runs, progress, journal)
                except ThreadsInterfereError:
                    journal.keep_only(stored)
                    models, pool.one_at_a_time = runs.models_as_they_were(), True

    def _finish(self, runs: Runs, progress: Progress, journal: Journal) -> str:
        """Run the study to its end, and check that its runs can be reproduced from their seeds.

        Return the status for any table row that has not reached its eps. If anything raises an
        exception, the finished runs are saved first.
        """
        try:
            with contextlib.closing(runs):
                while True:
                    unmet = self._until_done(runs, progress)
                    runs.audit(len(progress) - 1, at_the_end=True)
                    if not progress.starts_again():
                        return unmet
        except BaseException as ending:
            if journal.runs and not isinstance(ending, ThreadsInterfereError):
                ending.add_note(_rescue(journal))
            raise

    def _until_done(self, runs: Runs, progress: Progress) -> str:
        """Feed runs to the stopping rule until it is done or a limit is reached.

        Return the status for any row that is still unfinished. This also updates the progress bar.
        """
        due, layout = 0.0, "{n} of about {total} runs |{bar}| {elapsed}<{remaining}"
        with progress_bar(self.shows_bar, FEWEST, 0, layout) as bar:
            for scenarios in runs.in_order(self._most):
                progress.add(scenarios)
                count = len(progress)
                if bar is not None:
                    if count >= _FIRST_FORECAST and time.monotonic() > due:
                        bar.total = math.ceil(min(progress.forecast(), self._most))
                        due = time.monotonic() + _SECONDS_BETWEEN_FORECASTS
                    bar.total = max(bar.total, count)
                    bar.update()
                if progress.done():
                    break
                if count > 1 and time.monotonic() > self._deadline and not runs.has(count):
                    return "max_seconds"
        return "max_replications"
