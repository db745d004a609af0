"""The published rules for a mean of independent observations, against their definitions."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.execution.job import Job
from tests.reference import paths, rules

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
SKEWED, COIN = js.IID(stats.expon(loc=-3)), js.IID(stats.bernoulli(0.2))
COUNT = 80  # more than there are lanes


def row_of(rule, model=SKEWED, **settings):
    return js.coverage(model, rule, **{"replications": COUNT} | settings)[0]


@pytest.mark.parametrize(("eps", "pilot", "fraction"), [(0.1, 10, 0.5), (0.4, 30, 0.8)])
def test_three_stage(eps, pilot, fraction):
    observations = paths.observations(SKEWED, 4000, COUNT)
    stops = [rules.three_stage(x, eps, pilot, fraction) for x in observations]
    rules.assert_stops(row_of(js.ThreeStage(pilot, fraction), eps=eps), stops)


@pytest.mark.extended
def test_three_stages_are_nominal_on_normal_output_and_cheaper_than_two():
    model, ideal = js.IID(stats.norm()), (rules.Z / 0.1) ** 2
    three, two = js.coverage(
        model, [js.ThreeStage(15), js.TwoStage(15)], eps=0.1, replications=40_000
    )
    rules.assert_covers(three, 0.95)
    assert ideal < three.mean_time < ideal + 8 < two.mean_time - 50


@pytest.mark.extended
@pytest.mark.parametrize("eps", [0.1, 0.5, 3])  # Berry-Esseen's bound decides, and then Chebyshev's
def test_bounded_kurtosis(eps):
    observations = paths.observations(SKEWED, 8000, COUNT)
    stops = [rules.bounded_kurtosis(x, eps, 500, 1.3) for x in observations]
    rules.assert_stops(row_of(js.BoundedKurtosis(500, 1.3), eps=eps), stops)


@pytest.mark.extended
@pytest.mark.parametrize("model", [COIN, js.IID(stats.uniform())], ids=str)
def test_inverse_sampling(model):
    observations = paths.observations(model, 3000, COUNT)
    stops, ends = zip(*(rules.inverse_sampling(x, 0.2) for x in observations), strict=True)
    row = row_of(js.InverseSampling(), model, eps=0.2, relative=True)
    rules.assert_stops(row, stops)
    np.testing.assert_allclose(row.intervals, ends, rtol=1e-12)


@pytest.mark.extended
def test_inverse_sampling_outlasts_the_usual_cap_on_output_that_hardly_varies():
    model = js.IID(stats.uniform(0.49, 0.02))
    row = row_of(js.InverseSampling(), model, eps=1e-3, relative=True, replications=2)
    assert row.coverage == 1 and row.mean_time > 2e7


@pytest.mark.extended
def test_wilson():
    observations = paths.observations(COIN, 400, COUNT)
    stops, ends = zip(*(rules.wilson(x, 0.05) for x in observations), strict=True)
    row = row_of(js.Wilson(), COIN, eps=0.05)
    rules.assert_stops(row, stops)
    np.testing.assert_allclose(row.intervals, ends, atol=1e-12)


@pytest.mark.parametrize(("p", "eps"), [(0.2, 0.05), (0.5, 0.1), (0.07, 0.03), (0.06, 0.03)])
def test_wilson_has_its_exact_coverage(p, eps):
    row = row_of(js.Wilson(), js.IID(stats.bernoulli(p)), eps=eps, replications=40_000)
    coverage, mean_time = rules.wilson_exactly(p, eps)
    rules.assert_covers(row, coverage)
    assert row.mean_time == pytest.approx(mean_time, abs=4 * row.std_time / math.sqrt(40_000))


@pytest.mark.extended
@given(st.sampled_from([0.0, 0.01, 0.5, 1.0]), st.integers(0, 99), st.integers(1, 300))
def test_a_monitor_gives_wilsons_interval_whatever_the_chunks(p, seed, cut):
    x = np.random.default_rng(seed).random(400) < p
    (time, value, _), ends = rules.wilson(x, 0.06)
    monitor = js.Monitor(js.Wilson(), eps=0.06)
    monitor.update(x[:cut])
    monitor = pickle.loads(pickle.dumps(monitor))
    monitor.update(x[cut:])
    found = monitor.estimate
    assert (found.status, found.time) == ("converged", time)
    assert (found.value, *found.interval) == pytest.approx((value, *ends), abs=1e-12)
    assert p not in (0, 1) or p in found.interval


@pytest.mark.parametrize(
    ("rule", "relative", "value"),
    [
        (js.Wilson(), False, 0.5),
        pytest.param(js.InverseSampling(), True, 1.5, marks=pytest.mark.extended),
    ],
)
def test_a_value_that_the_rule_does_not_allow_ends_the_run(rule, relative, value):
    monitor = js.Monitor(rule, eps=0.1, relative=relative)
    with pytest.warns(js.JaxstopWarning, match="outside the range"):
        monitor.update([0, 1, value] + [0, 1] * 5000)
    assert monitor.estimate.status == "out_of_bounds"


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: Job(SKEWED, js.Wilson(), 0.1), "0 or 1"),
        (lambda: Job(js.IID(stats.uniform()), js.Wilson(), 0.1), "0 or 1"),
        (lambda: Job(SKEWED, js.InverseSampling(), 0.1, True), "between 0 and 1"),
        (lambda: Job(COIN, js.InverseSampling(), 0.1), "Pass relative=True"),
        (lambda: Job(SKEWED, js.BoundedKurtosis(), 0.1, True), "absolute"),
        (lambda: Job(js.MM1(0.5), js.ThreeStage(), 0.1), "counts observations"),
        (lambda: Job(SKEWED, js.ThreeStage(), 0.1, target=js.Quantile(0.5)), "for the mean"),
        (lambda: js.ThreeStage(fraction=1), "fraction"),
        (lambda: js.BoundedKurtosis(inflation=1), "inflation"),
    ],
)
def test_bad_input_is_named(job, message):
    with pytest.raises(ValueError, match=message):
        job().design()


def test_correlated_output_gets_a_warning():
    (warning,) = Job(js.AR1(0.5), js.ThreeStage(), 0.1).design().warnings
    assert warning.startswith("ThreeStage() assumes independent")
