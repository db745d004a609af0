"""Each entry of the table fires, and results survive a failed pass or an edited array."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import linalg

from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import functions, keys
from jaxstop_kernels.rewriting import table
from tests.kernels.comparisons import (
    PATHS,
    N,
    P,
    X,
    assert_same,
    compare,
    extended,
)
from tests.kernels.rewritten import TABLES, forget, plainly, run, tables_changed, traced, words


def _square(x):
    return x[:4].reshape(2, 2)


def _scattered(kind):
    return lambda key, x, i: getattr(x.at[jnp.stack([i, i + 1])], kind)(2.0)


# A use of each entry of the table.
USES = {
    ("ON_OUR_KEYS", "random_split"): lambda key, x, i: random.bits(random.split(key)[0]),
    ("ON_OUR_KEYS", "random_fold_in"): lambda key, x, i: random.bits(random.fold_in(key, i)),
    ("ON_OUR_KEYS", "random_bits"): lambda key, x, i: random.uniform(key),
    ("ON_OUR_KEYS", "_normal_real"): lambda key, x, i: random.normal(key),
    ("ON_OUR_KEYS", "_exponential"): lambda key, x, i: random.exponential(key),
    ("ON_OUR_KEYS", "random_gamma"): lambda key, x, i: random.gamma(key, x),
    ("ON_OUR_KEYS", "_poisson"): lambda key, x, i: random.poisson(key, x),
    ("ON_OUR_KEYS", "binomial"): lambda key, x, i: random.binomial(key, i, x),
    ("ON_OUR_KEYS", "categorical"): lambda key, x, i: random.categorical(key, x),
    ("ON_OUR_KEYS", "_randint"): lambda key, x, i: random.randint(key, (), 0, i),
    ("WITH_CONSTANTS", "splitmix_key"): lambda key, x, i: random.bits(key),
    ("WITH_CONSTANTS", "threefry_key"): lambda key, x, i: random.bits(key),
    ("WITH_CONSTANTS", "dynamic_slice"): lambda key, x, i: jnp.array(P)[i],
    ("WITH_CONSTANTS", "_searchsorted_scan_impl"): lambda key, x, i: jnp.searchsorted(x, 0.5),
    ("WITH_CONSTANTS", "solve"): lambda key, x, i: jnp.linalg.solve(_square(x), x[:2]),
    ("WITH_CONSTANTS", "pow"): lambda key, x, i: x**2.0,
    ("WITH_CONSTANTS", "div"): lambda key, x, i: x / 3.0,
    ("ON_ARRAYS", "sort"): lambda key, x, i: jnp.sort(x),
    ("ON_ARRAYS", "top_k"): lambda key, x, i: lax.top_k(x, 2),
    ("ON_ARRAYS", "gather"): lambda key, x, i: x[jnp.stack([i, i])],
    ("ON_ARRAYS", "dynamic_slice"): lambda key, x, i: x[i],
    ("ON_ARRAYS", "dynamic_update_slice"): lambda key, x, i: lax.dynamic_update_slice(
        x, x[:2], [i]
    ),
    ("ON_ARRAYS", "scatter"): _scattered("set"),
    ("ON_ARRAYS", "scatter-add"): _scattered("add"),
    ("ON_ARRAYS", "scatter-sub"): _scattered("subtract"),
    ("ON_ARRAYS", "scatter-mul"): _scattered("multiply"),
    ("ON_ARRAYS", "scatter-min"): _scattered("min"),
    ("ON_ARRAYS", "scatter-max"): _scattered("max"),
    ("ON_ARRAYS", "dot_general"): lambda key, x, i: x @ x,
    ("ON_ARRAYS", "cholesky"): lambda key, x, i: jnp.linalg.cholesky(_square(x)),
    ("ON_ARRAYS", "triangular_solve"): lambda key, x, i: linalg.solve_triangular(_square(x), x[:2]),
    **{
        ("ELEMENTARY", name): lambda key, x, i, name=name: getattr(lax, name)(x)
        for name in table.ELEMENTARY
    },
    ("ELEMENTARY", "pow"): lambda key, x, i: x**x,
    ("ELEMENTARY", "atan2"): lambda key, x, i: jnp.atan2(x, x + 1),
    ("ELEMENTARY", "div"): lambda key, x, i: i // 3,
    ("ELEMENTARY", "rem"): lambda key, x, i: i % 3,
}


def _entry(kind, name):
    """Some have two names, for two versions of JAX."""
    return kind, name.removesuffix("()").replace("scatter_", "scatter-").replace(
        "random_poisson", "_poisson"
    )


@pytest.mark.parametrize(
    "entry",
    sorted({_entry(kind, name) for kind in TABLES for name in getattr(table, kind)}),
    ids=str,
)
def test_every_rewrite_fires_and_is_native(entry):
    fired = set()

    def watched(kind, name, rewrite):
        @functools.wraps(rewrite)
        def call(*args):
            found = rewrite(*args)
            fired.update([] if found is None else [_entry(kind, name)])
            return found

        return call

    def watch(kind, entries):
        return {name: watched(kind, name, rewrite) for name, rewrite in entries.items()}

    make_key = keys.threefry_key if entry[1] in ("_poisson", "threefry_key") else keys.splitmix_key
    with tables_changed(watch):
        function = traced(lambda w, *x: USES[entry](make_key(w), *x), words(PATHS), X[:4], N[0])
        assert function.program.slow_operation is None
    assert entry in fired


def _a_little_of_each(x, w, n):
    yield "arrays", (jnp.sort(w[:3]), x[:4].at[n[0]].add(1)[n[1]], jnp.log(x[0]) ** 2.0)
    yield "tables", (jnp.searchsorted(jnp.array(P.cumsum(1))[n[0]], x[0]), P @ x[:4])
    yield "bits", lax.bitcast_convert_type(jnp.int32(n[:2]), jnp.int64)
    yield "solve", jnp.linalg.solve(_square(x), x[4:6])


@pytest.mark.extended
def test_results_stay_right_with_no_rewrites():
    def draw(word):
        return random.normal(keys.splitmix_key(word))

    with tables_changed(lambda kind, entries: {}):
        compare(_a_little_of_each)
        assert_same(run(draw, words(PATHS)), plainly(draw, words(PATHS)))
        assert traced(jnp.sort, X[:3]).program.slow_operation == "sort"


@pytest.mark.parametrize("broken", ["simplified", extended("on_paths")])
def test_results_stay_right_if_a_pass_fails(monkeypatch, request, broken):
    def fail(*_):
        raise KeyError("a parameter that JAX has renamed")

    forget()
    request.addfinalizer(forget)
    monkeypatch.setattr(functions, broken, fail)
    with pytest.raises(KeyError, match="renamed"):
        traced(jnp.sort, X[:3])
    monkeypatch.setattr(functions, "STRICT", False)
    assert not traced(jnp.sort, X[:3]).program.rewritten
    compare(_a_little_of_each)


def _with_derivative(function):
    function = jax.custom_jvp(function)
    function.defjvps(None)
    return function


@pytest.mark.parametrize("wrap", [functools.partial, jax.jit, jax.checkpoint, _with_derivative])
def test_a_new_or_edited_array_gives_new_results_from_the_same_program(wrap):
    def reading(array):
        return traced(wrap(lambda i: jnp.asarray(array)[i].sum() * array[0]), N[0])

    def check(function, array):
        with engine_settings():
            found = function.mapped(np.arange(5))
        np.testing.assert_allclose(found, np.outer(array[0], array.sum(1)))

    forget()
    edited = P.copy()
    first = reading(edited)
    edited *= 2
    second = reading(edited)
    check(second, 2 * P)
    check(first, P)
    check(reading(P.copy()), P)
    assert first.program == second.program
