"""No model runs another's program, in one process or across two."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels.functions import trace
from jaxstop_kernels.identity import identity_of
from tests.compiling.variants import CONTEXTS, PLACES, answers

SCRIPT = Path(__file__).with_name("variants.py")
# Every place, and the contexts in turn.
CASES = [(place, list(CONTEXTS)[i % len(CONTEXTS)]) for i, place in enumerate(PLACES)]
QUICK = ("callback method", "global flag")
IN_THE_TRACE = [place for place in PLACES if place not in ("flag around", "global flag")][:-1]


def assert_both_right(one, other):
    assert one[1] != pytest.approx(other[1], rel=1e-3)
    assert [one[0], other[0]] == pytest.approx([one[1], other[1]], rel=1e-6)


@given(st.sampled_from(IN_THE_TRACE), st.lists(st.sampled_from(list(CONTEXTS)), max_size=3))
def test_one_difference_at_any_depth_changes_the_identity(place, contexts):
    def nested(value):
        function = PLACES[place](value)
        for context in contexts:
            function = CONTEXTS[context](function)
        return function

    with engine_settings():
        one, other = nested(2.0), nested(3.0)
        first, again, second = (identity_of(trace(f, jnp.zeros(()))[0]) for f in (one, one, other))
    assert first == again != second


@pytest.mark.extended
@pytest.mark.parametrize(
    ("place", "context"),
    [pytest.param(*case, marks=() if case[0] in QUICK else pytest.mark.extended) for case in CASES],
)
def test_each_gives_plain_jaxs_answer_in_one_process(place, context):
    assert_both_right(*(answers(place, context, value) for value in (2, 3)))


@pytest.mark.extended
@pytest.mark.parametrize("simplified", ["0", "1"])
def test_each_gives_plain_jaxs_answer_across_two(python, tmp_path, simplified):
    settings = {"JAXSTOP_CACHE": str(tmp_path), "JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": simplified}
    about_constants = [
        (place, "plain") for place in PLACES if "constant" in place or "array" in place
    ]
    cases = about_constants if simplified == "1" else CASES
    first, second = (
        json.loads(
            python(SCRIPT, json.dumps([(*case, x) for case in cases for x in xs]), **settings)
        )
        for xs in ([2], [3, 2])
    )
    for one, other, again in zip(first, second[::2], second[1::2], strict=True):
        assert_both_right(one, other)
        assert_both_right(again, other)


def _by_inversion(law):
    def draw(key):
        u = jax.random.uniform(key)
        return jax.pure_callback(
            law.ppf, jax.ShapeDtypeStruct((), float), u, vmap_method="expand_dims"
        )

    return js.IID(draw, truth=law.mean())


@pytest.mark.extended
def test_laws_that_differ_only_in_a_callback_have_their_own_means():
    for law in (stats.expon(scale=1), stats.expon(scale=5), stats.uniform(100, 1)):
        found = js.simulate(_by_inversion(law), js.FixedSample(400), eps=1, replications=4)
        assert found.estimates.mean() == pytest.approx(law.mean(), abs=4 * law.std() / 40)


def test_a_callback_that_is_made_anew_in_each_trace_is_the_same_callback():
    scale = np.ones(())

    def step(x):
        return jax.pure_callback(lambda y: y * scale, x, x)

    assert len({identity_of(trace(step, jnp.zeros(()))[0]) for _ in range(2)}) == 1
