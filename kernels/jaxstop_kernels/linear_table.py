"""A sampler for continuous distributions with gaps, jumps in density or far-apart modes."""

import jax.numpy as jnp
from jax import Array

from . import variates
from .samplers import AtomTable
from .structs import Traced, kernel


@kernel
class LinearTable:
    """A sampler that draws from a histogram whose bins may have any widths.

    One uniform variate selects both the bin and the position within the bin.
    """

    bins: AtomTable  # draws the number of a bin
    # [4, bins]: each bin's lower cumulative probability, probability, left edge and width.
    lines: Traced

    def __call__(self, words: Array) -> Array:
        index = self.bins(words).astype(jnp.int32)
        below, mass, left, width = (row.at[index].get(mode="clip") for row in self.lines)
        return left + width * ((variates.uniform(words)[:, None] - below) / mass)
