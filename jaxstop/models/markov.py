"""Users' own models, written as a step in JAX."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxstop_kernels.paths.markov import Chain, TimedChain
from jaxstop_kernels.streams import open_stream
from jaxstop_kernels.structs import PyTree, Traced

from ..compiling.kept import kept_jit
from ..components import tracing
from ..components.names import Named
from ..components.traits import Traits
from ..inputs import checks
from ..jax_support.tracers import any_traced, is_traced, numpy_for
from ..jax_support.transformations import eagerly
from ..public import public
from .base import Model, time_scale_of


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Markov(Model, Named):
    """Any simulation that advances by steps.

    Both functions are traced with 64-bit types.

    Args:
        init: `init(key)` returns the first state, any pytree of arrays.
        step: `step(key, state)` returns `(state, value)`, or `(state, value, duration)` if the
            value holds for a time. A value is a number or a 1-D array.
        truth: The steady-state mean, if you know it.
        variance: σ², if you know it.
        regeneration: `regeneration(state)` is true of a state from which the future is independent
            of the past.
        name: What tables and plots call the model.

    Examples:
        >>> import jax
        >>> import jaxstop as js
        >>> def step(key, x):
        ...     x = 1 + 0.5 * x + jax.random.normal(key)
        ...     return x, x
        >>> estimate = js.run(js.Markov(lambda key: 0.0, step), js.Sectioning(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 2.0)
    """

    init: Callable[[Array], PyTree]
    step: Callable[[Array, PyTree], tuple[PyTree, ...]]
    _: dataclasses.KW_ONLY
    truth: ArrayLike | None = None
    variance: ArrayLike | None = None
    regeneration: Callable[[PyTree], ArrayLike] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("init", self.init, "init(key) -> state")
        checks.function("step", self.step, "step(key, state) -> (state, value)")
        if self.regeneration is not None:
            checks.function("regeneration", self.regeneration, "regeneration(state) -> bool")
        stated_moments(self.truth, self.variance)

    def _move(self, key: Array, state: PyTree) -> tuple[PyTree, ...]:
        result = self.step(key, state)
        if not isinstance(result, tuple | list) or len(result) not in (2, 3):
            raise TypeError("step must return (state, value) or (state, value, duration).")
        value = tracing.as_vector("The value that step returns", result[1])
        duration = [tracing.as_scalar("The duration that step returns", d) for d in result[2:]]
        renews = None
        if self.regeneration is not None:
            renews = tracing.as_scalar("What regeneration returns", self.regeneration(state)) != 0
        return result[0], value, *duration, renews

    def _traits(self) -> Traits:
        name = "step" if self.regeneration is None else "step (or regeneration)"
        path, width = tracing.with_fastest_keys(
            lambda make_key: chain_path(name, self.init, self._move, make_key)
        )
        time_scale = _time_scale(path) if isinstance(path, TimedChain) else 1.0
        mean, covariance = stated_moments(self.truth, self.variance, width)
        return Traits(
            path,
            width=width,
            continuous=isinstance(path, TimedChain),
            time_scale=time_scale,
            mean=mean,
            covariance=covariance,
            regenerative=self.regeneration is not None,
            steps_per_time=1.0 if is_traced(time_scale) else 1 / time_scale,
            parameters=(mean, covariance),
        )


def stated_moments(
    truth: ArrayLike | None, variance: ArrayLike | None, width: int | None = None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The mean and covariance that a user gave with a model."""
    mean = None if truth is None else checks.finite_array("truth", truth).reshape(-1)
    covariance = None if variance is None else checks.covariance("variance", variance)
    for name, value in (("truth", mean), ("variance", covariance)):
        if value is not None and width not in (None, len(value)):
            raise ValueError(f"{name} is for {len(value)} output(s), but the model has {width}.")
    return mean, covariance


def chain_path(
    name: str,
    init: Callable[[Array], PyTree],
    move: Callable[..., tuple[PyTree, ...]],
    make_key: tracing.KeyMaker,
) -> tuple[Chain | TimedChain, int]:
    """From `move(key, state) -> (state, value, [duration,] renews)`: the path and its width."""

    def following(state: PyTree) -> PyTree:
        return tracing.shapes_of(name, lambda w, s: move(make_key(w), s), tracing.WORD, state)[0]

    initial = tracing.shapes_of("init", lambda word: init(make_key(word)), tracing.WORD)
    state = tracing.settled_state("step", initial, following)

    def settled_move(word: Array, old: PyTree) -> tuple[PyTree, ...]:
        new, *rest = move(make_key(word), old)
        return tracing.cast(new, state), *rest

    first, _ = tracing.traced(
        "init", lambda w: tracing.cast(init(make_key(w)), state), tracing.WORD
    )
    step, shapes = tracing.traced(name, settled_move, tracing.WORD, state)
    width = shapes[1].shape[0]
    return (TimedChain(first, step, width) if len(shapes) == 4 else Chain(first, step)), width


def _first_durations(path: TimedChain) -> Array:
    def durations(replications: Array) -> Array:
        stream = open_stream(jnp.uint64(0), replications, jnp.zeros_like(replications))

        def step(state: PyTree, count: Array) -> tuple[PyTree, Array]:
            counts = jnp.full_like(replications, count)
            state, _, duration, _ = path.step(state, stream, counts, counts >= 0)
            return state, duration

        return jax.lax.scan(step, path.initial(stream)[0], jnp.arange(256))[1]

    # This runs before any sizing, so large steps take their paths one by one.
    if path.move.program.likely_bytes > 2**22:
        return jax.lax.map(durations, jnp.arange(16)[:, None])[..., 0].T
    return durations(jnp.arange(16))


_kept_first_durations = kept_jit(_first_durations)


def _time_scale(path: TimedChain) -> Traced:
    """From a fixed sample of steps, so that it depends on the model alone."""
    if any_traced(path):
        durations = jax.jit(_first_durations)(path)
    else:
        with eagerly():
            durations = np.asarray(_kept_first_durations(path))
    valid = (durations >= 0).all() & durations.any()
    if not (is_traced(valid) or valid):
        raise ValueError(
            "The duration that step returns must be 0 or more, and not always 0, but "
            f"{durations[~(durations > 0)][0]:g} was among its first values."
        )
    xp = numpy_for(durations)
    finite = xp.isfinite(durations) & (durations > 0)
    total = xp.where(finite, durations, 0).sum()
    typical = xp.where(finite.any(), total, 1.0) / xp.maximum(finite.sum(), 1)
    return checks.nan_unless(valid, time_scale_of(typical))
