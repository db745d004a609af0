"""Users' pieces, and their changes to the built-in ones, are never misread in silence."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.execution.job import Job

NORMAL = js.IID(stats.norm(3))
TENFOLD = js.FunctionOfMeans(lambda m: 10 * m[0])


class Squares(js.Variance):
    def init(self, key):
        return 0.0

    def update(self, squares, value, duration):
        return squares + (value - 3) ** 2


class ByScale(Squares):
    def scale(self, squares, time):
        return jnp.sqrt(squares / time)


class ByCovariance(Squares):
    def covariance(self, squares, time):
        return squares / time


def test_a_scale_says_that_it_gets_no_delta_method():
    with pytest.warns(js.JaxstopWarning, match="no delta method.*covariance"):
        js.run(NORMAL, js.FixedSample(100, variance=ByScale()), eps=1, target=TENFOLD)


@pytest.mark.extended
def test_a_covariance_gets_the_delta_method():
    found = js.run(NORMAL, js.FixedSample(10_000, variance=ByCovariance()), eps=1, target=TENFOLD)
    assert found.standard_error == pytest.approx(0.1, rel=4 / np.sqrt(20_000))
    assert ByCovariance()([1, 5, 3, 3]) == pytest.approx(2)


def subclass(parent, **members):
    return type("Mine", (parent,), members)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Job(NORMAL, subclass(js.GlynnWhitt, decide=print)(), 1), "overrides decide"),
        (lambda: js.Monitor(subclass(js.Auto, decide=print)(), eps=1), "overrides decide"),
        (lambda: js.GlynnWhitt(subclass(js.BatchMeans, scale=print)()), "overrides scale"),
        (lambda: subclass(js.SampleVariance, limit_set=print)()([1, 2]), "overrides limit_set"),
        (lambda: js.run(NORMAL, eps=1, target=subclass(js.Mean, estimate=print)()), "estimate"),
        (lambda: Job(NORMAL, subclass(js.Auto, min_time=5000)(), 1), r"Mine\(min_time=\.\.\.\)"),
        (lambda: Job(NORMAL, subclass(js.ChowRobbins, variance=ByScale())(), 1), "variance"),
    ],
)
def test_an_override_that_would_be_ignored_is_an_error(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_subclass_may_change_defaults_and_add_its_own_members():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Patient(js.Auto):
        min_time: float = 5000

        def about(self):
            return "patient"

    assert Job(NORMAL, Patient(), 1).design().plan.rule.grid.start == 5000


def test_users_attributes_are_not_taken_for_options():
    variance = ByScale()
    variance.value = 1e6
    job = Job(NORMAL, js.FixedSample(variance=variance), 0.1)
    assert job.design().bound.expected_time == 384

    class Sectioned(js.Rule):
        sections = 5

        def decide(self, look):
            return look.time >= 10, look.half_width

    monitor = js.Monitor(Sectioned(), eps=1)
    with pytest.warns(js.JaxstopWarning, match="sections is not read"):
        monitor.update(np.arange(10) % 3)
    assert monitor.done


@pytest.mark.extended
def test_an_assumed_variance_does_not_replace_the_models():
    rule = js.RiskEfficient(js.KnownVariance(64))
    row = js.risk(js.AR1(0.5), rule, cost=1e-6, replications=400)[0]
    time = 1000 * (8 + row.mean_time**-0.2)
    assert (row.variance, row.optimal_time) == (4, pytest.approx(2000))
    assert row.risk_ratio == pytest.approx(
        (4 / time + 1e-6 * time) / 4e-3, abs=4 * row.risk_ratio_se
    )
    stable = js.GlynnWhitt(js.StableScale(alpha=1.5, constant=1))
    assert Job(js.IID(stats.pareto(1.5)), stable, 0.1).design().variance is None


def test_a_swapped_answer_or_swapped_arguments_are_named():
    class Swapped(js.Rule):
        def decide(self, look):
            return look.half_width, look.half_width < look.tolerance

    with pytest.raises(TypeError, match="Return stop first"):
        js.run(js.AR1(0.5), Swapped(), eps=1)
    with pytest.raises(TypeError, match="step takes the key first"):
        js.run(js.Markov(lambda key: 0.0, lambda x, key: (0.5 * x, x)), eps=1)
