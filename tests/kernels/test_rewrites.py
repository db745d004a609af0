"""Each rewrite, and each branch of the layout, against JAX's own function under plain `vmap`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax, random
from jax.scipy import linalg, special

from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import keys
from tests.kernels.comparisons import (
    AWKWARD,
    CUBE,
    PATHS,
    N,
    P,
    X,
    assert_same,
    compare,
    extended,
    slow,
)
from tests.kernels.rewritten import plainly, run, traced, words


def sorts(x, w, n):
    for name, v in {"floats": w[:6], "integers": n[:5], "booleans": n[:3] > 0}.items():
        yield name, (jnp.sort(v), jnp.argsort(v), lax.top_k(v, 3))
    yield "signs", jnp.signbit(jnp.sort(w[:6]))
    yield "short", (jnp.sort(w[:4]), jnp.signbit(jnp.sort(w[:4])), jnp.sort(n[:3]))
    yield "lexsort", jnp.lexsort((w[:4], n[:4] % 2))
    for axis in (0, 1):
        yield f"axis {axis}", jnp.argsort(w[:6].reshape(2, 3), axis, descending=True)


def more_sorts(x, w, n):
    for length in (0, 1, 2, 64, 65):
        yield f"length {length}", jnp.argsort(w[:length])
    for dtype in ("float32", "float16", "uint8", "uint64"):
        v = (w if "float" in dtype else n)[:5].astype(dtype)
        yield dtype, (jnp.sort(v), lax.top_k(v, 2))
    yield "top rows", lax.top_k(w[:12].reshape(4, 3), 2, axis=0)
    yield "complex", jnp.sort(n[:3] + 1j * n[3:6])
    yield "built on sorts", (jnp.median(x[:5]), jnp.partition(x[:5], 2)[2])


def searches(x, w, n, lengths=(3, 17)):
    for length, side in itertools.product(lengths, ("left", "right")):
        entries = np.sort(np.resize(AWKWARD, (3, length)))
        own = jnp.asarray(entries[0]) + n[0] % 2
        for name, a in {
            "constant": entries[0],
            "row": jnp.array(entries)[n[1]],
            "own": own,
        }.items():
            yield f"{name} {length} {side}", jnp.searchsorted(a, w[:3], side)


def more_searches(x, w, n):
    yield from searches(x, w, n, (1,))
    edges, square = jnp.linspace(-2, 2, 21), x[:4].reshape(2, 2)
    yield "integers", jnp.searchsorted(jnp.arange(-9, 9), n[0], "right")
    yield "mixed", (jnp.searchsorted(jnp.arange(-9, 9), x[0]), jnp.searchsorted(edges, n[0]))
    yield "built on searches", (jnp.digitize(square, edges), jnp.interp(x[0], edges, edges**2))
    yield "mapped values", jax.vmap(lambda v: jnp.searchsorted(edges, v), 1)(square)
    yield "mapped tables", jax.vmap(jnp.searchsorted)(jnp.sort(square), x[4:6])
    yield "derivative", jax.jvp(lambda v: jnp.interp(v, edges, edges**2), (x[0],), (x[1],))


def gathers(x, w, n):
    grid = x[:20].reshape(4, 5)
    sources = {"few": x[:5], "many": x[:13], "constant": jnp.array(P.ravel()), "grid": grid}
    for (name, a), mode in itertools.product(sources.items(), ("clip", "fill")):
        yield f"{name} {mode}", a.at[2 * n[:3]].get(mode=mode)
    yield "plain", (grid[n[0]], grid[:, n[0]], grid[n[0], n[1]], grid[n[:2], n[2:4]])
    yield "filled", (n[:5].at[n[5:8]].get(mode="fill"), jnp.take(x[:5], n[:3], fill_value=7))
    yield "unsigned", [x[:5][n[:2].astype(dtype)] for dtype in ("uint8", "uint32", "int8")]
    yield "constant indices", (grid[np.array([3, 0, 3])], grid[1, np.array([4, 9])])
    yield "along", [jnp.take_along_axis(grid, n[:20].reshape(4, 5), axis) for axis in (0, 1)]
    yield "window", lax.dynamic_slice(grid, (n[0], n[1]), (2, 3))
    yield "windows", jax.vmap(lambda a, i: lax.dynamic_slice(a, (i,), (2,)), (1, 0))(grid, n[:5])
    yield "rolled", jnp.roll(x[:5], n[0])
    yield "empty", (grid[n[:0]], lax.dynamic_slice(grid, (n[0], n[1]), (0, 2)))


def scatters(x, w, n):
    grid = x[:20].reshape(4, 5)
    kinds = ("add", "subtract", "multiply", "min", "max")
    for kind, mode in itertools.product(kinds, ("clip", "drop")):
        yield f"{kind} {mode}", getattr(x[:5].at[n[:4]], kind)(x[5:9], mode=mode)
    # Which of two values for one place is kept is not defined, so they are equal.
    yield "set", [x[:5].at[n[:4]].set(x[5], mode=mode) for mode in ("clip", "drop")]
    yield (
        "rows",
        (grid.at[n[0]].set(x[20:25]), grid.at[:, n[:2]].add(1), grid.at[n[0], n[1]].set(0)),
    )
    yield "window", lax.dynamic_update_slice(grid, x[20:26].reshape(2, 3), (n[0], n[1]))
    yield "counts", (jnp.bincount(n[:9], length=4), jax.ops.segment_sum(x[:9], n[:9], 4))
    yield "constant indices", (grid.at[1, 2].set(x[30]), grid.at[np.array([0, 0]), 1:3].add(x[30]))
    yield "NaN", (w[:5].at[n[:3]].max(w[5:8]), w[:5].at[n[:3]].min(w[5:8]))


def more_indexing(x, w, n):
    grid, numbers = x[:20].reshape(4, 5), lax.ScatterDimensionNumbers((1,), (), (0,))
    for mode in ("clip", "drop"):
        yield mode, lax.scatter_add(x[:6], n[:4, None], grid[:, :3], numbers, mode=mode)
    yield "mapped", jax.vmap(lambda a, i: a.at[i].add(1), (1, 0))(grid, n[:5])
    yield "applied", x[:5].at[n[0]].apply(jnp.sin)
    yield "most updates", [x[:5].at[n[:count]].add(x[:count]) for count in (0, 64, 65)]
    yield "booleans", ((n[:5] > 0).at[n[5]].set(True), (n[:5] > 0).at[n[5:8]].max(n[8:11] > 0))
    yield "narrow", jnp.zeros(300, jnp.int8).at[n[:3].astype(jnp.uint8)].add(100)
    yield "huge unsigned", lax.dynamic_slice(x[:5], (n[0].astype(jnp.uint64),), (2,))
    # Indices are narrowed to 32 bits, which must not bring one that is far outside back in.
    for kind, far in (("int64", 2**32), ("int64", -(2**32)), ("uint64", 2**63), ("uint32", 2**31)):
        index = jnp.abs(n[:2]).astype(kind) + np.array([0, far], kind)
        reads = [x[:40].at[index].get(mode=mode) for mode in ("clip", "fill")]
        yield f"{kind} {far}", (reads, x[:40].at[index].add(1), jnp.array(P.ravel())[index])
    yield "no axes", (lax.dynamic_slice(x[0], (), ()), lax.dynamic_update_slice(x[0], x[1], ()))


def table_rows(x, w, n):
    p, cube = jnp.array(P), jnp.array(CUBE)
    row = p[n[0]]
    yield "rows", (row, cube[n[0]], cube[n[0], n[1]], cube[1, n[1]], p[:, n[0]], p[n[0], 1:3])
    yield "functions", (jnp.log(row).cumsum(), row @ P.T, row.argmax(), jnp.sort(row), row[:0])
    yield "two rows", (row * p[n[1]], row + row[::-1], row * x[0], row[n[1]], p[row.argmax()])
    yield "reshaped", (cube[n[0]].T.ravel(), lax.reshape(cube[n[0]], (20,), (1, 0)))
    yield "in a loop", lax.scan(lambda c, i: (c + row * p[i], p[i]), row, n[:3])


def products(x, w, n):
    a, b = x[:24].reshape(2, 3, 4), x[24:48].reshape(4, 2, 3)
    for formula in ("bij,jbk->bik", "bij,jbi->", "bij,kbi->kj", "bij,jbi->ib"):
        yield formula, jnp.einsum(formula, a, b)
    yield "constant", (P @ x[:4], x[:5] @ P, lax.dot_general(x[:2], x[:3], (((), ()), ((), ()))))
    for length, dtype in itertools.product((0, 16, 17), ("int32", "int8", "bool", "float32")):
        yield f"{length} {dtype}", n[:length].astype(dtype) @ n[20 : 20 + length].astype(dtype)
    yield "mixed", (n[:4] @ x[:4], (x[:3] + 1j) @ x[3:6], w[:2] @ w[2:4])
    yield "large", x[:900].reshape(30, 30) @ x[200:].reshape(30, 30)


def matrices(x, w, n, sizes=(3,)):
    for size in sizes:
        a, b = x[: size**2].reshape(size, size), x[100 : 100 + size]
        yield f"cholesky {size}", jnp.linalg.cholesky(a @ a.T + jnp.eye(size))
        yield f"not definite {size}", jnp.linalg.cholesky(a + 2 * jnp.eye(size))
        yield f"solve {size}", jnp.linalg.solve(a, b)
    a = x[:4].reshape(2, 2)
    yield "pivot", jnp.linalg.inv(a.at[0, 0].set(0))
    yield "mapped", jax.vmap(lambda b: jnp.linalg.solve(a, b))(x[4:8].reshape(2, 2))


def more_matrices(x, w, n):
    a, b = x[:9].reshape(3, 3) + 5 * jnp.eye(3), x[9:15].reshape(3, 2)
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    for flags in itertools.product((False, True), repeat=4):
        options = dict(zip(names, flags, strict=True))
        yield str(options), lax.linalg.triangular_solve(a, b if flags[0] else b.T, **options)
    yield "lower half", lax.linalg.cholesky(a, symmetrize_input=False)
    yield "scipy", (linalg.cho_solve(linalg.cho_factor(a), b[:, 0]), linalg.solve(a, b))
    yield "batched", jnp.linalg.solve(x[:8].reshape(2, 2, 2), x[8:10])
    yield "constant", jnp.linalg.solve(P[:3, :3], n[:3])
    yield "gradient", jax.grad(lambda a, b: jnp.linalg.solve(a, b).sum(), (0, 1))(a, b)
    yield "linear", jax.grad(lambda b: jnp.linalg.solve(a, b).sum())(a)
    yield "tangent", jax.jvp(lambda b: jnp.linalg.solve(a, b), (b,), (b + 1,))


def largest_matrices(x, w, n):
    return matrices(x, w, n, (1, 8, 9))


def longest_searches(x, w, n):
    return searches(x, w, n, (16, 256, 257))


def reductions(x, w, n, lengths=(3, 17)):
    for length in lengths:
        # XLA's own long maximum overlooks NaN.
        v = w[:length] if length < 100 else x[:length]
        yield f"sums {length}", (x[:length].sum(), x[:length].prod(), x[:length].cumsum())
        yield f"extremes {length}", (v.max(), v.min(), v.argmax(), x[:length].round().argmin())
        yield f"logic {length}", ((x[:length] > -2).all(), (x[:length] > 2).any())


def more_reductions(x, w, n):
    yield from reductions(x, w, n, (1, 16, 24, 25, 1024, 1025))
    cube = x[:24].reshape(2, 3, 4)
    yield "axes", [cube.sum(axes) for axes in ((), 1, (2, 0), None)] + [cube.argmin(1)]
    for f, reverse in itertools.product((lax.cumsum, lax.cumprod, lax.cummax, lax.cummin), (0, 1)):
        yield f"{f.__name__} {reverse}", f(w[:6].reshape(2, 3), 1, bool(reverse))
    yield "types", ((n[:5] > 0).argmax(), (n[:5] > 0).max(), n[:5].astype("float16").sum())
    yield "bits", [f.reduce(n[:3]) for f in (jnp.bitwise_and, jnp.bitwise_or, jnp.bitwise_xor)]
    yield "others", (x[:0].sum(), lax.cumlogsumexp(x[:4]), special.logsumexp(x[:4]), cube.var(1))


def control(x, w, n):
    def collatz(start):
        def step(c):
            return jnp.where(c[0] % 2, 3 * c[0] + 1, c[0] // 2), c[1] + 1

        return lax.while_loop(lambda c: c[0] > 1, step, (start, 0))[1]

    def copy(i, a):
        return a.at[i].set(x[i] + a[i - 1])

    yield "cond", lax.cond(x[0] > 0, lambda v: (v, 1), lambda v: (-v, 2), x[:3])
    yield "switch", [lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], x[0]) for i in (n[0], 1, 7)]
    yield "while", (collatz(n[0]), lax.fori_loop(0, n[0], lambda i, c: c + collatz(n[i]), 0))
    yield (
        "even while",
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + x[0]), (0, 0.0)),
    )
    yield "mapped while", jax.vmap(jax.vmap(collatz), 1)(n[:6].reshape(2, 3))
    yield "mapped rows", jax.vmap(lambda i: lax.fori_loop(0, i, copy, x[:2]))(n[:2] % 3)
    yield "late to vary", lax.fori_loop(0, 4, lambda i, c: (c[1], c[2], x[i]), (0.0, 1.0, 2.0))
    yield "ceases to vary", lax.fori_loop(0, 2, lambda i, c: 1.0, x[0])
    yield "counter", lax.fori_loop(0, 4, copy, jnp.zeros(4))
    yield (
        "corner",
        lax.fori_loop(0, 4, lambda i, a: lax.dynamic_update_slice(a, x[:2], (i,)), x[:4]),
    )
    yield (
        "constant loop",
        lax.scan(lambda c, i: (c + jnp.array(P)[i], c * x[0]), P[0], np.arange(3)),
    )
    yield "reversed", lax.scan(lambda c, v: (c / 2 + v, (c, 1)), 0.0, x[:5], reverse=True)
    yield "no steps", lax.scan(lambda c, v: (c + v, c), x[0], x[:0])


def elementwise(x, w, n):
    for y in (-2.0, -1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0):
        yield f"power {y}", w[:4] ** y
    yield "powers", (w[:9] ** w[9:18], x[0] ** n[0], 2.0 ** x[0], (x[0] + 1j) ** (2 + 0j))
    for f in (jnp.log, jnp.log1p, jnp.expm1, special.erf, special.erfc, special.gammaln):
        yield f.__name__, (f(w[:4]), f(x[:4]), f(jnp.float32(x[0])))
    grid = x[:6].reshape(2, 3)
    yield "moves", (grid.T[::2], grid[::-1], jnp.tile(grid, (2, 1)), jnp.split(grid, [1], 1))
    yield "joins", (jnp.stack([x[:4], P[0]], -1), jnp.append(x[:2], 1), jnp.pad(grid, 1))
    yield "bits", (x[:2].view(jnp.int64), x[:2].view(jnp.uint8), lax.clamp(0.0, grid, 1.0))
    yield "joined bits", lax.bitcast_convert_type(jnp.int32(n[:4]).reshape(2, 2), jnp.int64)
    yield "constants", (1.5, jnp.arange(2000), jnp.ones((2, 3)).T, jnp.int8(jnp.array(P) * 9))


def transformations(x, w, n):
    @jax.custom_vjp
    def doubled(v):
        return jnp.sin(v)

    @jax.jit
    def solve(a, b):  # The name of one of JAX's.
        return a + b

    def loss(v):
        return doubled(jax.checkpoint(jnp.sort)(v)[n[:2]]).sum() + jax.nn.relu(v).cumsum() @ v

    doubled.defvjp(lambda v: (jnp.sin(v), v), lambda v, g: (2 * g * v,))
    yield "plain", loss(x[:4])
    yield "gradient", jax.grad(loss)(x[:4])
    yield "mapped", jax.vmap(loss, 1)(x[:8].reshape(4, 2))
    yield "namesake", solve(x[:4].reshape(2, 2), x[4:6])


def own_keys(x, w, n):
    """Keys that are not made from a path's stream give JAX's own values."""
    for name, key in {
        "fixed": random.key(1),
        "folded": random.fold_in(random.key(0), n[0]),
    }.items():
        yield name, (random.normal(key, (2,)), random.categorical(key, x[:3]))
        yield f"{name} integers", random.randint(key, (), 0, 9 + n[1])


def more_own_keys(x, w, n):
    key, size = random.fold_in(random.key(0), n[0]), jnp.exp(x[0])
    yield "laws", (random.gamma(key, size), random.poisson(key, size), random.binomial(key, 9, 0.3))


@pytest.mark.extended
@pytest.mark.parametrize(
    "cases",
    [
        *(sorts, searches, gathers, scatters, table_rows, products, control),
        *map(extended, (matrices, reductions, elementwise, transformations, own_keys)),
        *map(extended, (more_sorts, more_searches, more_indexing, more_matrices)),
        *map(slow, (largest_matrices, longest_searches, more_reductions, more_own_keys)),
    ],
)
def test_results_equal_those_of_vmap(cases):
    compare(cases)


def _order_statistics(v, sought):
    ordered = jnp.sort(v)
    places = [jnp.searchsorted(ordered, sought, side) for side in ("left", "right")]
    return ordered, jnp.argsort(v), v.argmax(), v.argmin(), places


@functools.cache
def _both_ways():
    ours = traced(_order_statistics, X[:5], X[0])
    return ours.mapped, jax.jit(jax.vmap(_order_statistics, -1, -1))


@pytest.mark.extended
@given(arrays(float, (6, 8), elements=st.floats(allow_subnormal=False)))
def test_any_floats_are_ordered_as_by_jax(values):
    with engine_settings():
        assert_same(*(jax.device_get(f(values[:5], values[5])) for f in _both_ways()))


def test_keys_keep_their_streams_when_moved_or_carried():
    def function(word, n):
        def step(carry):
            key, other = random.split(carry[1])
            return carry[0] + 1, key, carry[2] + random.uniform(other)

        key = keys.splitmix_key(word)
        many = random.split(key, 4)
        moved = [
            many[n],
            many[::-1].reshape(2, 2).T[1, 0],
            many[jnp.array([n, 1])][0],
            jnp.where(n > 0, key, many[0]),
            lax.cond(n > 0, lambda: key, lambda: random.fold_in(key, n)),
            lax.scan(lambda k, i: (random.fold_in(k, i), k), key, jnp.arange(3))[1][2],
            random.wrap_key_data(random.key_data(key), impl=random.key_impl(key)),
            many.at[n].set(key)[1],
        ]
        total = lax.while_loop(lambda c: c[0] < n, step, (0, key, 0.0))[2]
        return [random.bits(k, dtype=jnp.uint32) for k in moved], total

    assert_same(run(function, words(PATHS), N[0]), plainly(function, words(PATHS), N[0]))


@pytest.mark.extended
def test_no_loop_is_run_that_the_function_would_not_run(python):
    """In a process of its own, which is given up if it does not end."""
    script = """if True:
        import jax.numpy as jnp, numpy as np
        from jax import lax
        from tests.kernels.rewritten import run

        def steps(strides, goal=4):
            return lax.while_loop(lambda t: t < goal, lambda t: t + strides.sum(), 0)

        def function(i):
            strides, off = jnp.array([[1, 2], [0, 0]]), jnp.array([False, True])[0]
            return steps(strides[i]) + lax.cond(off, lambda: steps(0 * i), lambda: 1)

        print(*run(function, np.zeros(2, int)))"""
    assert python("-c", script).split() == ["7", "7"]
