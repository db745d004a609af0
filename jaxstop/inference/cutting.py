"""Cutting recorded chains into the same batches that a running `Auto` rule would have kept."""

import math

import numpy as np

from ..inputs.chains import Chains
from .batches import BATCHES, Batches


class Cuts:
    """The boundaries of the batches of some recorded chains.

    They depend only on the chains' lengths and durations, so several outputs can share them. The
    batch size is the chains' unit of time, doubled until the longest chain has fewer than 256 whole
    batches.
    """

    def __init__(self, chains: Chains) -> None:
        self._lengths, self._durations = chains.lengths, chains.durations
        runs, scale = chains.runs(), chains.whole.time_scale or 1.0
        self.times = np.array([run.time for run in runs])
        # The length of the longest chain, in units of the chains' time scale.
        self.steps = self.times.max() / scale
        self.size = scale * 2.0 ** int(self.steps // BATCHES).bit_length()
        edges = np.minimum(self.size * np.arange(BATCHES + 1), self.times[:, None])
        self.weights = np.diff(edges) / self.size
        self._there = self.weights > 0
        offsets = chains.lengths.cumsum() - chains.lengths
        if chains.durations is None:
            self._rows, self._spans = slice(None), None
            starts = (offsets[:, None] + edges[:, :-1].astype(int))[self._there]
            self._starts, self._counts = starts, np.diff(starts, append=len(chains.values))
            self._totals = self._counts
            return
        # A value whose duration crosses the boundary of a batch is split in two there.
        rows, spans, counts = [], [], []
        for run, offset, own in zip(runs, offsets, edges, strict=True):
            ends = run.weights.cumsum()
            points = np.union1d(ends, own)
            rows.append(offset + np.searchsorted(ends, points[1:]))
            spans.append(np.diff(points))
            counts.append(np.diff(np.searchsorted(points, own)))
        self._rows, self._spans = np.concatenate(rows), np.concatenate(spans)  # type: ignore[assignment]
        self._counts = np.array(counts)[self._there]
        self._starts = self._counts.cumsum() - self._counts
        self._totals = np.add.reduceat(self._spans, self._starts)

    def fit(self, chains: Chains) -> bool:
        """Return whether `chains` has the lengths and durations that these batches were cut for."""
        pairs = (chains.lengths, self._lengths), (chains.durations, self._durations)
        return all(np.array_equal(*pair) for pair in pairs)  # type: ignore[arg-type]

    def _means(self, values: np.ndarray) -> np.ndarray:
        weighted = values if self._spans is None else values * self._spans
        return np.add.reduceat(weighted, self._starts) / self._totals

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the batch means [chains, BATCHES] of `values`, more quickly than `batches`."""
        values, means = values[self._rows], np.zeros(self.weights.shape)
        origins = values[self._starts]
        means[self._there] = origins + self._means(values - np.repeat(origins, self._counts))
        return means

    def batches(self, values: np.ndarray) -> Batches:
        """Return the mean and the standard deviation of each batch of `values`.

        Each batch is summed relative to its own first value, so that a huge value in one batch
        causes no rounding error in the others.
        """
        values = values[self._rows]
        origins = values[self._starts]
        x = values - np.repeat(origins, self._counts)
        unit = math.ldexp(1, math.frexp(np.abs(x).max())[1] - 1)
        x /= unit
        shifts = self._means(x)
        means, sds = np.zeros((2, *self.weights.shape))
        means[self._there] = origins + shifts * unit
        sds[self._there] = np.sqrt(np.maximum(self._means(x * x) - shifts**2, 0)) * unit
        return Batches(means, self.weights, sds)  # type: ignore[arg-type]
