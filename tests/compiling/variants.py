"""Models that differ in exactly one place, and the answer that plain JAX gives for each.

Run as a script, it prints the answers for the models that its arguments name.
"""

import contextlib
import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

import jaxstop as js

STEPS = 3
_REAL = jax.ShapeDtypeStruct((), np.float32)


def _long(value):
    """Long enough that NumPy and JAX leave its middle out when they print it."""
    array = np.ones(2001)
    array[1000] = value
    return array


def _scaled(x, by):
    return np.float32(np.asarray(x) * by)


class _Scale:
    def __init__(self, by):
        self.by = by

    def times(self, x):
        return _scaled(x, self.by)


def _primitive(value):
    scale = core.Primitive("mul")
    scale.def_impl(lambda x: x * value)
    scale.def_abstract_eval(lambda x: x)
    batching.primitive_batchers[scale] = lambda xs, axes: (scale.bind(*xs), axes[0])
    mlir.register_lowering(scale, mlir.lower_fun(lambda x: x * value, multiple_results=False))
    return scale.bind


def _own_draw(x):
    return x + jax.random.uniform(jax.random.key(0), (3,))[1]


def _draw_under_flag(value, x):
    with jax.threefry_partitionable(value > 2):
        return _own_draw(x)


def _back(function):
    """In 32 bits, since plain JAX calls back on threads where 64-bit types are off."""

    def call(x):
        found = jax.pure_callback(function, _REAL, x.astype(np.float32), vmap_method="sequential")
        return found.astype(float)

    return call


def _with_slope(function):
    wrapped = jax.custom_jvp(lambda x: function(x))
    wrapped.defjvp(lambda x, slope: (function(*x), *slope))
    return wrapped


# Each takes a value, 2 or 3, and gives a function of one number.
PLACES = {
    "literal": lambda v: lambda x: x * v,
    "small integer": lambda v: lambda x: x + (jnp.int32(7) % np.int32(v + 2)),
    "power": lambda v: lambda x: x ** int(v),
    "constant": lambda v: lambda x: x + jnp.asarray(_long(v))[(x * 0).astype(int) + 1000],
    "operation": lambda v: jnp.sin if v == 2 else jnp.cos,
    "operand order": lambda v: lambda x: jnp.sin(x) - x if v == 2 else x - jnp.sin(x),
    "branch": lambda v: lambda x: lax.cond(x > 0, *[jnp.sin, jnp.cos][:: 1 if v == 2 else -1], x),
    "returned value": lambda v: lambda x: (jnp.sin(x), jnp.cos(x))[v == 2],
    "returned constant": lambda v: lambda x: x + jax.jit(lambda: _long(v))()[1000],
    "loop length": lambda v: lambda x: lax.fori_loop(0, int(v), lambda _, y: y + 1, x),
    "callback closure": lambda v: _back(lambda x: _scaled(x, v)),
    "callback default": lambda v: _back(lambda x, v=v: _scaled(x, v)),
    "callback method": lambda v: _back(_Scale(v).times),
    "callback partial": lambda v: _back(functools.partial(_scaled, by=np.array(v))),
    "callback ufunc": lambda v: _back(np.sin if v == 2 else np.cos),
    "primitive": _primitive,
    "flag inside": lambda v: functools.partial(_draw_under_flag, v),
    "flag around": lambda v: _own_draw,
    "global flag": lambda v: _own_draw,
    "initial array": lambda v: lambda x: x,
}
CONTEXTS = {
    "plain": lambda f: f,
    "jit": lambda f: jax.jit(lambda x: f(x)),
    "cond": lambda f: lambda x: lax.cond(x < 1e9, lambda y: f(y), lambda y: y, x),
    "scan": lambda f: lambda x: lax.scan(lambda y, _: (f(y), None), x, length=1)[0],
    "while": lambda f: (
        lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, f(c[1])), (0, x))[1]
    ),
    "custom_jvp": _with_slope,
}


@contextlib.contextmanager
def _flags(place, value):
    before = jax.config.jax_threefry_partitionable
    with contextlib.ExitStack() as stack:
        if place == "flag around":
            stack.enter_context(jax.threefry_partitionable(value > 2))
        if place == "global flag":
            jax.config.update("jax_threefry_partitionable", value > 2)
            stack.callback(jax.config.update, "jax_threefry_partitionable", before)
        yield


def answers(place, context, value):
    """The mean of the first few steps, by jaxstop and by plain JAX."""
    function = CONTEXTS[context](PLACES[place](float(value)))
    start = _long(value)[999:1002] if place == "initial array" else np.full(3, 0.5)

    def step(key, state):
        x = function(state[1])
        return state.at[1].set(x), x

    rule = js.FixedSample(STEPS, variance=js.KnownVariance(1))
    with _flags(place, value):
        model = js.Markov(lambda key: start, step, truth=0)
        ours = js.simulate(model, rule, eps=1, replications=2).estimates[0]
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            state, values = jnp.asarray(start), []
            for _ in range(STEPS):
                state, x = step(None, state)
                values.append(float(x))
    return float(ours), float(np.mean(values))


if __name__ == "__main__":
    print(json.dumps([answers(*case) for case in json.loads(sys.argv[1])]))
