"""`name=` on models and rules."""

import pickle
from functools import partial

import jax
import pytest
from scipy import stats

import jaxstop as js


def step(key, x):
    return x, jax.random.normal(key)


MAKERS = {
    "Markov(normal, step)": partial(js.Markov, jax.random.normal, step),
    "IID(expon())": partial(js.IID, stats.expon()),
    "MM1(0.5)": partial(js.MM1, 0.5),
    "AR1(0.5)": partial(js.AR1, 0.5),
    "BrownianMotion()": js.BrownianMotion,
    "External(step)": partial(js.External, step),
    "RobbinsMonro(step)": partial(js.RobbinsMonro, step),
    "Guaranteed(0, 1)": partial(js.Guaranteed, 0, 1),
    "Sectioning(sections=10)": js.Sectioning,
    **{
        f"{rule.__name__}()": rule
        for rule in (
            js.Auto,
            js.ChowRobbins,
            js.FixedSample,
            js.GlynnWhitt,
            js.LawCarson,
            js.LookAhead,
            js.RiskEfficient,
            js.TwoStage,
            js.Rule,
        )
    },
}


@pytest.mark.parametrize("unnamed", MAKERS)
def test_a_name_is_the_repr_and_survives_a_pickle(unnamed):
    assert repr(MAKERS[unnamed]()) == unnamed
    assert repr(pickle.loads(pickle.dumps(MAKERS[unnamed](name="ward")))) == "ward"


@pytest.mark.parametrize("unnamed", MAKERS)
def test_a_pickled_state_without_a_name_opens(unnamed):
    model = MAKERS[unnamed]()
    state = {key: value for key, value in (model.__getstate__() or {}).items() if key != "name"}

    class Stored:
        def __reduce__(self):
            return object.__new__, (type(model),), state

    assert repr(pickle.loads(pickle.dumps(Stored()))) == unnamed


@pytest.mark.parametrize("name", [3, "", " ", "two\nlines"])
@pytest.mark.parametrize("unnamed", MAKERS)
def test_a_bad_name_is_refused(unnamed, name):
    with pytest.raises((TypeError, ValueError), match="name must be"):
        MAKERS[unnamed](name=name)


@pytest.mark.parametrize("problem", js.problems.__all__)
def test_a_problem_takes_a_name(problem):
    assert repr(getattr(js.problems, problem)(name="ward")) == "ward"


def test_a_users_own_attribute_called_name_changes_no_label():
    class Mine(js.Rule):
        def __init__(self):
            self.name = "a"

    class Theirs(js.Sectioning):
        name = "b"

    assert (repr(Mine()), Theirs().name) == ("Mine(name='a')", "b")
