"""Estimation of an unknown true value by a long reference run, for `truth="estimate"`.

The reference consists of many independent runs, with random numbers that no study uses. Because the
runs are independent, their spread gives a valid standard error, whatever the autocorrelation within
each run. The work is done in stages, each with new and longer runs. A stage is trusted only if it
agrees with the previous stage and is more precise.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxstop_kernels import status
from jaxstop_kernels.protocols import Estimator, Summary, VarianceKernel
from jaxstop_kernels.regions import Region, interval
from jaxstop_kernels.structs import kernel

from ..components.binding import Bound, BoundRule, Context, RuleBase
from ..console.messages import about
from ..console.progress import progress_bar
from ..execution.fixed_time import stopping_at
from ..execution.job import LONGEST_TIME, Design, Job
from ..execution.options import MOST_REPLICATIONS, Options
from ..execution.sampling import paths_between
from ..execution.study import announce, outcomes_of_rows
from ..inference import critical_values
from ..inference.statuses import STATUSES, Status
from ..inference.tails import heavy_tailed
from ..inference.tuning import TUNING
from ..inputs.observations import Observations
from ..results.outcomes import Outcomes
from ..results.rows import standard_error_of

# The number of runs in a stage, and the run length in steps at which to give up on a reference that
# is still not trusted. The second pair is for simulators in ordinary Python, which are slower.
_RUNS, _PATIENCE = 128, 1e7
_RUNS_ON_HOST, _PATIENCE_ON_HOST = 32, 1e5
_FIRST_STEPS, _LEAST_GROWTH, _MOST_GROWTH = 1024, 4, 32
_WARMUP_SHARE = 0.25
# Make a stage this much longer than the forecast need, since falling short costs a whole new stage.
_SPARE = 1.4
_MOST_ERRORS_APART = 4.0
_LAYOUT = "{l_bar}{bar}| {elapsed}<{remaining}"
_TAIL_SAMPLE = 16_384
# A quantile's runs may split between two values of a discrete distribution. Give up if the runs
# have this many steps and the minority still has this share. The runs would need to be hundreds of
# times as long to agree, and might never agree.
_PATIENCE_AT_A_JUMP, _EVEN_SPLIT = 2**16, 0.1


@kernel
class _NoInterval(VarianceKernel):
    """A variance estimator that reports a half-width of 0, for runs that need only an estimate."""

    estimator: Estimator

    def region(self, summary: Summary) -> Region:
        return interval(self.estimator.estimate(summary), jnp.zeros_like(summary.time), 0.0)


@dataclasses.dataclass(frozen=True, repr=False)
class ReferenceRun(RuleBase):
    """A rule that stops at a fixed time and reports the estimate without an interval."""

    time: float

    def _bind(self, context: Context) -> BoundRule:
        return stopping_at(context, self.time, Bound(_NoInterval(context.estimand.estimator)))


class ReferenceStage(NamedTuple):
    """The result of one stage of a reference run, as plain data for tables and checkpoints.

    `value` is the mean of the runs' estimates, and `error` is its standard error. Both have one
    entry for each component of the target. `time` is the length of each run after its warm-up.
    """

    number: int
    runs: int
    time: float
    warmup: float
    value: list[float]
    error: list[float]

    @property
    def half_width(self) -> float:
        """Return the half-width of the 95% interval, for the component with the largest error."""
        return max(self.error) * float(critical_values.student(0.95, self.runs - 1))


class Reference:
    """A reference run that estimates the true value of one target on one model, in stages."""

    def __init__(self, job: Job, design: Design, options: Options) -> None:
        self._job, self._design, self._options = job, design, options
        self.stage: ReferenceStage | None = None
        if not design.estimand.brownian:
            raise self._refusal(
                "The bias of this kind of estimate is as large as its random error, so averaging "
                "many runs would not give the true value."
            )
        host, self._scale = design.traits.on_host, design.traits.time_scale
        self._runs = _RUNS_ON_HOST if host else _RUNS
        steps = _PATIENCE_ON_HOST if host else _PATIENCE
        self._patience = max(steps * self._scale, job.max_time or 0)

    def _refusal(self, reason: str) -> ValueError:
        """Return the error for a reference run that has failed. `reason` is in whole sentences."""
        return ValueError(
            f'truth="estimate" could not find the true value of {self._job.target!r} on '
            f"{self._job.model!r}. {reason} If you know the true value, pass it as truth=."
        )

    def _estimates(self, number: int, time: float, warmup: float) -> np.ndarray:
        """Simulate the runs of stage `number`, and return their estimates, with shape [runs, d]."""
        rule, settings = ReferenceRun(time), {"relative": False, "truth": None, "eps": 1.0}
        job = self._job.but(rule=rule, warmup=warmup, max_time=None, **settings)
        rows, parts = [(job, job.design(most_lanes=self._runs))], []
        options = dataclasses.replace(self._options, replications=self._runs)
        announce(rows, options)
        # Number the runs above any replication of a study, so that they get other random numbers.
        runs = MOST_REPLICATIONS + self._runs * number + np.arange(self._runs)
        with (
            progress_bar(options.progress, 1, 0, _LAYOUT, f"reference, stage {number + 1}") as bar,
            contextlib.closing(outcomes_of_rows(rows, [runs], options)) as running,
        ):
            for _, outcomes in running:
                parts += [outcomes] if len(outcomes) else []
                if bar is not None:
                    # All the runs finish together, so the bar shows simulated time and not runs.
                    gained = np.sum(outcomes.columns.get("costs", 0)) + outcomes.gained_in_flight
                    bar.update(min(max(gained, 0) / self._runs / (time + warmup), 1 - bar.n))
        found = Outcomes.join(parts).columns
        if (code := found["status"].max()) != status.CONVERGED:
            raise self._refusal(about("The reference run", str(Status(STATUSES[code]).advice)))
        return found["estimates"]

    def _need_a_variance(self, stage: ReferenceStage) -> None:
        """Raise an error if a sample of the output has tails too heavy for a finite variance.

        The test applies only to estimates based on means, from JAX models that do not know their
        σ².
        """
        traits = self._design.traits
        if (
            traits.on_host
            or traits.covariance is not None
            or self._design.estimand.errors != "means"
        ):
            return
        end = stage.warmup + 2 * _TAIL_SAMPLE * self._scale
        paths, _ = paths_between(self._design, stage.warmup, end, _TAIL_SAMPLE)
        if heavy_tailed(Observations.join(paths)):
            raise self._refusal(
                "The output's tail appears too heavy for its variance to be finite, so the "
                "standard error of a reference run would be unreliable."
            )

    def _doubt(
        self, before: ReferenceStage, now: ReferenceStage, estimates: np.ndarray
    ) -> str | None:
        """Return a sentence that says why the stage `now` cannot be trusted, or None if it can.

        The stage is compared with the previous one, `before`. It is doubted if all its runs give
        the same mean, if its value has moved by more than four standard errors, if its standard
        error has fallen too slowly, or if its runs' estimates are very skewed. With `relative=True`
        it is also doubted if its value is within four standard errors of 0.
        """
        value, error, old, old_error = map(
            np.array, (now.value, now.error, before.value, before.error)
        )
        if not error.any():
            # All runs gave the same value. That is normal for a quantile of a discrete
            # distribution.
            settled = self._design.estimand.errors != "means" and (
                (np.abs(value - old) <= _MOST_ERRORS_APART * old_error).all()
            )
            return (
                None
                if settled
                else (
                    "The output has been constant, so a rare event that affects it may not have "
                    "occurred yet."
                )
            )
        if (np.abs(value - old) > _MOST_ERRORS_APART * np.hypot(error, old_error)).any():
            return (
                "The estimate drifts as the runs get longer, so the model may have no steady state."
            )
        # The error should fall as time^(−1/2). Require at least time^(−1/4), which is half way
        # between that rate and no improvement.
        if (error > old_error * (before.time / now.time) ** 0.25).any():
            return (
                "The runs' estimates do not get closer together as the runs get longer, so "
                "either some are stuck or the model has no steady state."
            )
        x = (estimates - value)[:, error > 0] / error[error > 0] / now.runs
        if (np.abs((x**3).sum(0)) > TUNING.most_skewness * (x**2).sum(0) ** 1.5).any():
            return (
                "The runs' estimates are very skewed, so their mean depends on a few rare events."
            )
        if self._job.relative is True and (np.abs(value) < _MOST_ERRORS_APART * error).all():
            return (
                "The estimate cannot be told from 0, and relative=True needs a true value other "
                "than 0. If the true value may be 0, leave out relative=True."
            )
        return None

    def _split_quantile(
        self, stage: ReferenceStage, estimates: np.ndarray, goal: float
    ) -> str | None:
        """Return a warning sentence if the runs' estimates of a quantile take only 2 or 3 values.

        Such a split happens when the quantile's level p is near a jump of a discrete distribution
        function. The mean of the runs is then not a possible value of the quantile. Return None if
        there is no split, or if the values differ by no more than the wanted half-width `goal`.
        Raise an error if long runs still show a large split.
        """
        levels, counts = np.unique(estimates[:, 0], return_counts=True)
        if self._design.estimand.errors == "means" or not 1 < len(levels) <= 3:
            return None
        if np.ptp(levels) <= goal:
            return None
        doubt = (
            f"The reference runs give {' or '.join(f'{level:g}' for level in levels)} as the "
            "quantile. This means that p is at or very near a jump of the distribution function, "
            "where the sample quantile does not settle on one value."
        )
        patience = max(_PATIENCE_AT_A_JUMP * self._scale, self._job.max_time or 0)
        if (
            counts.max() < (1 - _EVEN_SPLIT) * stage.runs
            and stage.time * _LEAST_GROWTH > 2 * patience
        ):
            raise self._refusal(f"{doubt} Choose a p that is further from the jump.")
        return doubt

    def _next_stage(
        self, before: ReferenceStage | None, goal: float
    ) -> tuple[ReferenceStage, np.ndarray]:
        """Run the stage after `before`, and return its summary and the estimates of its runs.

        The first stage has 1,024 steps in each run. Each later stage is 4 to 32 times as long as
        the previous one, on the way to the length that is forecast to give the half-width `goal`.
        """
        number, time = 0, _FIRST_STEPS * self._scale
        if before is not None:
            need = _SPARE * min(before.half_width / goal, 1e9) ** 2 if goal > 0 else 0
            # Grow to the forecast length by equal factors, so that the last stage does not
            # overshoot.
            strides = max(math.ceil(math.log(max(need, 1), _MOST_GROWTH)), 1)
            growth = max(need ** (1 / strides), _LEAST_GROWTH)
            number, time = (
                before.number + 1,
                math.ceil(before.time * growth / self._scale) * self._scale,
            )
        if time > LONGEST_TIME / 2:
            raise self._refusal(
                "To be precise enough, the reference runs would have to be longer than jaxstop "
                "can simulate. Raise eps."
            )
        warmup = max(
            math.ceil(_WARMUP_SHARE * time / self._scale) * self._scale, self._job.fixed_warmup
        )
        estimates = self._estimates(number, time, warmup)
        value = estimates[0] + (estimates - estimates[0]).mean(0)
        error = [standard_error_of(column - column[0]) for column in estimates.T]
        return ReferenceStage(number, self._runs, time, warmup, value.tolist(), error), estimates

    def run_until(self, goal: Callable[[ReferenceStage], float]) -> ReferenceStage:
        """Estimate the true value from ever longer runs, until the estimate is good enough.

        Each stage is a new set of independent runs. Return the first stage that agrees with the
        previous one, passes the other checks, and has a half-width of at most `goal(stage)`.
        """
        stage, doubt = self.stage, None
        while stage is None or doubt or stage.half_width > goal(stage):
            before = stage
            # An untrusted stage gives an unreliable forecast. A goal of 0 asks for the least growth
            # instead.
            stage, estimates = self._next_stage(before, goal(before) if before and not doubt else 0)
            if before is None:
                self._need_a_variance(stage)
            doubt = ("Only one stage.") if before is None else self._doubt(before, stage, estimates)
            doubt = self._split_quantile(stage, estimates, goal(stage)) or doubt
            if doubt and before is not None and stage.time * _LEAST_GROWTH > self._patience:
                raise self._refusal(
                    f"After {stage.runs} runs of length {stage.time:,.0f}, the result is still "
                    f"not reliable. {doubt} To allow longer runs, pass "
                    f"max_time={math.ceil(stage.time * _LEAST_GROWTH)} or more."
                )
        self.stage = stage
        return stage


def settings_of_stage(stage: ReferenceStage) -> dict[str, Any]:
    """Return the settings that a table's row stores about a true value estimated by simulation.

    They are the estimate, its standard error, and the details of the runs that gave it.
    """
    return {"truth": stage.value, "truth_se": stage.error, "reference": stage._asdict()}
