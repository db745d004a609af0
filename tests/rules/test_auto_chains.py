"""`Auto` on slow correlation and on several chains, and precision relative to the spread."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from bench.coverage import slow_rows, tuning
from tests.reference import auto, paths, spectra

FOUR = js.Auto(chains=4)
WAITS = js.MM1(0.6, output="waiting_time")
# One chain stops before it has seen the slow part of these. It must get no worse than this.
KNOWN_FAILURES = {1: 0.87, 2: 0.67, 3: 0.83, 4: 0.91, 5: 0.85}


def slow_cases(indices):
    cases = ((index, slow_rows.CASES[index]) for index in indices)
    return [pytest.param(index, id=f"{case.name} at {case.eps}") for index, case in cases]


@pytest.mark.extended
@pytest.mark.parametrize("index", slow_cases(KNOWN_FAILURES))
def test_one_chain_is_no_worse_than_it_was_where_correlation_is_hidden(index):
    assert KNOWN_FAILURES[index] <= slow_rows.CASES[index].row(js.Auto()).coverage


@pytest.mark.extended
@pytest.mark.parametrize("index", slow_cases(range(8)))
def test_covers_where_correlation_is_slow(index):
    case = slow_rows.CASES[index]
    assert index in KNOWN_FAILURES or case.row(js.Auto()).coverage >= 0.94
    eight = case.row(js.Auto(chains=8))
    assert eight.coverage >= 0.93
    assert not case.tight or eight.mean_cost <= 1.15 * case.ideal_time(eight)


@pytest.mark.extended
def test_chains_follow_the_definition_and_agree_with_a_recording():
    row = js.coverage(WAITS, FOUR, eps=0.1, replications=12)[0]
    chains = paths.steps(WAITS, int((row.times + row.warmups).max()), 12, sections=4)[0]
    assert row.mean_cost == 4 * (row.times + row.warmups).mean()
    for i in np.flatnonzero(row.warmups == 0)[:6]:
        x = chains[i, :, : int(row.times[i])]
        means = np.array([auto.batch_means(chain) for chain in x])
        size = auto.batch_size(x.shape[1])
        error, *_ = spectra.error_of_total(means - x.mean(), np.ones(means.shape[1]), size, 1.96)
        assert row.estimates[i] == pytest.approx(x.mean())
        assert row.standard_errors[i] == pytest.approx(error / means.size)
        recorded = js.analyze(x)
        assert recorded.standard_error == pytest.approx(row.standard_errors[i])
        # Recorded chains may interact, which can only widen the interval.
        assert 0.999999 < recorded.half_width / row.half_widths[i] < 1.6


@pytest.mark.extended
def test_a_quantile_is_that_of_all_chains():
    row = js.coverage(WAITS, FOUR, eps=0.3, target=js.Quantile(0.9), replications=400)[0]
    x = paths.steps(WAITS, int(row.times[0] + row.warmups[0]), 1, sections=4)[0][0]
    assert row.estimates[0] == auto.order_statistic(x[:, int(row.warmups[0]) :].ravel(), 0.9)
    assert row.coverage > 0.95 - 4 * 0.011


def _kind(key):
    return jax.random.normal(key)


def _own_law(settings, key, kind):
    shift, stretch = jnp.asarray(settings)
    return kind, shift * kind + jnp.exp(stretch * kind) * jax.random.normal(key)


@pytest.mark.extended
@pytest.mark.parametrize("settings", [(1.0, 0.0), (0.0, 1.0)], ids=["level", "spread"])
def test_chains_that_differ_never_stop_and_say_why(settings):
    model = js.Markov(_kind, functools.partial(_own_law, np.array(settings)), truth=0)
    with pytest.warns(js.JaxstopWarning, match="in their means or their variances"):
        row = js.coverage(model, js.Auto(chains=8), eps=10, max_time=5000, replications=30)[0]
    assert row.failures == {"chains_disagree": 30}


@pytest.mark.parametrize("chains", [0, 1.5, 10_001, "4"])
def test_chains_must_be_a_count(chains):
    with pytest.raises((TypeError, ValueError), match="chains must be a whole number"):
        js.Auto(chains=chains)


@pytest.mark.extended
def test_a_transient_does_not_loosen_a_precision_relative_to_the_spread():
    model, sd = js.AR1(0.9, start=1e4), 1 / np.sqrt(1 - 0.81)
    table = js.coverage(model, eps=0.05, relative="sd", replications=50)
    assert "0.05 sd" in str(table)
    assert table[0].half_widths / sd == pytest.approx(0.048, abs=0.005)
    found = js.run(model, eps=0.05, relative="sd")
    assert (found.half_width, found.remaining) == (table[0].half_widths[0], 0)


@pytest.mark.extended
@pytest.mark.parametrize(
    "rule",
    [
        js.ChowRobbins(min_time=50),
        *(
            pytest.param(rule, marks=pytest.mark.extended)
            for rule in (js.Sectioning(), js.GlynnWhitt(min_time=50), js.Guaranteed(0, 8))
        ),
    ],
    ids=repr,
)
def test_any_rule_takes_a_precision_relative_to_the_spread(rule):
    model = js.IID(stats.uniform(0, 8))
    row = js.coverage(model, rule, eps=0.05, relative="sd", replications=5)[0]
    x = paths.steps(model, int(row.times.max()), 5, sections=row.sections)[0]
    tolerances = np.array([0.05 * x[i, :, : int(n)].std() for i, n in enumerate(row.times)])
    assert row.half_widths / tolerances == pytest.approx(0.99, abs=0.0101)
    if isinstance(rule, js.ChowRobbins):
        n, first = np.arange(1, x.shape[2] + 1), x[0, 0]
        squares = np.cumsum(first**2) - np.cumsum(first) ** 2 / n
        met = stats.t.ppf(0.975, n - 1) ** 2 * (squares + 1) / n**2 <= 0.05**2 * squares / n
        assert row.times[0] == n[met][0]


def test_relative_names_its_choices():
    with pytest.raises(ValueError, match="relative, if not True or False, must be 'sd'"):
        js.run(WAITS, eps=0.1, relative="std")


@pytest.mark.extended
def test_a_setting_of_the_constants_reaches_the_engine():
    wider = tuning.rule(tuning.setting(["stopping_allowance=25"]), 1)
    costs = [
        js.coverage(WAITS, rule, eps=0.1, replications=20)[0].mean_cost
        for rule in (js.Auto(), wider)
    ]
    assert costs[1] > 1.2 * costs[0]
