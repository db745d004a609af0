"""Whole blocks of users' steps, as the engine takes them, against a plain loop in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxstop as js
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import keys
from jaxstop_kernels.streams import open_stream

STEPS = 12
# Each path is cut after another number of steps.
COUNTS = np.array([12.0, 0, 1, 12, 5, 11, 12, 2])


def _place(key):
    return (60 * random.uniform(key)).astype(int)


def swap(key, x):
    i, j = map(_place, random.split(key))
    x = jnp.where(random.uniform(key) < 0.7, x.at[i].set(x[j]).at[j].set(x[i] + 1), x)
    return x, jnp.stack([x[i], x[0], x @ jnp.arange(60)])


def search(key, x):
    """Its loop would never end on an array that had missed the first update."""
    x = x.at[_place(key)].set(-1)
    found = lax.while_loop(lambda i: x[i % 60] >= 0, lambda i: i + 1, 0)
    return x.at[found].set(found), found


def avalanche(key, x):
    def topple(state):
        key, x, size = state
        key, other = random.split(key)
        return key, x.at[_place(other)].add(1), size + 1

    def going(state):
        return random.uniform(state[0]) < 0.8

    _, x, size = lax.while_loop(going, topple, (key, x, 0))
    return x, size + x[size]


@pytest.mark.extended
@pytest.mark.parametrize(
    "step", [swap, avalanche, pytest.param(search, marks=pytest.mark.extended)]
)
def test_a_block_is_the_plain_steps_up_to_each_cut(step):
    with engine_settings():
        path = js.Markov(lambda key: jnp.arange(60.0), step)._traits().path
        assert path.move.program.has_rounds == (step is not swap)
        stream, now = open_stream(np.uint64(0), jnp.arange(8), jnp.zeros(8, int)), np.zeros(8)
        advance = jax.jit(lambda: path.advance(path.start(stream), stream, now, COUNTS, STEPS))
        state, block, reached = jax.device_get(advance())
        plain, words = jax.jit(lambda w, x: step(keys.splitmix_key(w), x)), stream.words(STEPS)
        for p, count in enumerate(COUNTS.astype(int)):
            x = np.arange(60.0)
            for row in range(count):
                x, value = plain(words[row, p], x)
                np.testing.assert_array_equal(block.values[row, :, p], np.ravel(value))
            np.testing.assert_array_equal(state[:, p], x)
    np.testing.assert_array_equal([reached, block.weights.sum(0)], [COUNTS, COUNTS])


@pytest.mark.extended
def test_independent_draws_with_a_loop_have_their_law():
    def geometric(key):
        def toss(state):
            return random.split(state[0])[0], state[1] + 1

        return lax.while_loop(lambda s: random.uniform(s[0]) < 0.75, toss, (key, 0))[1]

    (row,) = js.coverage(js.IID(geometric, truth=3), js.FixedSample(1000), eps=1, replications=100)
    assert row.estimates.mean() == pytest.approx(3, abs=4 * np.sqrt(12 / 1e5))


def _odd_part(x):
    """It never ends on 0."""
    return lax.while_loop(lambda y: y % 2 == 0, lambda y: y // 2, x)


def _under_a_branch(key):
    x = jnp.where(random.uniform(key) < 0.5, 0, 12)
    return lax.cond(x != 0, _odd_part, lambda x: x + 2, x)


def _inside_a_loop(key):
    start = jnp.where(random.uniform(key) < 0.5, 3, 7), 0
    return lax.while_loop(lambda c: c[0] != 0, lambda c: (_odd_part(c[0]) // 2, c[1] + 1), start)[1]


@pytest.mark.extended
@pytest.mark.parametrize("draw", [_under_a_branch, _inside_a_loop])
def test_a_loop_is_not_run_by_paths_that_never_reach_it(draw):
    found = js.run(js.IID(draw), js.FixedSample(1000), eps=1)
    assert found.value == pytest.approx(2.5, abs=0.06)
