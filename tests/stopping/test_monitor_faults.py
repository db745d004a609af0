"""Streams that must not be called converged with a wrong interval."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxstop as js

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=100_000)
DURATIONS = np.random.default_rng(1).exponential(size=100_000)
RULES = [js.ChowRobbins(), js.TwoStage(), js.GlynnWhitt(js.SampleVariance(), min_time=10**5)]


def estimate(rule, values, durations=None, eps=0.05, chunks=1):
    monitor = js.Monitor(rule, eps=eps)
    for rows in np.array_split(np.arange(len(values)), chunks):
        monitor.update(values[rows], None if durations is None else durations[rows])
    return monitor.estimate


@pytest.mark.extended
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_values_with_long_durations_count_as_observations(rule):
    found = estimate(rule, NOISE, 600 * DURATIONS)
    # The weighted mean of n values has variance E[d²]/(n·E[d]²) = 2/n. A pilot of 100 knows that
    # to about 40%.
    assert found.converged
    assert found.time / 600 == pytest.approx(
        2 * (1.96 / 0.05) ** 2, rel=0.8 if rule is RULES[1] else 0.3
    )


def test_short_durations_too():
    long, short = (estimate(js.ChowRobbins(), NOISE, unit * DURATIONS) for unit in (2**9, 2**-9))
    assert (short.value, short.time * 2**18) == (pytest.approx(long.value), long.time)


def test_the_sample_variance_of_weighted_values_is_that_of_a_ratio():
    x, d = NOISE[:12], 600 * DURATIONS[:12]
    residuals = np.sum((d * (x - np.average(x, weights=d))) ** 2) * 12 / 11
    assert js.SampleVariance()(x, d) == pytest.approx(residuals / d.sum())
    monitor = js.Monitor(js.FixedSample(1e9, variance=js.SampleVariance()), eps=1)
    monitor.update(x, d)
    assert monitor.estimate.half_width == pytest.approx(
        stats.t.ppf(0.975, 11) * np.sqrt(residuals) / d.sum()
    )


@pytest.mark.extended
def test_a_model_with_long_independent_steps_is_covered():
    def step(key, state):
        one, other = jax.random.split(key)
        return state, jax.random.normal(one), 600 * jax.random.exponential(other)

    with pytest.warns(js.JaxstopWarning, match="assumes independent"):
        row = js.coverage(js.Markov(lambda key: (), step, truth=0), js.ChowRobbins(), eps=0.05)[0]
    assert row.coverage == pytest.approx(0.95, abs=4 * row.coverage_se)


def blown_up():
    return np.append(5 + NOISE[:-100], np.geomspace(5, 1e4, 100))


def test_a_running_interval_holds_the_last_values():
    found = estimate(js.Auto(), blown_up(), eps=1e-4)
    assert 0.9 < found.standard_error / (found.value - 5) < 2


@pytest.mark.parametrize("chunks", [1, 37])
def test_a_blow_up_after_the_last_batch_is_named(chunks):
    with pytest.warns(js.JaxstopWarning, match="last values far from the rest"):
        assert not estimate(js.FixedSample(100_000), blown_up(), chunks=chunks).converged
    assert estimate(js.FixedSample(100_000), NOISE, chunks=chunks).converged


def cauchy(seed):
    rng = np.random.default_rng(seed)
    while True:
        yield rng.standard_cauchy(1000)


@pytest.mark.parametrize(
    "call",
    [
        lambda rule: estimate(rule, NOISE[:50_000] / NOISE[50_000:], chunks=7),
        lambda rule: js.run(js.External(cauchy), rule, eps=1),
        lambda rule: js.run(js.IID(jax.random.cauchy), rule, eps=1),
    ],
    ids=["Monitor", "External", "IID"],
)
def test_a_heavy_tail_is_named_wherever_it_comes_from(call):
    with pytest.warns(js.JaxstopWarning, match="too heavy"):
        assert call(js.FixedSample(20_000)).status == "heavy_tails"


def test_a_rule_for_independent_values_notices_correlation():
    with pytest.warns(js.JaxstopWarning, match="correlated"):
        found = estimate(js.ChowRobbins(), signal.lfilter([1], [1, -0.5], NOISE))
    assert found.status == "not_independent"


def test_named_columns_are_found_by_name():
    polars = pytest.importorskip("polars")
    columns = {"b": 7 + NOISE[:2000], "a": NOISE[:2000]}
    for table in (polars.DataFrame(columns), np.rec.fromarrays(columns.values(), names="b,a")):
        monitor = js.Monitor(eps={"a": 1, "b": 1})
        monitor.update(table)
        assert monitor.estimate["b"].value - monitor.estimate["a"].value == pytest.approx(7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.Monitor(eps=1).update({"wait": 1.0}), r"dict.*eps=\{'wait'"),
        (lambda: js.Monitor(eps=1).update(np.ma.masked_equal([1, 2], 2)), r"\[1\] is masked"),
        (lambda: js.run(js.External(lambda seed: {0: 1.5}), eps=1), "returned a dict"),
        (lambda: js.run(js.External(lambda seed: [{"a": 1}]), eps=1), "yielded a dict"),
        (lambda: js.run(js.External(lambda seed: np.float64(1)), eps=1), "returned a float64"),
    ],
)
def test_other_containers_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_published_rule_that_stops_before_anything_has_happened_says_so():
    with pytest.warns(js.JaxstopWarning, match="no estimate of the error"):
        assert estimate(js.GlynnWhitt(), np.zeros(100)).half_width == 0
