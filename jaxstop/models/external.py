"""Simulators that are not written in JAX."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxstop_kernels.paths.recorded import Recorded

from ..components.names import Named
from ..components.traits import Traits
from ..inputs import checks
from ..inputs.observations import TIME_SCALE_SAMPLE, Observations, read_chunk
from ..public import public
from .base import Model
from .markov import stated_moments

_MOST_EMPTY_CHUNKS = 100_000
_NOT_A_STREAM = (
    "make_stream must yield the values of one run, as numbers or arrays, but it {}. Yield one "
    "output, such as result['wait'], in a loop. To watch several outputs by name, feed them to a "
    "Monitor with a dict of eps."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Recording(Model):
    """Output that the host will supply. The path is a placeholder for a buffer of it."""

    width: int
    time_scale: float | None  # None in discrete time
    regenerative: bool = False

    @classmethod
    def like(cls, sample: Observations) -> "Recording":
        return cls(sample.values.shape[1], sample.time_scale, sample.renews is not None)

    def _traits(self) -> Traits:
        return Traits(
            Recorded(*[None] * 6),
            width=self.width,
            continuous=self.time_scale is not None,
            independent=None,
            time_scale=self.time_scale or 1.0,
            regenerative=self.regenerative,
            steps_per_time=1 / (self.time_scale or 1.0),
            on_host=True,
        )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class External(Model, Named):
    """Any Python simulator. `make_stream(seed)` returns an iterator over its output.

    Each item is a number, an array of observations (a row each, for vector output), or a tuple
    `(values, durations)`. The seed is a 32-bit integer, different for each replication and
    section. Replications run one after another in the calling thread; use `executor=` for more.

    Args:
        make_stream: A function from a seed to an iterator over the output.
        truth: The steady-state mean, if you know it.
        variance: σ², if you know it.
        name: What tables and plots call the model.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> def make_stream(seed):
        ...     rng = np.random.default_rng(seed)
        ...     while True:
        ...         yield rng.exponential(size=1000)
        >>> estimate = js.run(js.External(make_stream), js.ChowRobbins(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 1.0)
    """

    make_stream: Callable[[int], Iterable[object]]
    _: dataclasses.KW_ONLY
    truth: ArrayLike | None = None
    variance: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("make_stream", self.make_stream, "make_stream(seed) -> iterator")
        stated_moments(self.truth, self.variance)

    def _chunks(self, seed: int, replication: int, section: int) -> Iterable[Observations]:
        """The stream's non-empty chunks."""
        # Multiplying by an odd number is one to one, so streams of one study never share a seed.
        base = int(np.random.SeedSequence(seed).generate_state(1)[0])
        stream = self.make_stream((base + (replication + (section << 24)) * 0x9E3779B1) % 2**32)
        if isinstance(stream, Mapping | str) or not np.iterable(stream):
            raise TypeError(_NOT_A_STREAM.format(f"returned a {type(stream).__name__}"))
        empty = 0
        for item in stream:
            if isinstance(item, Mapping):
                raise TypeError(_NOT_A_STREAM.format("yielded a dict"))
            chunk = (
                read_chunk(*item)
                if isinstance(item, tuple) and len(item) == 2
                else read_chunk(item)
            )
            empty = 0 if len(chunk) else empty + 1
            if empty > _MOST_EMPTY_CHUNKS:
                raise ValueError("make_stream keeps yielding nothing, or only zero durations.")
            if len(chunk):
                yield chunk

    def _traits(self) -> Traits:
        """From the start of one extra stream, so that they depend on the model alone."""
        if "_recording" not in self.__dict__:
            sample: list[Observations] = []
            for chunk in self._chunks(0, 2**24 - 1, 0):
                sample.append(chunk)
                if chunk.durations is None or sum(map(len, sample)) >= TIME_SCALE_SAMPLE:
                    break
            if not sample:
                raise ValueError("make_stream yielded no observations.")
            object.__setattr__(self, "_recording", Recording.like(Observations.join(sample)))
        traits = self.__dict__["_recording"]._traits()
        mean, covariance = stated_moments(self.truth, self.variance, traits.width)
        return dataclasses.replace(traits, mean=mean, covariance=covariance)
