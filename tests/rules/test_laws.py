"""Rules against theory, and against the figures of Dong and Glynn."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop import theory
from jaxstop.cli.dong_glynn import AGREEMENT, Figures
from jaxstop.cli.dong_glynn_table import differences
from tests.reference import rules

SIGNIFICANCE = 6e-5


def brownian_row(m, replications, naive=False):
    """Checks delay the stop by about √(gap/T): here 0.3%, and 0.7% for five sections."""
    eps, mean = 0.1, theory.expected_time(1, 0.1, sections=m, naive=naive)
    rule = js.Sectioning(m, naive=naive, min_time=0, check_every=mean / 20_000)
    return js.coverage(js.BrownianMotion(3), rule, eps=eps, replications=replications)[0]


@pytest.mark.extended
@pytest.mark.parametrize("m", [5, 10, 30])
def test_times_and_errors_follow_the_limit_laws(m):
    row, r = brownian_row(m, 2500), theory.scaling_constant(m)
    scaled = row.times * 0.1**2 * m * (m - 1) / r**2
    assert stats.kstest(scaled, stats.chi2(m - 3).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(scaled, stats.chi2(m - 1).cdf).pvalue < SIGNIFICANCE
    studentised = (row.estimates - 3) / row.standard_errors
    law = stats.t(m - 3, scale=((m - 1) / (m - 3)) ** 0.5)
    assert stats.kstest(studentised, law.cdf).pvalue > SIGNIFICANCE
    spread = theory.std_time(1, 0.1, sections=m)
    assert abs(row.mean_time - theory.expected_time(1, 0.1, sections=m)) < 4 * spread / 2500**0.5


@pytest.mark.extended
@pytest.mark.parametrize(("naive", "limit"), [(True, 0.914), (False, 0.95)])
def test_only_the_corrected_rule_covers(naive, limit):
    row = brownian_row(10, 6000, naive)
    rules.assert_covers(row, limit)
    assert row.undercovers == naive


def test_theory_gives_the_constants_of_the_paper():
    assert [round(theory.scaling_constant(m), 2) for m in (5, 20, 30, 40)] == [
        6.08,
        2.23,
        2.13,
        2.08,
    ]
    assert [math.ceil(theory.fixed_sample_time(9, eps)) for eps in (0.1, 0.05, 0.01)] == [
        436,
        1743,
        43573,
    ]
    assert round(theory.expected_time(9, 0.1) / theory.fixed_sample_time(9, 0.1), 2) == 1.15


@pytest.mark.extended
def test_the_main_job_agrees_with_table_5():
    table = js.coverage(js.MM1(0.8), js.Sectioning(10, check_every=100), eps=[0.5, 0.1, 0.05])
    printed = [
        Figures(0.874, 3510, 2470),
        Figures(0.952, 103e3, 54.2e3),
        Figures(0.949, 412e3, 218e3),
    ]
    for row, figures in zip(table, printed, strict=True):
        assert np.abs(differences(row, figures)).max() < AGREEMENT
    assert [row.undercovers for row in table[:1]] == [True]
    assert table[1].useful_share > 0.85


def test_frequent_checks_ruin_coverage_on_a_queue_that_starts_empty():
    row = js.coverage(js.MM1(0.8), js.Sectioning(10, check_every=2), eps=0.5)[0]
    assert (
        np.abs(differences(row, Figures(0.5114, 2049.9, 2552.5, replications=10_000))).max()
        < AGREEMENT
    )


@pytest.mark.extended
@pytest.mark.parametrize("variance", [js.Regenerative(), js.BatchMeans()], ids=repr)
@pytest.mark.parametrize("count", [500, pytest.param(30_000, marks=pytest.mark.slow)])
def test_consistent_estimators_cover_on_the_queue(variance, count):
    """Coverage is near 0.94, so only the long study can show that it exceeds 0.93."""
    rule = js.GlynnWhitt(variance, min_time=1000)
    row = js.coverage(js.MM1(0.8), rule, eps=0.1, replications=count)[0]
    assert row.coverage >= 0.93 - (4 * row.coverage_se if count == 500 else 0)
    assert row.mean_time == pytest.approx(rules.Z**2 * row.variance / 0.1**2, rel=0.15)


def test_the_sample_variance_fails_on_the_queue_and_says_so():
    rule = js.GlynnWhitt(js.SampleVariance(), min_time=1000)
    with pytest.warns(js.JaxstopWarning, match="assumes independent"):
        row = js.coverage(js.MM1(0.8, output="waiting_time"), rule, eps=0.1)[0]
    assert row.coverage < 0.3


@pytest.mark.extended
@pytest.mark.parametrize("model", [js.IID(stats.expon()), js.AR1(0.5), js.MM1(0.5)], ids=repr)
def test_the_risk_ratio_falls_toward_one(model):
    """Losses are noisy, so the part of the ratio that the rule controls is tested more sharply."""
    dear, cheap = js.risk(model, cost=[1e-1, 1e-8], replications=4000)
    assert abs(cheap.risk_ratio - 1) < 4 * cheap.risk_ratio_se + (cheap.time_ratio - 1) ** 2
    assert abs(cheap.time_ratio - 1) < 0.2
    assert abs(dear.time_ratio - 1) > abs(cheap.time_ratio - 1) + 4 * dear.time_ratio_se


@pytest.mark.parametrize("p", [0.5, 0.02])
def test_guaranteed_covers_at_every_eps(p):
    model, eps = js.IID(stats.bernoulli(p)), [0.5, 0.1, 0.015, 0.005]
    table = js.coverage(model, js.Guaranteed(0, 1), eps=eps, replications=2000)
    assert min(row.coverage for row in table) >= 0.95
    assert table[-1].mean_time < 3 * rules.Z**2 * p * (1 - p) / eps[-1] ** 2


def test_the_normal_rule_does_not_cover_a_rare_event():
    assert js.coverage(js.IID(stats.bernoulli(0.02)), js.GlynnWhitt(), eps=0.1)[0].undercovers


def test_a_value_outside_the_guaranteed_bounds_is_a_failure():
    monitor = js.Monitor(js.Guaranteed(0, 1), eps=0.01)
    with pytest.warns(js.JaxstopWarning, match="outside the range"):
        monitor.update([0.5, 0.2, 1.5, 0.1])
    assert (monitor.done, monitor.estimate.status) == (True, "out_of_bounds")
