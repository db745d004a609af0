"""XLA ends the process on some programs that it cannot compile. No user's function may be one."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxstop as js
from jaxstop_kernels import functions, jaxprs
from tests.execution.generated_steps import DTYPES, NARROW, RULE, SHAPES, allowed_on

SCRIPT = Path(__file__).with_name("generated_steps.py")
PLACES = ["chain", "single", "timed", "target", "variance"]
ON_CPU = jax.default_backend() == "cpu"


@pytest.mark.extended
def test_empty_and_unread_leaves_stay_on_the_fast_path(python):
    found = python(SCRIPT, "leaves-chain-scalar+empty-float64")
    assert found.split() == ["native" if ON_CPU else "plain"]


@pytest.mark.extended
def test_operations_on_empty_arrays_and_a_targets_empty_state(python):
    cases = "operations-single-empty-float64", "leaves-target-hollow+ones-bool+complex64"
    assert python(SCRIPT, *cases).split() == ["native" if ON_CPU else "plain"] * 2


def test_a_state_of_packed_integers_is_refused():
    model = js.Markov(lambda key: jnp.zeros(2, jnp.int4), lambda key, x: (x, 1.0))
    with pytest.raises(TypeError, match=r"state of step holds an array of type int4.*8 bits"):
        js.run(model, RULE, eps=1)


@pytest.mark.slow
def test_the_search_tries_every_native_primitive():
    traces = [t for d in ("float64", "int32") for t in allowed_on(SHAPES["odd"], d).values()]
    tried = {equation.primitive.name for jaxpr in traces for equation in jaxprs.equations(jaxpr)}
    assert not functions._NATIVE_PRIMITIVES - tried


def search():
    places = itertools.cycle(PLACES)
    for dtype in DTYPES:
        yield f"leaves-{next(places)}-{'+'.join(SHAPES)}-{dtype}"
    for shape, dtype in itertools.product(SHAPES, DTYPES + NARROW):
        yield f"operations-{next(places)}-{shape}-{dtype}"


@pytest.mark.slow
@pytest.mark.parametrize("case", list(search()))
def test_generated_functions(python, case):
    assert python(SCRIPT, case).split() in (["native"], ["plain"])
