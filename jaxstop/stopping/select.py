"""`select`, which runs several Python models until it can say which has the best mean."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..components.estimation import Relative
from ..console.messages import warn
from ..inference.judge import warning_lines
from ..inference.statuses import Status
from ..inputs import checks
from ..results.row_names import named, quoted, subject_for
from ..results.summaries import SummaryTable
from .replication.constrained import ConstrainedContest
from .replication.constraints import Constraint, checked_constraints
from .replication.contest import Contest
from .replication.driver import Driver, models_of
from .replication.goal import Goal

# Every pair of scenarios is compared after each replication, so the work grows with the square of
# their number.
MOST_SCENARIOS = 1000


def _objective(output: str | None, with_eps: list[str], constraints: list[Constraint]) -> str:
    """Return the name of the output whose mean `select` maximises or minimises.

    If the user gave no `output`, it is the only output that has an eps and no constraint.
    """
    free = [name for name in with_eps if all(name != one.output for one in constraints)]
    if output is None and len(free) != 1:
        raise ValueError(
            f"select cannot tell which output to optimise, because eps names {len(free)} outputs "
            "that have no constraint, and not exactly one. Name the output to choose by with "
            "output=. In eps, give an entry for that output and for each constrained output, and "
            "no others."
        )
    output = free[0] if output is None else output
    if output not in with_eps:
        raise ValueError(
            f"eps has no entry for {output!r}, the output to choose by. Add one, with the smallest "
            f"difference in {output!r} that matters to you. If that output is a fixed cost, any "
            "positive number will do."
        )
    if unused := [name for name in free if name != output]:
        raise ValueError(
            f"eps names {unused[0]!r}, which is neither the output to choose by nor constrained in "
            "subject_to, so that entry would have no effect. Remove it from eps, or give "
            f"{unused[0]!r} a constraint in subject_to."
        )
    return output


def _no_choice(contenders: list[str], status: str) -> str:
    """Return the warning that `select` reached max_replications or max_seconds with no choice."""
    limit = "max_seconds" if status == Status.MAX_SECONDS else "max_replications"
    return (
        f"No choice was made, because select reached {limit} with {named('scenario', contenders)} "
        f"still in contention. Pass a larger {limit}, or a larger eps. If you also pass "
        "checkpoint=, a later call can continue from the replications that are finished."
    )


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
    """Find the scenario with the best mean, by running all on common seeds and dropping the losers.

    A scenario is no longer run once it is clearly worse than another. With the stated confidence,
    the mean of the chosen scenario is less than `eps` from the best mean. That guarantee has been
    measured in experiments, not proved, and a rare event that occurred in no run can defeat it.

    The winner's estimate tends to be too good, because it was picked for being the best. The
    intervals in the table are therefore widened for the number of scenarios.

    Args:
        scenarios: A dict of two or more models by name. Each is a function of a seed, as for
            `replicate`. A tie goes to the scenario that is listed first.
        eps: The smallest difference between two means that matters to you. With `subject_to`, pass
            a dict with an entry for the output to choose by, and one for each constrained output.
        output: The name of the output to choose by, if the models return several.
        minimize: If True, the smallest mean is the best. By default the largest is.
        subject_to: Limits on the means of outputs, such as `{"service": (">=", 0.8)}`. A list of
            two such pairs gives a range, and a limit on an array applies to each element. The
            chosen scenario meets each limit to within that output's eps. Among the scenarios that
            meet every limit with more than eps to spare, none beats the chosen one by the eps of
            `output` or more.
        relative: True makes `eps` a fraction of the absolute value of the leading scenario's mean,
            and "sd" makes it a fraction of that scenario's standard deviation. A constraint uses
            each scenario's own mean or standard deviation. A dict sets this by output, with False
            for the rest.
        confidence: The nominal probability of a correct choice.
        seed: The seed from which the seeds of the replications are made.
        max_replications: The most runs to make of each scenario.
        max_seconds: Stop waiting for further runs after this many seconds.
        progress: Whether to show a progress bar. By default, one is shown only for long studies, on
            a terminal or in a notebook.
        workers: The number of processes to use. By default the models run in the calling thread.
        executor: A Dask client or a `concurrent.futures` executor to run the models in.
        checkpoint: A file in which to keep each finished run. A later call of `select` or
            `replicate` with the same file reuses those runs.

    Returns:
        A `SummaryTable` with a row for each scenario, whose `best` is the name of the chosen one.
        If `max_replications` or `max_seconds` is reached first, `best` is None, and `contenders`
        names the scenarios that remain. With `subject_to`, each scenario also has a row for each
        constrained output, and `best` is None if no scenario is feasible.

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
        raise ValueError(
            f"scenarios must be a dict of 2 to {MOST_SCENARIOS:,} models by name, such as "
            "{'old': old_model, 'new': new_model}."
        )
    models = models_of("scenarios", scenarios)
    if not isinstance(output, str | None):
        raise TypeError(
            f"output must be the name of one output as a string, such as 'cost', not {output!r}."
        )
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
                "Without subject_to, select compares the scenarios on one output, so eps must be "
                "one number and not a dict. Pass that number as eps=, and name the output to "
                "choose by with output=."
            )
        eps = eps[str(output)] if isinstance(eps, Mapping) else eps
        hint = "It is the smallest difference between two scenarios' means that matters to you."
        eps = checks.positive("eps", eps, hint)
        goal = Goal(eps if output is None else {output: eps}, relative, confidence)
        begin = functools.partial(Contest, list(models), goal, minimize=least)
    driver = Driver(seed, max_replications, max_seconds, progress, workers, executor, checkpoint)
    contest, unmet = driver.run(models, goal, begin)
    table, verdicts = contest.table(driver.seeds, unmet)
    lines = warning_lines(zip(table._row_names(), verdicts, strict=True), subject_for)
    if twins := contest.twins():
        lines.append(
            f"Scenarios {quoted(twins)} gave the same value in every run, so they may all be the "
            "same model. This happens when lambdas are made in a loop, because they all use the "
            "loop variable's last value. If so, make each scenario with functools.partial(model, "
            "value) instead."
        )
    if not contest.done():
        lines.append(_no_choice(table.contenders, unmet))
    if lines:
        warn("\n".join(lines))
    return table
