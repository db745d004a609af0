"""Running a function of one path as the engine does, and seeing which rewrites fire."""

import contextlib
from unittest import mock

import jax
import numpy as np

from jaxstop.components import tracing
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import functions
from jaxstop_kernels.rewriting import table

TABLES = ("ON_OUR_KEYS", "WITH_CONSTANTS", "ON_ARRAYS", "ELEMENTARY")


def traced(function, *arrays):
    """The arrays have a last axis of paths."""
    with engine_settings():
        shapes = (jax.ShapeDtypeStruct(x.shape[:-1], x.dtype) for x in arrays)
        return tracing.traced("step", function, *shapes)[0]


def run(function, *arrays):
    with engine_settings():
        return jax.device_get(traced(function, *arrays).mapped(*arrays))


def plainly(function, *arrays):
    """As `run`, by JAX alone."""
    with engine_settings():
        leading = (np.moveaxis(x, -1, 0) for x in arrays)
        quickly = {"xla_backend_optimization_level": 0}
        mapped = jax.jit(jax.vmap(function, 0, -1), compiler_options=quickly)
        return jax.device_get(mapped(*leading))


def words(count):
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def forget():
    functions._rewritten.cache_clear()
    functions._slow_operation.cache_clear()
    functions._mapped.clear_cache()


@contextlib.contextmanager
def tables_changed(change):
    """`change(name, entries)` gives what one of the tables holds instead."""
    with contextlib.ExitStack() as stack:
        for name in TABLES:
            entries = getattr(table, name)
            stack.enter_context(mock.patch.dict(entries, change(name, entries), clear=True))
        forget()
        stack.callback(forget)
        yield
