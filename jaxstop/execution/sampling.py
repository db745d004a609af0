"""Simulating part of a JAX model's path again, so that Python code can inspect its values."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxstop_kernels.protocols import Path
from jaxstop_kernels.streams import open_stream
from jaxstop_kernels.structs import PyTree

from ..compiling.kept import kept_jit
from ..inputs.observations import Observations
from ..jax_support.jax_settings import engine_settings
from .job import Design

_LEAST_STEPS = 256


@kept_jit
def _steps(
    path: Path, seed: Array, begin: Array, end: Array, *, most: int, sections: int, width: int
) -> PyTree:
    stream = open_stream(seed, jnp.zeros(sections, int), jnp.arange(sections))

    def step(carry: PyTree) -> PyTree:
        state, now, count, values, spans = carry
        # In continuous time, sections that are past the warm-up wait for the others.
        until = jnp.full(sections, jnp.where((now < begin).any(), begin, end))
        state, block, later = path.advance(state, stream, now, until, 1)
        values, spans = values.at[count].set(block.values[0]), spans.at[count].set(block.weights[0])
        return state, later, count + (now >= begin).all(), values, spans

    stores = jnp.zeros((most, width, sections)), jnp.zeros((most, sections))
    start = path.start(stream), jnp.zeros(sections), 0, *stores
    return lax.while_loop(lambda c: (c[1] < end).any() & (c[2] < most), step, start)[1:]


def paths_between(
    design: Design, begin: float, end: float, most: int
) -> tuple[list[Observations], bool]:
    """Simulate replication 0 again, and return its observations between two times.

    Return a list with the observations of each section (independent path), and whether all sections
    reached the time `end`. About `most` observations are kept in all, so the paths may be cut
    short.
    """
    plan, timed = design.plan, design.traits.continuous
    sizes = {"sections": plan.sections, "width": plan.width}
    sizes["most"] = max(most // plan.sections, _LEAST_STEPS)
    with engine_settings():
        found = _steps(plan.path, plan.seed, float(begin), float(end), **sizes)
        now, count, values, spans = jax.device_get(found)
    paths = [
        Observations(values[:count, :, section], span if timed else None)[span > 0]
        for section, span in enumerate(spans[:count].T)
    ]
    return paths, bool(now.min() >= end)
