"""The best of several Python models."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..components.estimation import Relative
from ..console.messages import listed, warn
from ..inference.judge import warning_lines
from ..inference.statuses import Status
from ..inputs import checks
from ..results.summaries import SummaryTable
from .replication.constrained import ConstrainedContest
from .replication.constraints import Constraint, checked_constraints
from .replication.contest import Contest
from .replication.driver import Driver, models_of
from .replication.goal import Goal

# Each run works through every pair.
MOST_SCENARIOS = 1000


def _objective(output: str | None, with_eps: list[str], constraints: list[Constraint]) -> str:
    """Return the output to choose by. If it is not named, it is the one without a constraint."""
    free = [name for name in with_eps if all(name != one.output for one in constraints)]
    if output is None and len(free) != 1:
        raise ValueError("Name the output to choose by with output=, and give it an entry in eps.")
    output = free[0] if output is None else output
    if output not in with_eps:
        raise ValueError(
            f"eps has no entry for {output!r}, the output to choose by. Add the smallest "
            "difference in it that matters. If it is a fixed cost, any positive number will do."
        )
    if unused := [name for name in free if name != output]:
        raise ValueError(
            f"eps names {unused[0]!r}, which is neither the output to choose by nor in subject_to. "
            "Give it a constraint, or leave it out of eps."
        )
    return output


def select(
    scenarios: Mapping[Any, Callable[[int], Any]],
    *,
    eps: float | Mapping[str, float],
    output: str | None = None,
    minimize: bool = False,
    subject_to: Mapping[str, tuple[str, float] | Sequence[tuple[str, float]]] | None = None,
    relative: Relative | Mapping[str, Relative] = False,
    confidence: float = 0.95,
    seed: int = 0,
    max_replications: int = 10_000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SummaryTable:
    """Run scenarios on common seeds, dropping each once it is out, until the best is left.

    With the stated confidence, the mean of the one chosen is less than `eps` from the best. That
    is measured and not proved, and an event that no run has met can defeat it. Winning flatters the
    winner's own estimate, so the intervals are widened for the number of scenarios.

    Args:
        scenarios: A dict of two or more models, each as `replicate` takes it. A tie goes to the
            first.
        eps: The smallest difference that matters. With `subject_to`, a dict with an entry for the
            output to choose by, and one for each constrained output.
        output: The output to choose by, if the models return several.
        minimize: Whether the smallest mean is the best.
        subject_to: Limits on the means of outputs, such as `{"service": (">=", 0.8)}`. A list of
            two such pairs gives a range, and a limit on an array holds for each element. The
            chosen scenario meets each limit to within that output's eps. No scenario that meets
            them all by more than eps is better by the objective's eps or more.
        relative: True makes `eps` a share of the size of the leader's mean, and "sd" a share of
            its standard deviation. For a constraint, they are those of each scenario itself. A
            dict gives one for some outputs, and the others have False.
        confidence: The nominal chance of a right choice.
        seed: The seed from which the replications' seeds are made.
        max_replications: The most to run of each scenario.
        max_seconds: After this long it waits for no further run.
        progress: Whether to show a bar. By default, only for long runs on a terminal or in a
            notebook.
        workers: The processes to use. By default the models run in the calling thread.
        executor: A Dask client or a `concurrent.futures` executor to run the models in.
        checkpoint: A file that keeps each finished run, which `replicate` can also take up.

    Returns:
        A `SummaryTable` with a row for each scenario. `best` names the one chosen; at a cap it is
        None, and `contenders` names those that are still in. With `subject_to`, each scenario
        also has a row for each constrained output, and `best` is None if none is feasible.

    Examples:
        >>> import functools
        >>> import numpy as np
        >>> import jaxstop as js
        >>> def cost(staff, seed):
        ...     return staff + np.random.default_rng(seed).gamma(9, 1 / staff)
        >>> levels = {staff: functools.partial(cost, staff) for staff in range(1, 6)}
        >>> js.select(levels, eps=0.2, minimize=True).best
        '3'
        >>> def day(staff, seed):
        ...     return {"cost": 100 * staff, "wait": cost(staff, seed) - staff}
        >>> levels = {staff: functools.partial(day, staff) for staff in range(1, 6)}
        >>> eps, limit = {"cost": 1, "wait": 0.1}, {"wait": ("<=", 2.5)}
        >>> js.select(levels, eps=eps, output="cost", minimize=True, subject_to=limit).best
        '4'

    References:
        The rule is this project's own variant of Kim and Nelson (2001), "A Fully Sequential
            Procedure for Indifference-Zone Selection in Simulation".
        Constraints follow Andradóttir and Kim (2010), "Fully Sequential Procedures for Comparing
            Constrained Systems via Simulation".
    """
    if not isinstance(scenarios, Mapping) or not 2 <= len(scenarios) <= MOST_SCENARIOS:
        raise ValueError(f"scenarios must be a dict of 2 to {MOST_SCENARIOS:,} models, by name.")
    models = models_of("scenarios", scenarios)
    if not isinstance(output, str | None):
        raise TypeError(f"output must be the name of one output, not {output!r}.")
    least = checks.flag("minimize", minimize)
    begin: Callable[[], Contest]
    if constraints := [] if subject_to is None else checked_constraints(subject_to, eps):
        goal = Goal(eps, relative, confidence)
        output = _objective(output, list(goal.eps), constraints)
        begin = functools.partial(
            ConstrainedContest, list(models), goal, output, constraints, minimize=least
        )
    else:
        if isinstance(eps, Mapping) and list(eps) != [output]:
            raise TypeError(
                "Without subject_to, eps must be one number. Name the output to choose by with "
                "output=."
            )
        eps = eps[str(output)] if isinstance(eps, Mapping) else eps
        eps = checks.positive("eps", eps, "It is the smallest difference that matters.")
        goal = Goal(eps if output is None else {output: eps}, relative, confidence)
        begin = functools.partial(Contest, list(models), goal, minimize=least)
    driver = Driver(seed, max_replications, max_seconds, progress, workers, executor, checkpoint)
    contest, unmet = driver.run(models, goal, begin)
    table, verdicts = contest.table(driver.seeds, unmet)
    lines = warning_lines(zip(table.names, verdicts, strict=True))
    if twins := contest.twins():
        lines.append(
            f"{listed(twins)} gave the same value in every run, so they differ seldom or never. If "
            "a lambda in a loop made them, all use the loop's last value: use functools.partial."
        )
    if not contest.done():
        lines.append(f"No choice was made among {listed(table.contenders)}. {Status(unmet).limit}.")
    if lines:
        warn("\n".join(lines))
    return table
