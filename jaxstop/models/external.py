"""Models whose output comes from ordinary Python code instead of from JAX."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from jaxstop_kernels.paths.recorded import Recorded

from ..components.names import Named
from ..components.traits import Traits
from ..inputs import checks
from ..inputs.observations import TIME_SCALE_SAMPLE, Observations, read_chunk
from ..public import public
from .base import ArrayLike, Model
from .markov import stated_moments

_MOST_EMPTY_CHUNKS = 100_000


@dataclasses.dataclass(frozen=True, repr=False)
class Recording(Model):
    """A stand-in model for output that Python code feeds to the engine, as a `Monitor` does.

    It describes only the form of the output. Its path is a placeholder, which is later replaced by
    a buffer of the actual observations.
    """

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
    """A model that wraps any simulator written in ordinary Python.

    `make_stream(seed)` must return an iterator over the output of one run. Each item is a number,
    an array of observations (one row each, if the output is a vector), or a tuple `(values,
    durations)` for output in continuous time. The seed is a 32-bit integer, and is different for
    each replication and for each section within a replication.

    Replications run one after another in the calling thread. To run them in parallel, pass
    `executor=` to the study.

    Args:
        make_stream: A function from a seed to an iterator over the output.
        truth: The steady-state mean, if you know it.
        variance: The asymptotic variance σ², which is the limit of time × the variance of the
            sample mean, if you know it.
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
        """Run the user's simulator for one path, and yield each non-empty chunk of observations."""
        # Multiplication by an odd number modulo 2³² is one to one, so no two paths of a study get
        # the same seed.
        base = int(np.random.SeedSequence(seed).generate_state(1)[0])
        stream = self.make_stream((base + (replication + (section << 24)) * 0x9E3779B1) % 2**32)
        if isinstance(stream, Mapping | str) or not np.iterable(stream):
            raise TypeError(
                f"make_stream returned a {type(stream).__name__}, but it must return an iterator "
                "over the observations of one run. Write it as a generator that yields numbers "
                "or arrays in a loop. To watch several outputs by name, feed them to a Monitor "
                "whose eps is a dict."
            )
        empty = 0
        for item in stream:
            if isinstance(item, Mapping):
                raise TypeError(
                    "make_stream yielded a dict, but External takes only numbers or arrays. "
                    "Yield one output, such as result['wait']. To watch several outputs by name, "
                    "feed them to a Monitor whose eps is a dict."
                )
            chunk = (
                read_chunk(*item)
                if isinstance(item, tuple) and len(item) == 2
                else read_chunk(item)
            )
            empty = 0 if len(chunk) else empty + 1
            if empty > _MOST_EMPTY_CHUNKS:
                raise ValueError(
                    f"make_stream yielded more than {_MOST_EMPTY_CHUNKS:,} items in a row that "
                    "were empty or had only durations of 0, so the run is not advancing. Check "
                    "that the simulator produces observations and that its clock moves."
                )
            if len(chunk):
                yield chunk

    def _traits(self) -> Traits:
        """Describe the model from the first observations of one extra run of the simulator.

        That run always has the same seed, so the description does not depend on a study's seed.
        """
        if "_recording" not in self.__dict__:
            sample: list[Observations] = []
            for chunk in self._chunks(0, 2**24 - 1, 0):
                sample.append(chunk)
                if chunk.durations is None or sum(map(len, sample)) >= TIME_SCALE_SAMPLE:
                    break
            if not sample:
                raise ValueError(
                    "make_stream yielded no observations, so there is nothing to estimate from. "
                    "Check that it yields at least one number, and that each call returns a new "
                    "iterator."
                )
            object.__setattr__(self, "_recording", Recording.like(Observations.join(sample)))
        traits = self.__dict__["_recording"]._traits()
        mean, covariance = stated_moments(self.truth, self.variance, traits.width)
        return dataclasses.replace(traits, mean=mean, covariance=covariance)
