"""The monitors and studies in `fixtures/release-0.5.0.zip`.

The monitors hold summaries of whole runs, and the studies have statistics of several outputs.
"""

import math
import random

import numpy as np

import jaxstop as js
from tests.stored import long_cases
from tests.stored.cases import DATA

_WAITS = DATA["long"][0]
DATA["controlled"] = np.c_[np.sqrt(_WAITS), _WAITS], None
DATA["named"] = np.rec.fromarrays([np.sqrt(_WAITS), _WAITS], names="root,wait"), None
_CONTROLLED = {"eps": 0.002, "target": js.Controlled([1.0])}


def variance(means):
    return means["wait"] - means["root"] ** 2


# Name: the data, how many values had been seen, and the monitor's arguments.
MONITORS = {
    "thinned": long_cases.MONITORS["thinned"],
    "thinned chains": long_cases.MONITORS["thinned chains"],
    "controlled": ("controlled", 1501, _CONTROLLED),
    "controlled, independent": (
        "controlled",
        501,
        _CONTROLLED | {"rule": js.Auto(independent=True)},
    ),
    "derived": ("named", 1501, {"eps": 0.01, "derived": {"variance": variance}}),
}


def _day(seed):
    rng = random.Random(seed)
    waits = [-math.log(rng.random()) for _ in range(int(20 * rng.random()))]
    return {"waits": waits, "calls": len(waits), "late": sum(wait > 1 for wait in waits)}


# Each takes the path of a checkpoint.
STUDIES = {
    "pooled": lambda path: js.replicate(
        _day,
        eps={"waits": 0.4},
        pooled=["waits"],
        target={"waits": js.Quantile(0.9)},
        checkpoint=path,
    ),
    "summary": lambda _: js.summary(
        {"root": np.sqrt(_WAITS[:4000]), "wait": _WAITS[:4000]},
        target=js.Controlled({"wait": 1}),
        derived={"variance": variance},
    ),
}
