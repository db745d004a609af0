"""A true value that no formula gives, from long runs on streams that no study uses.

The runs are independent, so their spread is the error whatever the correlation within them. They
grow by stages, and a stage is trusted only if it bears out the one before.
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

# Runs a stage, and the steps after which a reference that is still not trusted is given up.
_RUNS, _PATIENCE = 128, 1e7
_RUNS_ON_HOST, _PATIENCE_ON_HOST = 32, 1e5
_FIRST_STEPS, _LEAST_GROWTH, _MOST_GROWTH = 1024, 4, 32
_WARMUP_SHARE = 0.25
# A stage aims this much beyond the forecast, since falling short costs a whole further one.
_SPARE = 1.4
_MOST_ERRORS_APART = 4.0
_LAYOUT = "{l_bar}{bar}| {elapsed}<{remaining}"
_TAIL_SAMPLE = 16_384
# Runs of this many steps that still split over two atoms, one side with this share, would take
# hundreds of times as long to agree, if they ever do.
_PATIENCE_AT_AN_EDGE, _EVEN_SPLIT = 2**16, 0.1


@kernel
class _NoInterval(VarianceKernel):
    estimator: Estimator

    def region(self, summary: Summary) -> Region:
        return interval(self.estimator.estimate(summary), jnp.zeros_like(summary.time), 0.0)


@dataclasses.dataclass(frozen=True, repr=False)
class ReferenceRun(RuleBase):
    time: float

    def _bind(self, context: Context) -> BoundRule:
        return stopping_at(context, self.time, Bound(_NoInterval(context.estimand.estimator)))


class ReferenceStage(NamedTuple):
    """Plain data, which tables and checkpoints store."""

    number: int
    runs: int
    time: float  # of each run, after its warm-up
    warmup: float
    value: list[float]
    error: list[float]

    @property
    def half_width(self) -> float:
        """At 95%, of the least precise component."""
        return max(self.error) * float(critical_values.student(0.95, self.runs - 1))


class Reference:
    """Of one model and target."""

    def __init__(self, job: Job, design: Design, options: Options) -> None:
        self._job, self._design, self._options = job, design, options
        self.stage: ReferenceStage | None = None
        if not design.estimand.brownian:
            raise self._refusal(
                "cannot serve here, since this estimate's bias is as large as its error"
            )
        host, self._scale = design.traits.on_host, design.traits.time_scale
        self._runs = _RUNS_ON_HOST if host else _RUNS
        steps = _PATIENCE_ON_HOST if host else _PATIENCE
        self._patience = max(steps * self._scale, job.max_time or 0)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f'truth="estimate": the reference run of {self._job.target!r} on {self._job.model!r} '
            f"{reason}. If you know the value, pass it as truth=."
        )

    def _estimates(self, number: int, time: float, warmup: float) -> np.ndarray:
        rule, settings = ReferenceRun(time), {"relative": False, "truth": None, "eps": 1.0}
        job = self._job.but(rule=rule, warmup=warmup, max_time=None, **settings)
        rows, parts = [(job, job.design(most_lanes=self._runs))], []
        options = dataclasses.replace(self._options, replications=self._runs)
        announce(rows, options)
        # A study's replications have lower numbers, so these streams are no study's.
        runs = MOST_REPLICATIONS + self._runs * number + np.arange(self._runs)
        with (
            progress_bar(options.progress, 1, 0, _LAYOUT, f"reference, stage {number + 1}") as bar,
            contextlib.closing(outcomes_of_rows(rows, [runs], options)) as running,
        ):
            for _, outcomes in running:
                parts += [outcomes] if len(outcomes) else []
                if bar is not None:
                    # All its runs end at once, so the bar follows their time.
                    gained = np.sum(outcomes.columns.get("costs", 0)) + outcomes.gained_in_flight
                    bar.update(min(max(gained, 0) / self._runs / (time + warmup), 1 - bar.n))
        found = Outcomes.join(parts).columns
        if (code := found["status"].max()) != status.CONVERGED:
            raise self._refusal(str(Status(STATUSES[code]).advice))
        return found["estimates"]

    def _need_a_variance(self, stage: ReferenceStage) -> None:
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
                "is not trusted: the output's tail is too heavy for a finite variance"
            )

    def _doubt(
        self, before: ReferenceStage, now: ReferenceStage, estimates: np.ndarray
    ) -> str | None:
        value, error, old, old_error = map(
            np.array, (now.value, now.error, before.value, before.error)
        )
        if not error.any():
            # A quantile may well sit on an atom.
            settled = self._design.estimand.errors != "means" and (
                (np.abs(value - old) <= _MOST_ERRORS_APART * old_error).all()
            )
            return (
                None if settled else "the output has been constant, as if an event had yet to come"
            )
        if (np.abs(value - old) > _MOST_ERRORS_APART * np.hypot(error, old_error)).any():
            return "its value drifts as the runs grow, so the model may have no steady state"
        # Half way between the law of the square root and no gain at all.
        if (error > old_error * (before.time / now.time) ** 0.25).any():
            return "its runs do not come closer as they grow, so some are stuck, or never settle"
        x = (estimates - value)[:, error > 0] / error[error > 0] / now.runs
        if (np.abs((x**3).sum(0)) > TUNING.most_skewness * (x**2).sum(0) ** 1.5).any():
            return "its value rests on a few rare events"
        if self._job.relative is True and (np.abs(value) < _MOST_ERRORS_APART * error).all():
            return "its value cannot be told from 0, and relative=True needs another"
        return None

    def _at_an_edge(self, stage: ReferenceStage, estimates: np.ndarray, goal: float) -> str | None:
        """A quantile's runs may split between two atoms, and their mean is then neither."""
        levels, counts = np.unique(estimates[:, 0], return_counts=True)
        if self._design.estimand.errors == "means" or not 1 < len(levels) <= 3:
            return None
        if np.ptp(levels) <= goal:
            return None
        doubt = (
            f"its runs give {' or '.join(f'{level:g}' for level in levels)}, since p lies at or "
            "very near a step of the distribution function, where a quantile is not settled"
        )
        patience = max(_PATIENCE_AT_AN_EDGE * self._scale, self._job.max_time or 0)
        if (
            counts.max() < (1 - _EVEN_SPLIT) * stage.runs
            and stage.time * _LEAST_GROWTH > 2 * patience
        ):
            raise self._refusal(f"cannot decide: {doubt}. Choose a p further from the step")
        return doubt

    def _next_stage(
        self, before: ReferenceStage | None, goal: float
    ) -> tuple[ReferenceStage, np.ndarray]:
        number, time = 0, _FIRST_STEPS * self._scale
        if before is not None:
            need = _SPARE * min(before.half_width / goal, 1e9) ** 2 if goal > 0 else 0
            # Equal strides to the forecast, so that the last stage does not overshoot it.
            strides = max(math.ceil(math.log(max(need, 1), _MOST_GROWTH)), 1)
            growth = max(need ** (1 / strides), _LEAST_GROWTH)
            number, time = (
                before.number + 1,
                math.ceil(before.time * growth / self._scale) * self._scale,
            )
        if time > LONGEST_TIME / 2:
            raise self._refusal("would never end. Raise eps")
        warmup = max(
            math.ceil(_WARMUP_SHARE * time / self._scale) * self._scale, self._job.fixed_warmup
        )
        estimates = self._estimates(number, time, warmup)
        value = estimates[0] + (estimates - estimates[0]).mean(0)
        error = [standard_error_of(column - column[0]) for column in estimates.T]
        return ReferenceStage(number, self._runs, time, warmup, value.tolist(), error), estimates

    def reach(self, goal: Callable[[ReferenceStage], float]) -> ReferenceStage:
        """The first trusted stage whose half-width is within the goal."""
        stage, doubt = self.stage, None
        while stage is None or doubt or stage.half_width > goal(stage):
            before = stage
            # Until a stage is trusted its forecast is not, and must not set the length.
            stage, estimates = self._next_stage(before, goal(before) if before and not doubt else 0)
            if before is None:
                self._need_a_variance(stage)
            doubt = "it has only begun" if before is None else self._doubt(before, stage, estimates)
            doubt = self._at_an_edge(stage, estimates, goal(stage)) or doubt
            if doubt and before is not None and stage.time * _LEAST_GROWTH > self._patience:
                raise self._refusal(
                    f"is not trusted after {stage.runs} runs of length {stage.time:,.0f}: {doubt}. "
                    "A larger max_time lets it run for longer"
                )
        self.stage = stage
        return stage


def settings_of_stage(stage: ReferenceStage) -> dict[str, Any]:
    return {"truth": stage.value, "truth_se": stage.error, "reference": stage._asdict()}
