"""The pilot run behind `warmup="auto"`."""

import dataclasses

from jaxstop_kernels.rules.base import Decider
from jaxstop_kernels.rules.mser import Mser
from jaxstop_kernels.tallies.cells import Cells

from ..draft import Draft
from .base import Rule

BATCH = 5
FIRST_PILOT = 1000
_MOST_BATCHES = 2048


@dataclasses.dataclass(frozen=True, repr=False)
class Pilot(Rule):
    """MSER-5 on a run that doubles. Past 10,240 observations its batches merge in pairs."""

    sections: int

    def _decider(self, draft: Draft) -> Decider:
        scale = draft.facts.time_scale
        draft.sections = self.sections
        draft.tallies["cells"] = Cells(_MOST_BATCHES, BATCH * scale, float(_MOST_BATCHES))
        return Mser(FIRST_PILOT * scale, self.sections)
