"""The options that say how many replications a study runs, and where it runs them."""

import dataclasses
import os

from ..inputs import checks

MOST_REPLICATIONS = 10**7


@dataclasses.dataclass(frozen=True)
class Options:
    replications: int
    progress: bool | None = None
    workers: int | None = None
    executor: object = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        count = checks.whole("replications", self.replications, 1, MOST_REPLICATIONS)
        object.__setattr__(self, "replications", count)
        if self.progress is not None:
            checks.flag("progress", self.progress)
        if self.workers is not None:
            object.__setattr__(self, "workers", checks.whole("workers", self.workers, 1, 1024))
