"""Functions of means, at every entry point."""

import functools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxstop as js
from bench.coverage.alarms import autoregressions

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
ENERGY = 3 + autoregressions(np.random.default_rng(0), 0.8, 4, 5000)
DRAWS = {"e": ENERGY, "e2": ENERGY**2}
COLUMNS = np.stack([ENERGY, ENERGY**2], -1)


def heat(m):
    return m["e2"] - m["e"] ** 2


def rate(m):
    return m["late"] / m["calls"]


def day(seed, chance=0.2):
    rng = np.random.default_rng(seed)
    calls = rng.poisson(8)
    return {"calls": calls, "late": (rng.random(calls) < chance).sum()}


def test_a_ratio_has_the_delta_methods_error():
    x, y = np.random.default_rng(0).gamma([[2], [5]], size=(2, 4000))
    found = js.summary({"late": x, "calls": y}, derived={"r": rate}, independent=True)["r"]
    ratio = x.mean() / y.mean()
    assert found.converged and found.value == pytest.approx(ratio, rel=1e-12)
    error = (x - ratio * y).std(ddof=1) / y.mean() / math.sqrt(len(x))
    assert found.standard_error == pytest.approx(error, rel=1e-6)


@pytest.mark.parametrize("phi", [0, 0.7, 0.95])
@pytest.mark.parametrize(
    "g",
    [lambda m: m[1] - m[0] ** 2, lambda m: m[0] / m[1], lambda m: 1 - m[2] / (3 * m[1] ** 2)],
    ids=["heat", "ratio", "Binder"],
)
def test_errors_agree_with_pyerrors_on_long_chains(g, phi):
    pyerrors = pytest.importorskip("pyerrors")
    x = 1 + autoregressions(np.random.default_rng(1), phi, 400_000)
    columns = [x, x**2, x**4]
    theirs = g([pyerrors.Obs([column], ["chain"]) for column in columns])
    theirs.gamma_method()
    ours = js.analyze(np.column_stack(columns), target=js.FunctionOfMeans(g))
    assert ours.value == pytest.approx(theirs.value)
    assert ours.standard_error == pytest.approx(theirs.dvalue, rel=0.15)


def test_a_linear_function_is_the_mean_of_that_combination():
    table = js.summary(
        DRAWS | {"own": 2 * ENERGY - ENERGY**2}, derived={"f": lambda m: 2 * m["e"] - m["e2"]}
    )
    assert table["f"].value == pytest.approx(table["own"].value)
    assert table["f"].standard_error == pytest.approx(table["own"].standard_error, rel=1e-6)
    assert 1 - 1e-6 < table["f"].half_width / table["own"].half_width < 1.1


def test_every_layout_gives_the_same_estimate():
    wanted = js.summary(DRAWS, derived={"heat": heat})["heat"]
    frame = pd.DataFrame({k: x.ravel() for k, x in DRAWS.items()})
    frame["chain"] = np.repeat(np.arange(4), 5000)
    found = [
        js.summary(frame, derived={"heat": heat})["heat"],
        js.summary({"x": COLUMNS}, derived={"h": lambda m: m["x"][1] - m["x[0]"] ** 2})["h"],
        js.analyze(COLUMNS, target=js.FunctionOfMeans(lambda m: m[1] - m[0] ** 2)),
        js.analyze(list(COLUMNS), target=js.FunctionOfMeans(lambda m: m[1] - jnp.square(m[0]))),
        js.analyze(DRAWS, target=js.FunctionOfMeans(lambda m: m[1] - math.pow(m[0], 2))),
    ]
    assert wanted.value == pytest.approx(ENERGY.var())
    for one in found:
        assert (one.value, one.half_width) == pytest.approx((wanted.value, wanted.half_width))


def test_each_group_has_its_own_row():
    frame = pd.DataFrame({k: x[:2].ravel() for k, x in DRAWS.items()})
    frame["T"] = np.repeat(["hot", "cold"], 5000)
    table = js.summary(frame, by="T", derived={"heat": heat})
    assert table["heat (cold)"].value == pytest.approx(ENERGY[1].var())


def test_the_warm_up_is_deleted_from_every_input():
    e = ENERGY[0] + 30 * np.exp(-np.arange(5000) / 20)
    found = js.summary({"e": e, "e2": e * e}, derived={"heat": heat})["heat"]
    assert found.converged and found.warmup > 0
    assert found.value == pytest.approx(e[int(found.warmup) :].var())


def test_weights_apply_to_every_mean():
    weights = np.exp(0.2 * ENERGY)
    found = js.summary(DRAWS, derived={"heat": heat}, weights=weights)["heat"]
    assert found.value == pytest.approx(np.cov(ENERGY.ravel(), aweights=weights.ravel(), ddof=0))


@given(st.integers(-100, 100), st.floats(0, 1e4))
def test_the_interval_follows_the_unit_and_ignores_the_level(exponent, level):
    unit, e = 10.0**exponent, ENERGY[0, :1500]
    plain, moved = (
        js.summary({"e": x, "e2": x * x}, derived={"heat": heat})["heat"]
        for x in (e, (e + level) * unit)
    )
    assert moved.status == plain.status
    assert moved.standard_error / unit**2 == pytest.approx(plain.standard_error, rel=1e-3)


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("numerator", [0, 3])
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("errors_from_zero", [0, 1e-9, 0.01, 0.5, 1.9])
def test_a_denominator_that_may_be_zero_is_not_ok(errors_from_zero, power, numerator, independent):
    a, b = np.random.default_rng(0).normal(size=(2, 2500))
    draws = {"a": a - a.mean() + numerator, "b": b - b.mean() + errors_from_zero / 50}
    derived = {"r": lambda m: m["a"] / m["b"] ** power}
    with pytest.warns(js.JaxstopWarning):
        found = js.summary(draws, derived=derived, independent=independent)["r"]
    assert not found.converged and found.half_width == math.inf
    assert "denominator" in found.note or "undefined" in found.note


def test_the_interval_of_a_ratio_holds_fiellers():
    a, b = np.random.default_rng(0).normal(size=(2, 400))
    a, b = a + 2, b - b.mean() + 0.3
    low, high = js.analyze(
        np.c_[a, b], target=js.FunctionOfMeans(lambda m: m[0] / m[1]), independent=True
    ).interval
    for end in low, high:
        residuals = a - end * b
        assert abs(residuals.mean()) / residuals.std(ddof=1) * 20 > 1.9


def test_a_square_of_a_zero_mean_has_an_interval_that_holds_zero():
    for x in np.random.default_rng(0).normal(size=(10, 500)):
        found = js.summary({"x": x}, derived={"s": lambda m: m["x"] ** 2}, independent=True)["s"]
        assert found.converged and found.interval[0] < 0


def test_an_identity_is_a_constant_and_no_fault():
    derived = {"one": lambda m: m["e"] / (m["twice"] / 2)}
    table = js.summary({"e": ENERGY, "twice": 2 * ENERGY}, derived=derived)
    assert table.converged and table["one"].status == "zero_variance"


def test_functions_of_counts_and_events_raise_no_alarm():
    rng = np.random.default_rng(0)
    for size in (60, 400, 5000):
        draws = {"late": rng.random(size) < 0.3, "calls": rng.poisson(2, size)}
        assert js.summary(draws, derived={"r": rate}, independent=True).converged


def test_a_derived_row_takes_eps_thresholds_and_differences():
    scenarios = {"a": day, "b": functools.partial(day, chance=0.3)}
    table = js.replicate(
        scenarios, eps={"rate": 0.02}, derived={"rate": rate}, threshold={"b - a: rate": 0}
    )
    runs = pd.DataFrame(table.data).groupby("scenario")[["late", "calls"]].sum()
    rates = runs["late"] / runs["calls"]
    assert table["a: rate"].value == pytest.approx(rates["a"])
    assert table["a: rate"].half_width < 0.02
    # The scenarios stop apart, and their difference rests on the seeds that both ran.
    shared = pd.DataFrame(table.data).groupby("seed").filter(lambda runs: len(runs) == 2)
    runs = shared.groupby("scenario")[["late", "calls"]].sum()
    rates = runs["late"] / runs["calls"]
    assert table["b - a: rate"].value == pytest.approx(rates["b"] - rates["a"])
    assert table["b - a: rate"].side == "above"
    assert js.plots.replications(table, output="a: rate").get_ylabel() == "estimate"


def test_replicate_waits_while_the_function_is_undefined():
    def rare(seed):
        rng = np.random.default_rng(seed)
        return {"calls": (calls := int(rng.random() < 0.02)), "late": calls * rng.random()}

    found = js.replicate(rare, eps={"log": 0.3}, derived={"log": lambda m: math.log(rate(m))})
    assert found["log"].converged
    assert abs(found["log"].value - math.log(0.5)) < 2 * found["log"].half_width


def test_a_row_that_stays_undefined_says_so():
    with pytest.warns(js.JaxstopWarning, match="NaN or infinity at or near the sample means"):
        table = js.replicate(day, eps={"r": 1}, derived={"r": lambda m: np.sqrt(-m["calls"])})
    assert (table["r"].status, table["r"].time) == ("not_finite", 1024)


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"r": lambda m: m["lates"]}, "reads 'lates', but the outputs are calls and late"),
        ({"r": lambda m: m["late"].no_such}, "failed with AttributeError"),
        ({"r": lambda m: 1 / 0}, "failed with ZeroDivisionError"),
        ({"r": lambda m: [m["late"], 1]}, "must give one real number"),
        ({"r": lambda m: 3}, "must read 1 to"),
        ({"late": rate}, "which is an output"),
    ],
)
def test_a_bad_function_is_refused_before_many_runs(derived, message):
    seeds = []
    with pytest.raises(ValueError, match=message):
        js.replicate(lambda seed: seeds.append(seed) or day(seed), eps=0.1, derived=derived)
    assert len(set(seeds)) == 1
    with pytest.raises(ValueError, match=message):
        js.summary({"calls": ENERGY, "late": ENERGY}, derived=derived)


def fed(size, **settings):
    monitor = js.Monitor(**{"eps": 0.1, "derived": {"heat": heat}, "chains": 4} | settings)
    for begin in range(0, 5000, size):
        monitor.update({name: x.T[begin : begin + size] for name, x in DRAWS.items()})
        monitor = pickle.loads(pickle.dumps(monitor))
    return monitor


@given(st.integers(150, 5000))
def test_a_monitor_stops_where_it_would_with_any_chunks(size):
    found = fed(size).estimate["heat"]
    assert found == fed(5000).estimate["heat"]
    draws = {name: x[:, : int(found.time)] for name, x in DRAWS.items()}
    recorded = js.summary(draws, derived={"heat": heat})["heat"]
    assert found.converged
    assert (found.value, found.half_width) == (recorded.value, recorded.half_width)


def test_a_monitor_of_derived_rows_compiles_nothing(caplog):
    with jax.log_compiles():
        assert fed(1000).done
    assert not caplog.records


def test_a_monitor_of_independent_steps_stops_where_replicate_does():
    table = js.replicate(day, eps={"rate": 0.06}, derived={"rate": rate})
    monitor = js.Monitor(js.Auto(independent=True), eps=0.06, derived={"rate": rate})
    for seed in table.data["seed"]:
        assert not monitor.done
        monitor.update(day(seed) | {"label": "Monday"})
    assert monitor.done
    assert monitor.estimate["rate"].half_width == pytest.approx(table["rate"].half_width)


def test_a_monitor_ends_at_its_cap_and_weighs_by_durations():
    spans = np.random.default_rng(0).exponential(size=5000)
    monitor = js.Monitor(eps=1e-4, derived={"heat": heat}, max_time=3000)
    with pytest.warns(js.JaxstopWarning, match="max_time"):
        monitor.update({name: x[0] for name, x in DRAWS.items()}, spans)
    found, count = monitor.estimate["heat"], spans.cumsum().searchsorted(3000) + 1
    assert found.status == "max_time"
    assert found.value == pytest.approx(np.cov(ENERGY[0, :count], aweights=spans[:count], ddof=0))


@pytest.mark.extended
@pytest.mark.parametrize("independent", [True, pytest.param(False, marks=pytest.mark.extended)])
def test_the_engine_and_the_host_agree(independent):
    x = np.random.default_rng(0).gamma([2, 5], size=(20_000, 2))
    target = js.FunctionOfMeans(lambda m: m[0] / m[1])
    monitor = js.Monitor(js.Auto(independent=independent), eps=0.01, target=target)
    monitor.update(x)
    found = monitor.estimate
    host = js.analyze(x[: int(found.time)], target=target, independent=independent)
    assert found.converged
    assert (found.value, found.half_width) == pytest.approx((host.value, host.half_width), 1e-4)


def test_a_solvers_tolerance_does_no_harm():
    def mass(m):
        return optimize.minimize(lambda k: (np.exp(-k[0]) - m["c"]) ** 2, 1, method="Nelder-Mead").x

    derived = {"fit": mass, "exact": lambda m: -np.log(m["c"])}
    for c in np.random.default_rng(0).normal(0.6, 0.05, (5, 500)):
        table = js.summary({"c": c}, derived=derived, independent=True)
        assert table["fit"].half_width == pytest.approx(table["exact"].half_width, rel=0.1)
