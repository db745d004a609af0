"""Control variates."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from bench.coverage.alarms import autoregressions

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
U = np.random.default_rng(0).random((20_000, 2))
ROWS = np.c_[np.exp(U[:, 0]) + U[:, 1] ** 2, U]
TRUTH, BOTH = math.e - 1 + 1 / 3, js.Controlled([0.5, 0.5])
INDEPENDENT = js.Auto(independent=True)


def path(seed):
    u = np.random.default_rng(seed).random()
    return {"payoff": math.exp(u), "u": u}


def draw(key):
    u = jax.random.uniform(key)
    return jnp.array([jnp.exp(u), u])


def test_it_is_the_intercept_with_leave_one_out_residuals():
    rows = ROWS[:300]
    design = np.c_[np.ones(300), rows[:, 1:] - 0.5]
    inverse = np.linalg.pinv(design)
    fit, leverage = inverse @ rows[:, 0], (design * inverse.T).sum(1)
    terms = 300 * inverse[0] * (rows[:, 0] - design @ fit) / (1 - leverage)
    found = js.analyze(rows, target=BOTH, independent=True)
    assert found.value == pytest.approx(fit[0], rel=1e-12)
    assert found.standard_error == pytest.approx(terms.std(ddof=1) / math.sqrt(300))
    removed = 1 - (rows[:, 0] - design @ fit).var() / rows[:, 0].var()
    assert found.note == f"the controls removed {removed:.1%} of the variance"


@given(st.integers(-100, 100), st.floats(-1e6, 1e6), st.booleans())
def test_a_controls_unit_and_level_do_not_matter(exponent, level, independent):
    unit, rows = 10.0**exponent, ROWS[:1500]
    plain = js.analyze(rows, target=BOTH, independent=independent)
    moved = (rows + np.array([0, level, 0])) * [1, unit, 1]
    target = js.Controlled([(0.5 + level) * unit, 0.5])
    found = js.analyze(moved, target=target, independent=independent)
    assert (found.value, found.half_width) == pytest.approx((plain.value, plain.half_width), 1e-5)


@pytest.mark.parametrize("independent", [True, pytest.param(False, marks=pytest.mark.extended)])
def test_every_entry_point_agrees(independent):
    rule, named = js.Auto(independent=independent), js.Controlled({"a": 0.5, "b": 0.5})
    frame = pd.DataFrame(ROWS, columns=["y", "a", "b"])
    by_place = js.Monitor(rule, eps=0.004, target=BOTH)
    by_name = js.Monitor(rule, eps={"y": 0.004}, target=named)
    by_place.update(ROWS)
    by_name.update(frame[:70])
    by_name = pickle.loads(pickle.dumps(by_name))
    by_name.update(frame[70:])
    wanted, first = by_place.estimate, frame[: int(by_place.estimate.time)]
    assert wanted.converged and abs(wanted.value - TRUTH) < 2 * wanted.half_width
    for found in (
        by_name.estimate["y"],
        js.analyze(first[["b", "y", "a"]], target=named, independent=independent),
        js.summary(first, target=named, independent=independent)["y"],
        js.summary(first.to_numpy(), target=BOTH, independent=independent)[0],
        js.summary(
            {"y": first["y"], "u": first[["a", "b"]].to_numpy()[None]},
            target={"y": js.Controlled({"u": 0.5})},
            independent=independent,
        )["y"],
    ):
        assert (found.value, found.half_width) == pytest.approx((wanted.value, wanted.half_width))
        assert found.note == wanted.note


def test_replicate_does_not_wait_for_the_controls_own_means():
    table = js.replicate(path, eps=0.005, target=js.Controlled({"u": 0.5}))
    assert table.converged and table["u"].half_width > 0.005
    # The residuals' variance is 0.00394, so a normal interval needs 605 runs.
    assert 500 < table["payoff"].time < 1.5 * 605
    assert "'payoff': the controls removed 98." in str(table)


def test_a_control_works_through_a_lag():
    """Single values of the two are uncorrelated, and their long-run means are not."""
    x = autoregressions(np.random.default_rng(0), 0, 2, 100_003)
    rows = np.c_[x[0, :-3] + 0.2 * x[1, 3:], x[0, 3:]]
    found = js.analyze(rows, target=js.Controlled([0.0]))
    assert found.converged
    assert found.standard_error == pytest.approx(0.2 / math.sqrt(len(rows)), rel=0.35)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("means", [[0.52, 0.5], [0.5, 0.48], [50, 0.5]])
def test_a_wrong_mean_is_not_ok(means, independent):
    with pytest.warns(js.JaxstopWarning, match="Check the means that you gave to Controlled"):
        found = js.analyze(ROWS, target=js.Controlled(means), independent=independent)
    assert found.status == "wrong_control"


def test_a_wrong_mean_ends_a_running_rule_early():
    with pytest.warns(js.JaxstopWarning, match="further from its stated mean"):
        table = js.replicate(path, eps={"payoff": 1e-4}, target=js.Controlled({"u": 0.6}))
    assert table["payoff"].status == "wrong_control" and table["payoff"].time < 1000


@pytest.mark.extended
def test_the_engine_covers_and_sees_a_wrong_mean():
    settings = {"eps": 0.005, "truth": math.e - 1, "replications": 500}
    (row,) = js.coverage(js.IID(draw), INDEPENDENT, target=js.Controlled([0.5]), **settings)
    assert row.coverage > 0.95 - 4 * 0.01 and row.mean_time < 1.5 * 605
    with pytest.warns(js.JaxstopWarning, match="wrong_control"):
        (row,) = js.coverage(js.IID(draw), INDEPENDENT, target=js.Controlled([0.6]), **settings)
    assert row.coverage == 0 and row.mean_time < 1000


def test_right_means_are_seldom_doubted():
    x = np.random.default_rng(0).lognormal(size=(300, 200, 2))
    target = js.Controlled([math.exp(0.5)] * 2)
    with pytest.warns(js.JaxstopWarning):
        found = [
            js.analyze(np.c_[np.sqrt(r.sum(1)), r], target=target, independent=True) for r in x
        ]
    assert sum(one.status == "wrong_control" for one in found) <= 2


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        ([ROWS[:, 0], U[:, 0], 1 - U[:, 0]], "constant or collinear"),
        ([ROWS[:, 0], U[:, 0], 0 * U[:, 0] + 0.5], "constant or collinear"),
        ([np.float32(100 + 20 * U[:, 0]), *U.T], "fit the output exactly"),
    ],
)
@pytest.mark.parametrize("independent", [False, True])
def test_controls_that_cannot_be_used_say_why(columns, note, independent):
    with pytest.warns(js.JaxstopWarning):
        found = js.analyze(np.column_stack(columns), target=BOTH, independent=independent)
    assert found.status == "singular" and note in found.note


def test_a_rule_waits_while_the_fit_is_exact():
    def deep(seed):
        u = np.random.default_rng(seed).random()
        return {"payoff": max(u - 0.01, 0), "u": u}

    found = js.replicate(deep, eps={"payoff": 0.01}, target=js.Controlled({"u": 0.5}))["payoff"]
    assert found.converged and found.time > 100
    assert found.interval[0] < 0.99**2 / 2 < found.interval[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Controlled([math.nan]), "finite"),
        (lambda: js.Controlled({}), "1 to 50 controls"),
        (lambda: js.analyze(ROWS, target=js.Controlled([0.5])), "needs 2 outputs"),
        (lambda: js.analyze(ROWS, target=js.Controlled({"u": 0.5})), "have no names"),
        (lambda: js.replicate(path, eps=1, target=js.Controlled({"v": 0})), "names 'v'"),
        (lambda: js.run(js.IID(draw), js.Sectioning(), eps=1, target=BOTH), "needs Auto"),
        (lambda: js.Monitor(eps=1, target=js.Controlled({"u": 0.5})), "if eps is a dict"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
