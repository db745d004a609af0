"""A run whose values come from Python code, and whose stop must pass the checks of its output."""

import math
from typing import Any

import numpy as np

from ..console.messages import about, warn
from ..execution.host_run import HostRun
from ..execution.job import Design, Job
from ..execution.stages import Stage
from ..inference.judge import Verdict
from ..inference.run_summary import RunSummary
from ..models.external import External
from ..results.estimate import Estimate, estimate_of
from ..results.outcomes import Outcomes
from .verdicts import Summaries, empty_summaries, extended, must_go_on, span_of, verdict_on, warn_of

# A run that has not stopped is checked for problems at this step, and each time that its length
# doubles. The first problem that is found gives a warning, and there are no more such warnings.
_FIRST_WARNING_STEP = 16_384


class JudgedRun(HostRun):
    """A stopping rule's run on values from Python code, with checks that its interval is reliable.

    `Monitor` uses this class, and so does `run` for an `External` model. It keeps summaries of the
    values, and checks them whenever the rule wants to stop. With the rule `Auto`, the run goes on
    if the checks find a problem that more data may remove.
    """

    # False if the monitor does not wait for this output. There is then no warning before the stop.
    is_awaited = True

    def __init__(self, job: Job, design: Design, subject: str) -> None:
        self._subject, self._next_warning_step = subject, float(_FIRST_WARNING_STEP)
        self._verdict: Verdict | None = None
        # For a monitor that an earlier release pickled, the status of any problem that was found in
        # values that the pickle does not hold.
        self._earlier_fault: str | None = None
        super().__init__(job, design)

    def _start(self, stage: Stage, saved: dict[str, np.ndarray] | None = None) -> None:
        super()._start(stage, saved)
        if saved is None:
            self._summaries = empty_summaries(self.design, self.warmup)

    def _summaries_until(self, times: list[float]) -> Summaries:
        """Return the summaries of each simulated path's values, up to that path's entry in `times`.

        The stored summaries are extended with values from the buffers, and are not changed
        themselves. They are the input to the checks of whether the interval can be trusted.
        """
        timed = self.design.traits.continuous
        return [
            extended(section, buffer.between(section[0].time, time, timed=timed), time)
            if time > section[0].time
            else section
            for section, buffer, time in zip(self._summaries, self.buffers, times, strict=True)
        ]

    def _read_on(self) -> None:
        """Summarise the values that the stopping rule has consumed, before the buffers drop them.

        The summaries are used later to check whether the run's interval can be trusted.
        """
        if not self.piloting:
            pairs = zip(self.buffers, self._cursors, strict=True)
            self._summaries = self._summaries_until([b.began(int(cursor)) for b, cursor in pairs])

    def _judged(self, outcomes: Outcomes, ending: str | None = None, wait: float = 0.0) -> Verdict:
        """Return the verdict on whether the interval in the stopping rule's `outcomes` is reliable.

        The checks use only the values up to the time at which `outcomes` was computed.
        """
        ends = [min(span_of(outcomes)[1], self.time)] * len(self.buffers)
        return verdict_on(
            self.job, self.design, outcomes, self._summaries_until(ends), ending, wait
        )

    def _accepts(self, outcomes: Outcomes) -> bool:
        """Return whether the run may end at the point where the stopping rule chose to stop.

        It must go on if the rule is `Auto` and the output shows a problem that more data may
        remove. If it may end, the verdict on its interval is stored.
        """
        verdict = self._judged(outcomes)
        if must_go_on(self.design, outcomes, verdict):
            return False
        if verdict.status == "converged" and span_of(outcomes)[0] == self.warmup:
            verdict = (
                self._judged(outcomes, self._earlier_fault) if self._earlier_fault else verdict
            )
        self._verdict, self._summaries = verdict, []
        return True

    def end(self, code: int) -> None:
        """End the run with this status code, and check whether its interval can be trusted.

        Nothing happens if the run has stopped already.
        """
        if self.result is None:
            super().end(code)
            assert self.result is not None
            self._verdict, self._summaries = self._judged(self.result), []

    def _run_if_due(self) -> None:
        """Run the rule if a check is due, and warn once if a long run shows a problem."""
        super()._run_if_due()
        count = min(buffer.count for buffer in self.buffers)
        if self.result is None and count >= self._next_warning_step and self.is_awaited:
            verdict = self._now()[1]
            self._next_warning_step = math.inf if verdict.message else 2 * count
            if verdict.message:
                self._warn_while_running(verdict.message, verdict.status)

    def _warn_while_running(self, message: str, status: str) -> None:
        waiting = (
            "The run has not stopped, and jaxstop keeps reading values from make_stream."
            if isinstance(self.job.model, External)
            else "The run has not stopped, and the monitor keeps waiting for more values."
        )
        warn(f"{about(self._subject, message)} {waiting} The status so far is {status!r}.")

    def _now(self) -> tuple[Outcomes, Verdict]:
        """Return the rule's result and the checks' verdict, at the stop or for the run so far."""
        if self.result is not None and self._verdict is not None:
            return self.result, self._verdict
        outcomes = self.peek()
        return outcomes, self._judged(outcomes, "running", max(self.next_check - self.time, 0))

    def estimate(self) -> Estimate:
        """Return the estimate at the stop, or the estimate so far if the run has not stopped."""
        outcomes, verdict = self._now()
        return estimate_of(outcomes, self.job.confidence, verdict)

    def warn_if_failed(self) -> None:
        warn_of(self._now()[1], self._subject)

    def state(self) -> dict[str, Any]:
        """Return the run's state as plain data, for pickling."""
        state = super().state()
        # With no saved state of the rule, the restored run rereads its values from the start, and
        # so rebuilds the summaries.
        sections = self._summaries if state["lanes"] else []
        return state | {
            "summaries": [[summary.state() for summary in section] for section in sections],
            "verdict": self._verdict and self._verdict._asdict(),
            "earlier_fault": self._earlier_fault,
        }

    @classmethod
    def restored(cls, job: Job, state: dict[str, Any], subject: str) -> "JudgedRun":
        """Rebuild a run from the data that `state` returned."""
        run = cls(job, job.design(state["tier"]), subject)
        run.restore(state)
        run._earlier_fault = state["earlier_fault"]
        if run.result is not None:
            stored = state["verdict"] and Verdict(**state["verdict"])
            run._verdict = stored or verdict_on(job, run.design, run.result, [])
            return run
        if sections := state["summaries"]:
            run._summaries = [[RunSummary.restored(**one) for one in part] for part in sections]
        elif state["lanes"]:
            # Earlier formats kept no summaries, so these start from what the buffers still hold.
            start = max(run.warmup, *(buffer.start_time for buffer in run.buffers))
            run._summaries = empty_summaries(run.design, start)
        run._catch_up()
        return run
