"""Detecting, in bounded memory, that long stretches of a path are copies of earlier ones.

A move is a change in the path's value, and a stretch is 128 consecutive moves. Each stretch is
hashed. Only the 256 smallest hashes are kept, each with the number of times that it occurred.
Whether a stretch is kept thus depends only on its content, so all its copies are counted, in any
chain and however the path is cut into chunks.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from ..inputs.observations import Observations

_MOVES, _KEPT = 128, 256
# Ramps, decays and short cycles recur even in output with no copies. So a stretch counts only if it
# changes direction `_TURNS` times, and has `_SURPRISES` moves that differ from each of the
# `_RECENT` moves before them.
_TURNS, _SURPRISES, _RECENT = 16, 24, 8
# Copies are reported only if there are `_FEWEST` different stretches, since fewer are merely a
# cycle, and if at least `_LEAST_SHARE` of those recur.
_FEWEST, _LEAST_SHARE = 32, 0.05
_BASE = 0x9E3779B97F4A7C15
_AT_ONCE = 2**16


def mixed(words: np.ndarray) -> np.ndarray:
    """Scramble the bits of each 64-bit integer, so that similar inputs give unrelated results."""
    words = words * np.uint64(_BASE)
    words ^= words >> np.uint64(29)
    words *= np.uint64(_BASE)
    return words


@functools.lru_cache(8)
def _powers(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first `count` powers of the hash's base, and their inverses, modulo 2⁶⁴."""
    up, down = (
        np.full(count, base, np.uint64).cumprod() for base in (_BASE, pow(_BASE, -1, 2**64))
    )
    return up, down


def window_hashes(words: np.ndarray, length: int) -> np.ndarray:
    """Return a polynomial hash of each window of `length` consecutive integers on the last axis."""
    size = words.shape[-1]
    count, sums = max(size - length + 1, 0), np.zeros((*words.shape[:-1], size + 1), np.uint64)
    powers, inverses = _powers(1 << size.bit_length())
    np.cumsum(mixed(words + np.uint64(1)) * powers[:size], -1, out=sums[..., 1:])
    return mixed((sums[..., length:] - sums[..., :count]) * inverses[:count])


def _rounded(values: np.ndarray) -> np.ndarray:
    """Round each float to about six digits, and return the remaining bits as an integer.

    Copies of the same random draws may differ in their last digits, if they were summed in another
    order.
    """
    return (np.ascontiguousarray(values).view(np.uint64) + np.uint64(2**31)) >> np.uint64(32)


def _in_windows(flags: np.ndarray) -> np.ndarray:
    """Count the True flags in each window of 128 consecutive entries along the first axis."""
    counts = flags.view(np.uint8)
    for length in 2 ** np.arange(_MOVES.bit_length() - 1):
        counts = counts[length:] + counts[:-length]
    return counts


def _is_rough(moves: np.ndarray) -> np.ndarray:
    """Return whether each stretch of 128 moves is too irregular to recur unless it was copied.

    A move is a change in the path's value, coded as an integer. A stretch is irregular if it
    changes direction at least 16 times, and at least 24 of its moves differ from each of the 8
    moves before them. The moves run along the first axis, and the first stretch begins after 8 of
    them, which serve only for that comparison.
    """
    new, before = moves[_RECENT:], [moves[lag : lag - _RECENT] for lag in range(_RECENT)]
    surprises = functools.reduce(np.logical_and, (new != old for old in before))
    turns = (new ^ before[-1]) & np.uint64(1) > 0
    return (_in_windows(turns) >= _TURNS) & (_in_windows(surprises) >= _SURPRISES)


def _least(hashes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the 256 smallest distinct hashes, and the total count of each."""
    distinct, places = np.unique(hashes, return_inverse=True)
    return distinct[:_KEPT].copy(), np.bincount(places, counts)[:_KEPT].copy()


def _none() -> np.ndarray:
    return np.zeros(0, np.uint64)


@dataclasses.dataclass(frozen=True)
class StretchHashes:
    """The 256 smallest hashes of a path's stretches of 128 changes, and how often each occurred."""

    hashes: np.ndarray = dataclasses.field(default_factory=_none)
    counts: np.ndarray = dataclasses.field(default_factory=_none)
    # The hashes of the latest moves, with which the next stretches begin. The lowest bit of each is
    # 1 if the path fell.
    moves: np.ndarray = dataclasses.field(default_factory=_none)
    # The path's last value, and the number of observations for which it has not changed.
    last: float | None = None
    held: int = 0
    # A mask of the bits of a stretch's hash that are copied from its first move. Those bits show
    # that most stretches cannot have a small hash, so they need not be hashed. In monitors that
    # were saved by release 0.4, the mask is 0.
    prefix: int = 2**64 - 2**52

    def extended(self, chunk: Observations) -> Self:
        """Return the hashes updated with the observations in `chunk`, which continue the path.

        If the observations have several outputs, only the first is hashed.
        """
        for begin in range(0, len(chunk), _AT_ONCE):
            self = self._with(chunk[begin : begin + _AT_ONCE])
        return self

    def _with(self, chunk: Observations) -> Self:
        values, steps = chunk.values[:, 0], np.empty(len(chunk))
        steps[0] = 0 if self.last is None else values[0] - self.last
        np.subtract(values[1:], values[:-1], out=steps[1:])
        moved: np.ndarray | slice = slice(None)
        holds: np.ndarray | np.uint64 = np.uint64(held := 1)
        if self.held != 1 or np.count_nonzero(steps != 0) < len(steps):
            moved = places = np.flatnonzero(steps != 0)
            holds = np.diff(places, prepend=-self.held).view(np.uint64)
            held = len(values) - int(places[-1] if len(places) else -self.held)
        moves = mixed(_rounded(steps[moved]))
        moves += holds if chunk.durations is None else holds ^ _rounded(chunk.durations[moved])
        moves <<= np.uint64(1)
        moves |= steps[moved] < 0
        moves, hashes, counts = np.append(self.moves, moves), self.hashes, self.counts
        if len(moves) >= _MOVES + _RECENT and len(found := self._small_hashes(moves)):
            hashes, counts = _least(
                np.append(hashes, found), np.append(counts, np.ones(len(found)))
            )
        latest = moves[1 - _MOVES - _RECENT :].copy()
        return type(self)(hashes, counts, latest, values[-1], held, self.prefix)

    def _small_hashes(self, moves: np.ndarray) -> np.ndarray:
        """Hash the stretches of 128 moves, and return the hashes that may be among the 256 kept.

        `moves` holds the changes in the path's value, coded as integers. Only the smallest hashes
        are kept. Regular stretches, such as ramps and short cycles, are left out because they recur
        even in output with no copies.
        """
        prefix, length = np.uint64(self.prefix), _MOVES + _RECENT
        limit = self.hashes[-1] if len(self.hashes) == _KEPT else ~np.uint64(0)
        starts = np.flatnonzero(moves[_RECENT : 1 - _MOVES] <= limit | ~prefix)
        if len(starts) * length < len(moves):
            moves = moves[starts[:, None] + np.arange(length)]
        hashes = window_hashes(moves[..., _RECENT:], _MOVES) & ~prefix
        hashes |= moves[..., _RECENT : 1 - _MOVES] & prefix
        small = hashes <= limit
        return hashes[small & _is_rough(moves.T).T] if small.any() else hashes[small]


def may_repeat(values: np.ndarray) -> bool:
    """Return False if a quick test shows that the path has no copied stretches.

    The test counts the pairs of consecutive changes in value that occur again. Most output has
    hardly any, and so need not be hashed.
    """
    steps = np.diff(values)
    words = _rounded(steps[steps != 0])
    pairs = np.sort(words[1:] << np.uint64(32) | words[:-1])
    return int(np.count_nonzero(pairs[1:] == pairs[:-1])) >= max(_FEWEST, len(pairs) / 100)


def share_of_originals(chains: Sequence[StretchHashes]) -> float | None:
    """Estimate the share of the chains' stretches that are not copies of other stretches.

    The result is None if there is no clear sign of copying: fewer than 5% of the sampled stretches
    recur, or there are fewer than 32 different ones.
    """
    if not chains:
        return None
    _, counts = _least(
        *(np.concatenate(x) for x in zip(*((c.hashes, c.counts) for c in chains), strict=True))
    )
    repeats = len(counts) >= _FEWEST and np.mean(counts > 1) >= _LEAST_SHARE
    return len(counts) / counts.sum() if repeats else None
