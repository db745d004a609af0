"""The function `run`, which simulates a model once, until its estimate is precise enough."""

from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TypedDict, Unpack, overload

import numpy as np

from jaxstop_kernels.functions import programs_in, slow_operations

from ..components.estimation import Relative
from ..execution.external import external_run
from ..execution.job import Design, Job
from ..execution.options import Options
from ..execution.pace import Forecast
from ..execution.single_run import slices
from ..execution.stages import Stage
from ..execution.study import announce, warn_if_slow
from ..inference.judge import Verdict
from ..inputs.observations import Observations
from ..jax_support.jax_settings import engine_settings
from ..models.base import Model
from ..models.external import External
from ..results.estimate import Estimate, estimate_of
from ..results.outcomes import Outcomes
from ..rules.auto import AUTO, Auto
from ..rules.base import Rule
from ..rules.risk_efficient import need_estimate, need_precision_rule
from ..targets.base import Target
from ..targets.mean import MEAN
from .judged_run import JudgedRun
from .verdicts import empty_summaries, extended, method_of, must_go_on, verdict_on, warn_of

_OPTIONS = Options(1, progress=False)


def _needs_checks(design: Design) -> bool:
    """Return whether a run's values must be kept and checked before its interval is trusted.

    A built-in model with a known long-run variance σ² needs no checks, unless the rule makes an
    assumption that the model may not meet, such as independence. Models that give no ordinary
    series of values cannot be checked.
    """
    path, traits, method = design.plan.path, design.traits, method_of(design)
    in_doubt = traits.covariance is None or method.assumes_independence or method.assumes_variance
    has_values = traits.own_target is None and not (path.jumps or path.averages)
    return has_values and bool(in_doubt or programs_in(path))


def _in_the_engine(job: Job, stage: Stage, helper: Executor) -> tuple[Outcomes, Verdict]:
    """Simulate a JAX model until its rule stops and the checks agree, and return both results.

    The results are the rule's `Outcomes` and the checks' `Verdict`. The compiled loop (the engine)
    runs in slices. The thread `helper` summarises each slice's values for the checks while the
    engine computes the next slice.

    The function calls itself when the run needs a further stage, such as the main run after a pilot
    run, or must start again in other units.
    """
    design, checked = stage.design, stage.awaiting is None and _needs_checks(stage.design)
    empty = empty_summaries(design, float(stage.warmups[0])) if checked else []
    summaries = helper.submit(list, empty)
    forecast, is_sized = Forecast(job, design, 1), job.magnitude is not None
    for part in slices(stage, tapped=checked):
        forecast.observe(part.outcomes)
        if part.chunks and not is_sized:
            sizes = np.abs(Observations.join(part.chunks).values)
            is_sized = len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]) > 0
            # Values are scaled by eps at first. If their squares could then underflow, start again
            # with the output's own magnitude as the scale.
            if magnitude := design.better_magnitude(sizes):
                job = job.but(magnitude=magnitude)
                again = Stage.first(job, job.design(most_lanes=1), stage.replications)
                return _in_the_engine(job, again, helper)
        summaries = helper.submit(list, map(extended, summaries.result(), part.chunks))
        if not len(part.outcomes):
            continue
        if stage.goes_on(part.outcomes).any():
            return _in_the_engine(job, stage.following(part.outcomes), helper)
        outcomes = stage.reported(part.outcomes)
        whole = list(map(extended, summaries.result(), part.unfinished))
        verdict = verdict_on(job, design, outcomes, whole or summaries.result())
        if not must_go_on(design, outcomes, verdict):
            return outcomes, verdict
    raise AssertionError("The slices never end.")


class _Options(TypedDict, total=False):
    relative: Relative
    confidence: float
    target: Target
    seed: int
    warmup: float | str | None
    max_time: float | None


@overload
def run(
    model: Model, rule: Auto = ..., *, eps: float, **options: Unpack[_Options]
) -> Estimate[float]: ...
@overload
def run(
    model: Model, rule: Rule, *, eps: float, **options: Unpack[_Options]
) -> Estimate[float | np.ndarray]: ...
def run(  # type: ignore[misc]
    model: Model,
    rule: Rule = AUTO,
    *,
    eps: float,
    relative: Relative = False,
    confidence: float = 0.95,
    target: Target = MEAN,
    seed: int = 0,
    warmup: float | str | None = None,
    max_time: float | None = None,
) -> Estimate[float | np.ndarray]:
    """Simulate a model until the stopping rule stops, and return the estimate with its interval.

    The run uses the random numbers of replication 0 of `coverage` with the same seed. Unlike
    `coverage`, it does not need to know the true value. If the interval cannot be trusted, a
    warning and the result's `status` say why.

    Args:
        model: The model to simulate.
        rule: The stopping rule.
        eps: The half-width to reach.
        relative: True makes `eps` a fraction of the estimate's absolute value, and "sd" makes it a
            fraction of the output's standard deviation.
        confidence: The nominal coverage of the interval.
        target: The statistic to estimate.
        seed: The seed of the random streams.
        warmup: A time to delete from the start of each path, or "auto" to choose that time by
            MSER-5. If what remains still has an atypical start, the rule `Auto` deletes that too.
            Pass 0 to delete nothing.
        max_time: The longest that the run may last after its warm-up. The default is 200 times the
            expected run length, and at least 1e7 steps. If the long-run variance σ² is not known,
            the default is 1e8 steps.

    Returns:
        An `Estimate`.

    Examples:
        >>> import jaxstop as js
        >>> estimate = js.run(js.AR1(0.5, mean=10), eps=0.01, relative=True)
        >>> estimate.converged, round(estimate.value)
        (True, 10)
    """
    need_precision_rule(rule)
    need_estimate(target)
    job = Job(model, rule, eps, relative, confidence, target, None, seed, warmup, max_time)
    design = job.design(most_lanes=1)
    announce([(job, design)], _OPTIONS)
    if isinstance(model, External):
        judged = JudgedRun(job, design, "The run")
        external_run(judged, model, 0)
        judged.warn_if_failed()
        return judged.estimate()
    with engine_settings(), ThreadPoolExecutor(1) as helper:
        stage = Stage.first(job, design, np.zeros(1, np.int64))
        outcomes, verdict = _in_the_engine(job, stage, helper)
    steps = outcomes.columns["costs"][0] * design.traits.steps_per_time
    warn_if_slow(slow_operations(design.plan), steps, set())
    warn_of(verdict, "The run")
    return estimate_of(outcomes, job.confidence, verdict)
