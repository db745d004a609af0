"""The model that users define by writing an initial state and a step function in JAX."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from .base import ArrayLike, Model, time_scale_of


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Markov(Model, Named):
    """A model that you define by two JAX functions: one gives the first state, and one a step.

    JAX traces both functions with 64-bit types, and compiles them into the simulation loop.

    Args:
        init: `init(key)` returns the first state, which is an array or any pytree of arrays.
        step: `step(key, state)` returns `(state, value)`: the next state and one observation, which
            is a number or a 1-D array. In continuous time it returns `(state, value, duration)`,
            where the output stays at `value` for the time `duration`.
        truth: The steady-state mean, if you know it.
        variance: The asymptotic variance σ², which is the limit of time × the variance of the
            sample mean, if you know it.
        regeneration: `regeneration(state)` returns whether the process starts afresh in this state,
            independently of its past. Only the estimator `Regenerative` needs it.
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
        """Call the user's step, and return (state, value, [duration,] whether it regenerates)."""
        result = self.step(key, state)
        if not isinstance(result, tuple | list) or len(result) not in (2, 3):
            raise TypeError(
                "step must return (state, value), which are the next state and one observation. "
                "In continuous time it must return (state, value, duration). If the state is "
                "also the observation, write `return x, x`."
            )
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
    """Validate a model's `truth` and `variance`, and return them as a vector and a matrix.

    Each stays None if the user left it out. `width` is the model's number of outputs, if known.
    """
    mean = None if truth is None else checks.finite_array("truth", truth).reshape(-1)
    covariance = None if variance is None else checks.covariance("variance", variance)
    for name, value in (("truth", mean), ("variance", covariance)):
        if value is not None and width not in (None, len(value)):
            raise ValueError(
                f"{name} is for {len(value)} output(s), but the model has {width}. For k outputs, "
                "pass truth as k numbers and variance as a k × k matrix."
            )
    return mean, covariance


def chain_path(
    name: str,
    init: Callable[[Array], PyTree],
    move: Callable[..., tuple[PyTree, ...]],
    make_key: tracing.KeyMaker,
) -> tuple[Chain | TimedChain, int]:
    """Trace a model's functions, and return its path for the engine and its number of outputs.

    `move(key, state)` returns `(state, value, renews)`, or `(state, value, duration, renews)` in
    continuous time. `renews` says whether the process regenerates, or is None. `name` is what
    errors call `move`.
    """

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
    """Simulate a continuous-time model briefly, and return a sample of its steps' durations.

    The sample is the first 256 steps of 16 paths with a fixed seed, and has shape [256, 16].
    """

    def durations(replications: Array) -> Array:
        stream = open_stream(jnp.uint64(0), replications, jnp.zeros_like(replications))

        def step(state: PyTree, count: Array) -> tuple[PyTree, Array]:
            counts = jnp.full_like(replications, count)
            state, _, duration, _ = path.step(state, stream, counts, counts >= 0)
            return state, duration

        return jax.lax.scan(step, path.initial(stream)[0], jnp.arange(256))[1]

    # Nothing has checked the available memory yet, so if a step is large, run one path at a time.
    if path.move.program.likely_bytes > 2**22:
        return jax.lax.map(durations, jnp.arange(16)[:, None])[..., 0].T
    return durations(jnp.arange(16))


_kept_first_durations = kept_jit(_first_durations)


def _time_scale(path: TimedChain) -> Traced:
    """Return a power of two near the mean duration of a step, or raise an error for bad durations.

    The mean is taken over a fixed sample of steps, so it does not depend on a study's seed.
    """
    if any_traced(path):
        durations = jax.jit(_first_durations)(path)
    else:
        with eagerly():
            durations = np.asarray(_kept_first_durations(path))
    valid = (durations >= 0).all() & durations.any()
    if not (is_traced(valid) or valid):
        raise ValueError(
            "The duration that step returns must be 0 or more, and not always 0, or time would "
            "not advance. In a trial of the first steps, step returned the duration "
            f"{durations[~(durations > 0)][0]:g}. The duration is the third item that step "
            "returns."
        )
    xp = numpy_for(durations)
    finite = xp.isfinite(durations) & (durations > 0)
    total = xp.where(finite, durations, 0).sum()
    typical = xp.where(finite.any(), total, 1.0) / xp.maximum(finite.sum(), 1)
    return checks.nan_unless(valid, time_scale_of(typical))
