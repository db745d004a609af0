"""Comparing two runs of the same seed, and choosing which seeds are most worth running again."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ...inference.duplication import looks_drawn
from .outputs import RESERVED, Outputs, number_in, values_in

# Another process may add numbers in a different order, and so round differently. Two values count
# as equal if their relative difference is below the first limit. They also do if it is below the
# second, which suits float32, and is at most the third fraction of the usual gap between two seeds'
# values.
_ROUNDING, _FLOAT32_ROUNDING, _SHARE_OF_GAP = 1e-9, 1e-5, 1e-3
# An output is called coarse if this fraction of the runs have the same value. A different model
# could then easily give that value too, so one matching run shows little.
_COARSE = 0.2
FEW, _FROM_EACH_END = 4, 15


def _column(runs: Iterable[Outputs], name: str) -> np.ndarray:
    return np.array([number_in(run, name) for run in runs], float)


def differing(one: Outputs, other: Outputs, context: Collection[Outputs] = ()) -> list[str]:
    """Return the names of the outputs that both runs have, and that differ by more than rounding.

    `context` holds other runs, which show how much each output usually varies between seeds.
    """

    def same(name: str, a: Any, b: Any) -> bool:
        if isinstance(a, bytes) or isinstance(b, bytes):
            alike = type(a) is type(b) and len(a) == len(b)
            return alike and np.allclose(values_in(a), values_in(b), _ROUNDING, 0, equal_nan=True)
        if isinstance(a, str | None) or isinstance(b, str | None) or not math.isfinite(a + b):
            return repr(a) == repr(b)
        if math.isclose(a, b, rel_tol=_ROUNDING) or not math.isclose(
            a, b, rel_tol=_FLOAT32_ROUNDING
        ):
            return math.isclose(a, b, rel_tol=_ROUNDING)
        gaps = np.abs(np.diff(_column(itertools.islice(context, 20), name)))
        return bool(len(gaps)) and abs(a - b) <= _SHARE_OF_GAP * np.median(gaps)

    shared = (name for name in one if name in other and name not in RESERVED)
    return [name for name in shared if not same(name, one[name], other[name])]


def _is_coarse(values: np.ndarray) -> bool:
    """Return whether an output takes so few values that two runs could easily agree by chance."""
    most = np.unique(values, return_counts=True)[1].max()
    return most >= max(_COARSE * len(values), 2) or (
        len(values) < 2 / _COARSE and not any(map(looks_drawn, values))
    )


def _from_the_ends(columns: Iterable[np.ndarray]) -> list[int]:
    """Return the indices of the runs with the most extreme values, taking each output in turn."""
    ends = []
    for values in columns:
        order, middle = np.argsort(values, kind="stable"), np.median(values)
        for end in (order[::-1][:_FROM_EACH_END], order[:_FROM_EACH_END]):
            ends.append(end[values[end] != middle] if _is_coarse(values) else end[:2])
    return [i for turn in itertools.zip_longest(*ends) for i in turn if i is not None]


def unusual_first(runs: Mapping[int, Outputs], names: Iterable[str]) -> list[int]:
    """Return the indices of all runs, beginning with those that have extreme values of `names`.

    A change to the model is most likely to show in such a run. The other runs follow in a shuffled
    order, so that the first few come from all over the study.
    """
    indices = np.array(sorted(runs))
    unusual = _from_the_ends(_column(map(runs.__getitem__, indices), name) for name in names)
    spread = np.random.default_rng(0).permutation(len(indices))
    return indices[list(dict.fromkeys([*unusual, *spread]))].tolist()


def spot_checks(runs: Mapping[int, Outputs], names: Iterable[str]) -> list[int]:
    """Return the indices of extra runs to repeat, when checking that seeds reproduce their results.

    If an output takes only a few distinct values, a single repeated run could agree by chance. A
    few runs with extreme values of such outputs are then returned, and the latest run. If no output
    in `names` is like that, the list is empty.
    """
    coarse = [name for name in names if _is_coarse(_column(runs.values(), name))]
    return [*unusual_first(runs, coarse)[:FEW], max(runs)] if coarse else []
