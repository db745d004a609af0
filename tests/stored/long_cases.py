"""The monitors and studies in `fixtures/release-0.4.0-long.zip`.

The monitors have seen more values than they keep, and the checkpoints hold Python models' runs.
"""

import random

import numpy as np

import jaxstop as js
from tests.stored.cases import DATA

# From a formula, so that no library's generator can change them. NumPy's powers would differ in
# their last digit from one processor to another, which the formula magnifies.
_UNIFORM = (np.sin([n**1.5 for n in range(1, 800_001)]) * 1e4) % 1
_WAITS = -np.log(_UNIFORM[:400_000])
DATA |= {
    "long": (_WAITS, None),
    "long, timed": (_WAITS, 0.05 + 0.5 * _UNIFORM[400_000:]),
    "long chains": (_WAITS.reshape(-1, 4), None),
    "long, repeated": (np.tile(_WAITS[:50_000], 8), None),
}
# Name: the data, how many values had been seen, and the monitor's arguments.
MONITORS = {
    "thinned": ("long", 70_001, {"eps": 0.006}),
    "thinned, timed": ("long, timed", 70_001, {"eps": 0.006}),
    "thinned chains": ("long chains", 20_001, {"eps": 0.006, "chains": 4}),
    "thinned, batch means": ("long", 70_001, {"rule": js.GlynnWhitt(min_time=200), "eps": 0.006}),
    "repeats": ("long, repeated", 70_001, {"rule": js.FixedSample(120_000), "eps": 1}),
}


def _day(seed):
    rng = random.Random(seed)
    demand = 40 * rng.random()
    return {"cost": demand + 10 * (demand > 20), "staff": 3, "hours": [rng.random(), rng.random()]}


def _stream(seed):
    rng = random.Random(seed)
    while True:
        yield rng.random()


def _summary():
    chains = _WAITS[:4000].reshape(4, -1)
    return js.summary({"wait": chains, "total": 0 * chains + 7, "late": chains > 3}, eps=0.1)


# Each takes the path of a checkpoint.
STUDIES = {
    "days": lambda path: js.replicate(_day, eps={"cost": 3}, checkpoint=path),
    "external": lambda path: js.coverage(
        js.External(_stream, truth=0.5), js.ChowRobbins(), eps=0.05, replications=8, checkpoint=path
    ),
    "summary": lambda _: _summary(),
}
