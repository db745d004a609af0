"""How often a rule's interval holds the truth."""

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
    targets = checks.several("target", target)
    if len(targets) > 1 and truths.given is not None:
        raise ValueError(
            'One truth cannot serve several targets. Pass truth="estimate", or study each target '
            "by itself and add the tables."
        )
    return targets


def coverage_of(jobs: Sequence[Job], options: Options, truths: Truths) -> CoverageTable:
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
    """Run a stopping rule many times, and measure how often its interval holds the truth.

    Lists give a row for each combination. Rows share their random streams.

    Args:
        model: A model, or a list of them.
        rule: A stopping rule, or a list of them.
        eps: The half-width to reach, or a list of them.
        relative: True makes `eps` a share of the estimate's size, and "sd" a share of the output's
            standard deviation.
        confidence: The nominal coverage, or a list of them.
        target: What is estimated, or a list of targets.
        truth: The target's true value, if the model does not know it. "estimate" finds it by a
            reference run, to a twentieth of the rows' smallest half-width. The error of that, or of
            an `Estimate`, is carried into the table.
        replications: The runs for each row. Run i depends on the seed and i alone.
        seed: The seed of the random streams: a whole number, or a JAX key.
        warmup: A time to delete from the start of each path, or "auto" for MSER-5. `Auto` also
            deletes an atypical start that remains, unless you pass 0, which deletes nothing.
        max_time: The cap on each run after its warm-up. By default it is 200 times the expected run
            length, and at least 1e7 steps; or 1e8 steps where σ² is not known.
        progress: Whether to show a bar. By default, only for long runs on a terminal or in a
            notebook.
        workers: The threads to use. By default, one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.
        checkpoint: A file to save progress in. The same call resumes from it.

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
