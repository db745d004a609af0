"""Generated programs, run through the rewrites and by plain JAX.

With the same keys the two must agree in value, unless a sampler of ours has another algorithm. Then
they must agree in joint law.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax, random
from jax.scipy import linalg, special
from scipy import stats

from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import keys, variates
from tests.kernels.rewritten import plainly, run, words

TABLE = np.random.default_rng(0).uniform(0.5, 2, (4, 4))


def _index(x):
    return (7 * x[0]).astype(int) % 4


def _matrix(x):
    return jnp.outer(x, x) + jnp.diag(1 + x)


def _edited(grid, x, y):
    i, j = _index(x), _index(y)
    grid = grid.at[i, j].multiply(x[1]).at[5 * j + 1, i].add(y[0], mode="drop")
    grid = jnp.where(x[2] > y[2], grid.at[3 * i].set(y), grid)
    grid = lax.cond(
        x[3] > 1, lambda: grid.at[j, j].set(grid[i, j]), lambda: grid.at[0, 0].min(x[0])
    )
    return grid[i] + grid[3 * j] + grid.sum(0)


def _walk(key, grid, count):
    def move(state):
        step, grid = state
        i = (16 * random.uniform(random.fold_in(key, step))).astype(int)
        return step + 1, grid.at[i, step].add(grid[i - 1, 0])

    return lax.while_loop(lambda state: state[0] < count, move, (0, lax.stop_gradient(grid)))[
        1
    ].sum(0)


# Each takes a key and two vectors of four positive numbers, and gives four numbers.
OPERATIONS = {
    "pow": lambda k, x, y: jnp.pow(x, y),
    "whole pow": lambda k, x, y: x**3.0 + y**-1.0,
    "jit of pow's slope": lambda k, x, y: x * jax.jit(jax.grad(jnp.pow))(y[0], 3.0),
    "jit of lax.pow's slope": lambda k, x, y: x * jax.jit(jax.grad(lax.pow, 1))(y[0], 2.0),
    "jit of mapped pow": lambda k, x, y: jax.jit(jax.vmap(jnp.pow, (0, None)))(x, 2.0),
    "logs": lambda k, x, y: jnp.log(x) + jnp.log1p(y) * jnp.expm1(-x),
    "special": lambda k, x, y: special.erf(x) + special.erfc(y) + special.gammaln(x + y),
    "waves": lambda k, x, y: jnp.sin(9 * x) + jnp.cos(y) * jnp.tan(x / 2) + jnp.atan2(x - 1, 1 - y),
    "arcs": lambda k, x, y: jnp.asin(x / (x + y)) + jnp.acos(y / (x + y)) + jnp.cbrt(x + y),
    "inverses": lambda k, x, y: (
        jnp.asinh(x) + jnp.acosh(1 + y) + jnp.atanh(x / (x + y)) + special.erfinv(y / (x + y))
    ),
    "whole division": lambda k, x, y: (
        x + (99 * x - 120).astype(int) // 7 + (99 * y).astype(int) % (_index(x) - 5)
    ),
    "sort": lambda k, x, y: jnp.sort(x) + y[jnp.argsort(x)],
    "top": lambda k, x, y: jnp.tile(lax.top_k(x, 2)[0], 2),
    "search": lambda k, x, y: x + jnp.searchsorted(jnp.cumsum(y), 2 * x, "right"),
    "jit of mapped search": lambda k, x, y: (
        x + jax.jit(jax.vmap(jnp.searchsorted, (1, 0)))(jnp.cumsum(_matrix(y), 0), 4 * x)
    ),
    "row": lambda k, x, y: jnp.log(jnp.asarray(TABLE)[_index(x)]) * y,
    "slice": lambda k, x, y: lax.dynamic_slice(jnp.append(x, y), [_index(y)], [4]),
    "update": lambda k, x, y: lax.dynamic_update_slice(x, y[:2], [_index(x)]),
    "scatter": lambda k, x, y: x.at[_index(y)].add(y[1]).at[_index(x)].max(y[2]).at[1].set(y[3]),
    "edits": lambda k, x, y: _edited(jnp.outer(jnp.tile(x, 4), y), x, y),
    "uneven loop": lambda k, x, y: x + _walk(k, jnp.outer(jnp.tile(y, 4), x), _index(x)),
    "product": lambda k, x, y: _matrix(x) @ y + y @ TABLE,
    "solve": lambda k, x, y: jnp.linalg.solve(_matrix(x) + TABLE, y),
    "jit of mapped solve": lambda k, x, y: jax.jit(jax.vmap(jnp.linalg.solve, (None, 0)))(
        _matrix(x) + TABLE, _matrix(y)
    )[1],
    "factor": lambda k, x, y: linalg.solve_triangular(
        jnp.linalg.cholesky(_matrix(x)), y, lower=True
    ),
    "uniform": lambda k, x, y: x * random.uniform(random.split(k)[1], (4,)),
    "normal": lambda k, x, y: x + y * random.normal(k, (4,)),
    "exponential": lambda k, x, y: x * random.exponential(random.fold_in(k, 3), (4,)),
    "coupled": lambda k, x, y: jnp.maximum(x * random.exponential(k), random.lognormal(k, y)),
    "mapped draws": lambda k, x, y: jax.vmap(lambda k, a: a * random.normal(k, (2,)), out_axes=1)(
        random.split(k, 4), x
    )[1],
}


def _mapped(in_axes):
    def transform(f):
        def mapped(k, x, y):
            wide = random.split(k, 3), jnp.stack([x, y, x + y], 1), jnp.stack([y, x * y, x])
            inputs = (
                one if axis is None else many
                for one, many, axis in zip((k, x, y), wide, in_axes, strict=True)
            )
            return jax.vmap(f, in_axes, 1)(*inputs) @ np.array([1, 0.5, 0.25])

        return mapped

    return transform


TRANSFORMS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "vmap": _mapped((0, 1, 0)),
    "vmap of values": _mapped((None, 1, None)),
    "vmap of keys": _mapped((0, None, None)),
    "grad": lambda f: lambda k, x, y: jax.grad(lambda x: f(k, x, y) @ y)(x),
    "scan": lambda f: (
        lambda k, x, y: lax.scan(lambda x, k: (_positive(f(k, x, y)), None), x, random.split(k, 2))[
            0
        ]
    ),
    "cond": lambda f: lambda k, x, y: lax.cond(x[1] > y[1], f, lambda k, x, y: f(k, y, x), k, x, y),
}


def _positive(x):
    return 1.25 + jnp.arctan(x) / 2


def program(seed):
    """Its text, and a function of a word and two vectors."""
    rng = np.random.default_rng(seed)
    # Every operation comes in each run of this many seeds.
    names = [list(OPERATIONS)[seed % len(OPERATIONS)], rng.choice(list(OPERATIONS))]
    inner, outer = rng.choice(list(TRANSFORMS), 2)
    first, second = (OPERATIONS[name] for name in names)

    def both(k, x, y):
        return second(k, _positive(TRANSFORMS[inner](first)(k, x, y)), y)

    def whole(word, x, y):
        return TRANSFORMS[outer](both)(keys.splitmix_key(word), x, y)

    return f"{outer}({names[1]} after {inner}({names[0]}))", whole


def _seeds(quick, extended, slow):
    marks = {
        range(quick): (),
        range(quick, extended): pytest.mark.extended,
        range(extended, slow): pytest.mark.slow,
    }
    return [pytest.param(seed, marks=mark) for seeds, mark in marks.items() for seed in seeds]


@pytest.mark.extended
@pytest.mark.parametrize("seed", _seeds(5, len(OPERATIONS), 20 * len(OPERATIONS)))
def test_a_program_gives_what_jax_does(seed):
    text, function = program(seed)
    inputs = words(16), *np.random.default_rng(seed).uniform(0.5, 2, (2, 4, 16))
    # Our normal and exponential variates have the digits of float32.
    draws = any(name in text for name in ("normal", "exponential", "coupled", "draws"))
    tolerance = 1e-4 if draws else 1e-9
    found, expected = run(function, *inputs), plainly(function, *inputs)
    np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=text)


# Each takes a key and a parameter near 3.
SAMPLERS = {
    "gamma": lambda k, a: random.gamma(k, a - 1),
    "poisson": random.poisson,
    "poisson, large": lambda k, a: random.poisson(k, 40 * a),
    "binomial": lambda k, a: random.binomial(k, 20, a / 10),
    "binomial, likely": lambda k, a: random.binomial(k, 20, a / 4),
    "binomial, large": lambda k, a: random.binomial(k, 1000, a / 10),
    "randint": lambda k, a: random.randint(k, (), 0, jnp.int64(a) + 4),
    "categorical": lambda k, a: random.categorical(k, jnp.arange(4) / a),
}
PARAMETERS = np.array([3.0, 3.3, 2.1])
# Each gives a draw at each of the parameters from one key, or with "keys" from one of its own.
WAYS = {
    "constants": lambda f, k, a: jnp.stack([f(k, float(one)) for one in PARAMETERS]),
    "jit": lambda f, k, a: jnp.stack([jax.jit(f)(k, one) for one in a]),
    "vmap": lambda f, k, a: jax.vmap(f, (None, 0))(k, a),
    "vmap of keys": lambda f, k, a: jax.jit(jax.vmap(f))(jnp.stack([k] * 3), a),
    "two vmaps": lambda f, k, a: jax.vmap(jax.vmap(f, (None, 0)), (0, None), 1)(
        jnp.stack([k] * 2), a
    )[:, 1],
    "scan": lambda f, k, a: lax.map(lambda one: f(k, one), a),
    "cond": lambda f, k, a: jnp.stack(
        [lax.cond(one > 0, f, lambda k, a: f(k, a + 9), k, one) for one in a]
    ),
}
DRAWS = 20_000


def _sampler_cases():
    pairs = itertools.product(enumerate(SAMPLERS), enumerate(WAYS))
    for (i, sampler), (j, way) in pairs:
        quick = way == "constants" and sampler in ("gamma", "poisson", "binomial, likely")
        sampled = way == "constants" or (i + j) % 4 == 0
        yield pytest.param(
            sampler,
            way,
            marks=() if quick else pytest.mark.extended if sampled else pytest.mark.slow,
        )


@pytest.mark.extended
@pytest.mark.parametrize(("sampler", "way"), list(_sampler_cases()))
def test_draws_of_one_key_have_jaxs_joint_law(sampler, way):
    f = SAMPLERS[sampler]

    def function(word, a):
        key = keys.threefry_key(word)
        return WAYS[way](f, key, a), f(key, a[0]), random.uniform(key)

    inputs = words(DRAWS), np.repeat(PARAMETERS[:, None], DRAWS, 1)
    (draws, again, u), (theirs, _, their_u) = run(function, *inputs), plainly(function, *inputs)
    # The same key and arguments give the same value, however they are passed.
    np.testing.assert_allclose(draws[0], again, rtol=1e-12)
    for ours, expected in zip(draws, theirs, strict=True):
        assert stats.ks_2samp(ours, expected, method="asymp").pvalue > 1e-5
    # JAX's categorical shares a uniform with its first class, which ours does not keep.
    shared = 0 if sampler == "categorical" else stats.spearmanr(theirs[0], their_u)[0]
    assert stats.spearmanr(draws[0], u)[0] == pytest.approx(shared, abs=4 * np.sqrt(2 / DRAWS))
    # A nearby parameter gives a nearby draw, at least as surely as in JAX.
    assert np.corrcoef(draws[:2])[0, 1] > np.corrcoef(theirs[:2])[0, 1] - 0.1


@pytest.mark.extended
def test_a_mapped_sampler_under_jit_pairs_each_key_with_its_own_parameters():
    def function(word):
        draw = jax.jit(jax.vmap(random.binomial))
        return draw(
            random.split(keys.splitmix_key(word), 2),
            jnp.array([5.0, 9]),
            jnp.array([[0.0, 1], [1, 0]]),
        )

    assert (np.array([[0, 9], [5, 0]]) == run(function, words(8)).T).all()


def test_the_smallest_draws_keep_their_digits():
    parts = np.unique(np.geomspace(1, 2**51, 3000).astype(np.uint64)) - np.uint64(1)
    u = (parts + 0.5) / 2**52
    with engine_settings():
        exponential = variates.exponential_quantile(parts << np.uint64(12))
        normal = variates.normal_quantile((parts + np.uint64(2**51)) << np.uint64(12))
    np.testing.assert_allclose(exponential, -np.log1p(-u), rtol=2e-6)
    np.testing.assert_allclose(normal, np.sqrt(2) * scipy.special.erfinv(2 * u), rtol=2e-6)
