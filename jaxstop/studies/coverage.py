"""The study that measures how often a stopping rule's interval contains the true value."""

import itertools
import os
from collections.abc import Sequence

from numpy.typing import ArrayLike

from ..components.estimation import Relative
from ..execution.job import Job
from ..execution.options import Options
from ..execution.study import run_study, warn_of_failures
from ..inputs import checks
from ..models.base import Model
from ..results.estimate import Estimate
from ..results.tables import CoverageTable
from ..rules.auto import AUTO
from ..rules.base import Rule
from ..rules.risk_efficient import need_precision_rule
from ..targets.base import Target
from ..targets.mean import MEAN
from .truths import Truths


def targets_of(target: object, truths: Truths) -> list[Target]:
    """Return a study's targets as a list.

    Raise an error if the user passed several targets and a value for `truth`, since each target has
    its own true value.
    """
    targets = checks.several("target", target)
    if len(targets) > 1 and truths.given is not None:
        raise ValueError(
            "One truth cannot serve several targets, because each target has a different true "
            'value. Pass truth="estimate" to estimate each of them. Or call the study once for '
            "each target with its truth, and join the tables with +."
        )
    return targets


def coverage_of(jobs: Sequence[Job], options: Options, truths: Truths) -> CoverageTable:
    """Run each job's replications, and return a coverage table with one row for each job."""
    rows = [(job, job.design(most_lanes=max(options.replications, 2))) for job in jobs]
    extras = truths.before(rows, options)
    return CoverageTable(run_study("coverage", rows, options, extras, truths.settle))


def coverage(
    model: Model | Sequence[Model],
    rule: Rule | Sequence[Rule] = AUTO,
    *,
    eps: float | Sequence[float],
    relative: Relative = False,
    confidence: float | Sequence[float] = 0.95,
    target: Target | Sequence[Target] = MEAN,
    truth: ArrayLike | Estimate | str | None = None,
    replications: int = 1000,
    seed: int = 0,
    warmup: float | str | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> CoverageTable:
    """Run a stopping rule many times, and measure how often its interval contains the true value.

    If you pass lists, the table has a row for each combination of their items. All rows use the
    same random numbers, so that differences between rows are measured precisely.

    Args:
        model: A model, or a list of them.
        rule: A stopping rule, or a list of them.
        eps: The half-width to reach, or a list of them.
        relative: True makes `eps` a fraction of the size of the estimate. "sd" makes it a fraction
            of the output's standard deviation.
        confidence: The nominal coverage, or a list of them.
        target: What is estimated, or a list of targets.
        truth: The target's true value, if the model does not know it: a number, an `Estimate`, or
            "estimate". "estimate" makes a long reference run, until its half-width is a twentieth
            of the smallest in the table. The table's standard errors include the uncertainty of a
            reference run or of an `Estimate`.
        replications: The number of runs for each row. The random numbers of run i depend only on
            the seed and on i.
        seed: The seed of the random streams: a whole number, or a JAX key.
        warmup: The length of time to delete from the start of each path, or "auto" to choose it by
            the MSER-5 rule. The rule `Auto` also deletes any atypical start that remains. Pass 0 to
            delete nothing.
        max_time: The longest that a run may last after its warm-up. By default it is 200 times the
            expected run length, and at least 1e7 steps. If the model does not know its asymptotic
            variance σ², the default is 1e8 steps.
        progress: Whether to show a progress bar. By default one appears only for long runs, on a
            terminal or in a notebook.
        workers: The number of threads. By default there is one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.
        checkpoint: A file in which to save progress. Repeating the call resumes from that file.

    Returns:
        A `CoverageTable`.

    Examples:
        >>> import jaxstop as js
        >>> table = js.coverage(js.MM1(0.5), js.Sectioning(), eps=[0.1, 0.05], replications=100)
        >>> len(table), table[0].truth, table[0].coverage > 0.85
        (2, 1.0, True)
    """
    options, truths = Options(replications, progress, workers, executor, checkpoint), Truths(truth)
    rules = checks.several("rule", rule)
    for one in rules:
        need_precision_rule(one)
    lists = [checks.several("model", model), targets_of(target, truths), rules]
    lists += [checks.several("confidence", confidence), checks.several("eps", eps)]
    jobs = [
        Job(source, method, width, relative, level, aim, truths.given, seed, warmup, max_time)
        for source, aim, method, level, width in itertools.product(*lists)
    ]
    table = coverage_of(jobs, options, truths)
    warn_of_failures(table)
    return table
