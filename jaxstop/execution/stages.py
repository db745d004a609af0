"""The stages of a replication: a warm-up pilot, the run itself, and repeats with more storage."""

import dataclasses

import numpy as np

from jaxstop_kernels import status

from ..results.outcomes import Columns, Outcomes
from .job import Design, Job


@dataclasses.dataclass(frozen=True)
class Stage:
    """One pass of the engine over some replications: a warm-up pilot, the main run, or a repeat.

    A replication is repeated with larger storage if its history did not fit. The arrays may be JAX
    tracers, but then no such repeat is possible.
    """

    job: Job
    design: Design
    replications: np.ndarray  # In ascending order.
    warmups: np.ndarray
    # During the pilot stage, the design of the main run that follows it.
    awaiting: Design | None = None
    # After the pilot stage, the pilot's results for each replication.
    pilot: Columns | None = None

    @classmethod
    def first(cls, job: Job, design: Design, replications: np.ndarray) -> "Stage":
        warmups = np.zeros(len(replications)) + job.fixed_warmup
        if job.warmup != "auto":
            return cls(job, design, replications, warmups)
        pilot = job.pilot(design).design(0, design.plan.lanes)
        return cls(job, pilot, replications, warmups, awaiting=design)

    def goes_on(self, outcomes: Outcomes) -> np.ndarray:
        """Return a mask of the finished replications that must be run again.

        After a warm-up pilot, all replications still need their main run. Otherwise a replication
        is run again only if its recorded output filled the storage, and the storage can be
        enlarged.
        """
        outgrown = (outcomes.columns["status"] == status.MEMORY_LIMIT) & self.design.can_grow
        return outgrown | (self.awaiting is not None)

    def following(self, outcomes: Outcomes) -> "Stage":
        """Return the next stage: the main run after a pilot, or else a repeat with larger storage.

        `outcomes` must hold all replications that need the next stage, in ascending order. They use
        the same random numbers again, and so follow the same paths.
        """
        if self.awaiting is not None:
            found = outcomes.columns
            return Stage(self.job, self.awaiting, self.replications, found["warmups"], None, found)
        rows = np.searchsorted(self.replications, outcomes.replications)
        return Stage(
            self.job,
            self.job.design(self.design.context.tier + 1, self.design.plan.lanes),
            outcomes.replications,
            self.warmups[rows],
            pilot=self.pilot and {name: column[rows] for name, column in self.pilot.items()},
        )

    def reported(self, outcomes: Outcomes) -> Outcomes:
        """Return the main run's outcomes, with costs and statuses adjusted for the warm-up pilot.

        The main run repeats the pilot's path, so the cost is the larger of their two costs. If the
        pilot reached max_time without finding the end of the warm-up, a run that converged gets the
        status "max_time" instead.
        """
        if self.pilot is None:
            return outcomes
        rows, found = np.searchsorted(self.replications, outcomes.replications), outcomes.columns
        xp, unsettled = (
            found["costs"].__array_namespace__(),
            self.pilot["status"] == status.MAX_TIME,
        )
        doubtful = unsettled[rows] & (found["status"] == status.CONVERGED)
        changes = {
            "costs": xp.maximum(found["costs"], self.pilot["costs"][rows]),
            "status": xp.where(doubtful, np.int8(status.MAX_TIME), found["status"]),
        }
        return dataclasses.replace(outcomes, columns=found | changes)
