"""The study that measures the accuracy of estimators of the asymptotic variance σ²."""

import itertools
import os
from collections.abc import Sequence

from ..components.labels import distinct_labels
from ..execution.job import Job
from ..execution.options import Options
from ..execution.study import run_study, warn_of_failures
from ..inputs import checks
from ..models.base import Model
from ..results.tables import VarianceTable
from ..rules.fixed_sample import FixedSample
from ..variance.base import Variance


def variance_study(
    model: Model | Sequence[Model],
    variance: Variance | Sequence[Variance],
    *,
    time: float | Sequence[float],
    replications: int = 1000,
    seed: int = 0,
    warmup: float | str | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> VarianceTable:
    """Measure the bias, standard deviation and RMSE of variance estimators at given run lengths.

    Each estimator estimates the asymptotic variance σ², which is the limit of time × the variance
    of the sample mean. If you pass lists, the table has a row for each combination of their items.
    All rows use the same random numbers.

    Args:
        model: A model, or a list of them. Each must have scalar output and know its σ².
        variance: An estimator of σ², or a list of them.
        time: A run length, or a list of them.
        replications: The number of runs for each row. The random numbers of run i depend only on
            the seed and on i.
        seed: The seed of the random streams.
        warmup: The length of time to delete from the start of each path, or "auto" to choose it by
            the MSER-5 rule.
        progress: Whether to show a progress bar. By default one appears only for long runs, on a
            terminal or in a notebook.
        workers: The number of threads. By default there is one for each core or accelerator.
        executor: A Dask client or a `concurrent.futures` executor to share the work.
        checkpoint: A file in which to save progress. Repeating the call resumes from that file.

    Returns:
        A `VarianceTable`.

    Examples:
        >>> import jaxstop as js
        >>> table = js.variance_study(js.AR1(0.5), js.BatchMeans(), time=[100, 1000])
        >>> table[0].variance, table[1].rmse < table[0].rmse
        (4.0, True)
    """
    options = Options(replications, progress, workers, executor, checkpoint)
    lists = (
        checks.several(n, v) for n, v in (("model", model), ("variance", variance), ("time", time))
    )
    rows, estimators, truths = [], [], []
    for one_model, estimator, one_time in itertools.product(*lists):
        checks.component("variance", estimator, Variance, "BatchMeans()")
        rule = FixedSample(checks.positive("time", one_time), variance=estimator)
        job = Job(one_model, rule, 1.0, seed=seed, warmup=warmup)
        design = job.design(most_lanes=max(options.replications, 2))
        truth = design.traits.covariance
        if truth is None or truth.shape != (1, 1) or not truth.item() > 0:
            raise ValueError(
                "variance_study compares each estimate with the model's true σ², so the model "
                f"must have one output and a known σ² above 0. {one_model!r} does not meet that "
                "condition. If you know σ², pass it as variance= to IID, Markov or External."
            )
        rows.append((job, design))
        estimators.append(estimator)
        truths.append(truth.item())
    extras = [
        {"estimator": label, "variance": truth}
        for label, truth in zip(distinct_labels(estimators), truths, strict=True)
    ]
    table = VarianceTable(run_study("variance", rows, options, extras))
    warn_of_failures(table)
    return table
