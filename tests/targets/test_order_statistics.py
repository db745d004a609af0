import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from jaxstop.components import binding
from jaxstop.execution.job import Job
from tests.reference import estimators, paths, rules

EXPONENTIAL = js.IID(stats.expon())


def quantile(x, p, weights=None):
    return np.quantile(x, p, axis=-1, method="inverted_cdf", weights=weights)


def shaped(rise, noise, levels):
    """One program for sorted, constant, drifting and tied paths."""
    settings = np.array([rise, noise, levels], float)

    def step(key, n):
        rise, noise, levels = jnp.asarray(settings)
        return n + 1, jnp.round((rise * n + noise * jax.random.normal(key)) * levels) / levels

    return js.Markov(lambda key: 0, step)


@pytest.mark.extended
@pytest.mark.parametrize(
    "shape",
    [(1, 0, 1), (-1, 0, 1), (0, 0, 1), (0.002, 1, 1e9), (-0.001, 1, 4), (0, 1, 1)],
    ids=["sorted", "reversed", "constant", "drifting", "drifting with ties", "ties"],
)
@pytest.mark.parametrize("p", [0.015625, 0.5, 0.90625])
@pytest.mark.filterwarnings("ignore:.*reached max_time")
def test_every_check_sees_the_exact_quantile(shape, p):
    """The cap shows the estimate at a chosen check, after all the checks before it."""
    model = shaped(*shape)
    x = paths.steps(model, 3000, 3, 4)[0]
    for cap in (1, 2, 131, 1000, 2999):
        rule = js.Sectioning(4, min_time=0, check_every=3)
        settings = {"target": js.Quantile(p), "truth": 0, "replications": 3, "max_time": cap}
        row = js.coverage(model, rule, eps=1e-12, **settings)[0]
        expected = [
            quantile(run[:, : int(n)], p).mean() for run, n in zip(x, row.times, strict=True)
        ]
        np.testing.assert_allclose(row.estimates, expected, rtol=1e-13, atol=1e-15)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("shape", "p", "eps", "relative"),
    [
        ((0, 1, 1e9), 0.5, 0.05, False),
        ((0, 1, 1e9), 0.984375, 0.06, True),
        ((0, 1, 16), 0.25, 0.05, False),
        ((0.002, 1, 1e9), 0.015625, 0.1, False),
        ((1, 0, 1), 0.5, 0.05, False),
    ],
    ids=["plain", "relative", "ties", "drifting", "sorted"],
)
@pytest.mark.filterwarnings("ignore:.*reached max_time")
def test_bins_never_change_where_sectioning_stops(shape, p, eps, relative):
    """Most checks see only a histogram, and a check that could stop must see exact quantiles."""
    model, cap = shaped(*shape), 4000
    rule = js.Sectioning(4, min_time=200, check_every=3)
    settings = {"target": js.Quantile(p), "truth": 1, "replications": 12, "max_time": cap}
    row = js.coverage(model, rule, eps=eps, relative=relative, **settings)[0]
    for x, time, estimate in zip(
        paths.steps(model, cap, 12, 4)[0], row.times, row.estimates, strict=True
    ):

        def quantiles(n, x=x):
            rank = math.ceil(n * p) - 1
            return np.partition(x[:, :n], rank)[:, rank]

        stop = rules.sectioning(quantiles, range(203, cap, 3), eps, relative)
        expected = stop[:2] if stop else (cap, quantiles(cap).mean())
        assert (time, estimate) == pytest.approx(expected, rel=1e-13, abs=1e-15)


@pytest.mark.extended
def test_sectioning_on_replayed_draws_stops_where_its_definition_does():
    rule = js.Sectioning(10, check_every=100)
    row = js.coverage(
        EXPONENTIAL, rule, eps=0.012, target=js.Quantile(0.9), replications=3, warmup=7
    )[0]
    stops = [
        rules.sectioning(
            lambda n, x=x: np.partition(x[:, 7 : 7 + n], (9 * n - 1) // 10)[:, (9 * n - 1) // 10],
            rules.even_grid(547, 100),
            0.012,
        )
        for x in paths.steps(EXPONENTIAL, 150_000, 3, 10)[0]
    ]
    rules.assert_stops(row, stops, rtol=1e-13)
    assert (row.truth, row.variance) == pytest.approx((np.log(10), 9))


@pytest.mark.extended
@pytest.mark.parametrize(
    "dist", [stats.norm(1e15), stats.norm(), stats.norm(-3, 1e-9)], ids=["ties", "plain", "narrow"]
)
@pytest.mark.parametrize("p", [0.001953125, 0.5, 0.998046875])
@pytest.mark.filterwarnings("ignore:.*reached max_time")
def test_the_fast_window_for_continuous_laws_is_exact_even_with_ties(dist, p):
    model = js.IID(dist)
    x = paths.steps(model, 40_000, 2, 10)[0]
    for cap in (7, 1000, 3007 if dist.mean() > 1 else 39_993):
        rule = js.Sectioning(10, min_time=0, check_every=100)
        row = js.coverage(
            model, rule, eps=1e-20, target=js.Quantile(p), replications=2, warmup=7, max_time=cap
        )[0]
        expected = [
            quantile(run[:, 7 : 7 + int(n)], p).mean() for run, n in zip(x, row.times, strict=True)
        ]
        np.testing.assert_allclose(row.estimates, expected, rtol=1e-15, atol=1e-15)


def final(target, values, durations=None, checks=None):
    """A target's estimate at the end of recorded output, with checks on the way."""
    rule = js.GlynnWhitt(js.KnownVariance(1), check_every=checks or 1)
    monitor = js.Monitor(rule, eps=1e-6, target=target)
    monitor.update(values, durations)
    return monitor.estimate.value


@pytest.mark.extended
@given(
    st.lists(
        st.floats(-1e300, 1e300, allow_subnormal=False) | st.integers(-2, 2),
        min_size=1,
        max_size=40,
    ),
    st.integers(1, 60),
    st.integers(1, 63),
    st.sampled_from([1, 17, 1000]),
    st.randoms(),
)
def test_any_data_gives_numpys_quantile(seeds, copies, sixty_fourths, checks, random):
    x = np.array([seed * random.choice([1, random.random()]) for seed in seeds * copies], float)
    x[np.abs(x) < 1e-300] = 0
    assert final(js.Quantile(sixty_fourths / 64), x, checks=checks) == quantile(
        x, sixty_fourths / 64
    )


def test_a_rank_a_hair_above_a_whole_number_is_that_number():
    assert 100 * 0.07 > 7
    assert final(js.Quantile(0.07), np.arange(1, 101)) == 7


@pytest.mark.extended
def test_continuous_time_is_weighted_by_duration():
    rng = np.random.default_rng(0)
    x, durations = np.cumsum(rng.normal(size=20_000)), rng.exponential(size=20_000)
    found = final(js.InterquantileRange(0.1, 0.8), x, durations, checks=9.5)
    assert found == quantile(x, 0.8, durations) - quantile(x, 0.1, durations)


@pytest.mark.extended
def test_the_queue_length_has_its_time_weighted_quantile():
    model = js.MM1(0.8)
    row = js.coverage(
        model, js.FixedSample(333.3, 2), eps=1, target=js.Quantile(0.7), replications=8
    )[0]
    values, durations, _ = paths.steps(model, 2000, 8, 2)
    cut = (
        paths.until(*pair, 333.3)
        for pair in zip(values.reshape(16, -1), durations.reshape(16, -1), strict=True)
    )
    assert (
        row.estimates.tolist()
        == np.reshape([quantile(x, 0.7, w) for x, w in cut], (8, 2)).mean(1).tolist()
    )
    assert row.truth == stats.geom(0.2, loc=-1).ppf(0.7)


@pytest.mark.extended
def test_interquantile_range_knows_its_truth_and_variance():
    count, rule = 2000, js.FixedSample(4000, variance=js.KnownVariance(8 / 3))
    row = js.coverage(EXPONENTIAL, rule, eps=1, target=js.InterquantileRange(), replications=count)[
        0
    ]
    assert row.truth == pytest.approx(np.log(3))
    assert Job(
        EXPONENTIAL, js.Sectioning(), 1, target=js.InterquantileRange()
    ).design().variance == pytest.approx(8 / 3)
    assert row.estimates.var() * 4000 == pytest.approx(8 / 3, rel=4 * (2 / count) ** 0.5)


@pytest.mark.extended
def test_a_run_that_outgrows_its_store_gives_the_same_result(monkeypatch):
    def run():
        rule = js.Sectioning(4, min_time=0, check_every=3)
        settings = {"target": js.Quantile(0.5), "truth": 0, "replications": 8}
        return js.coverage(shaped(0, 1, 1e9), rule, eps=0.05, **settings)[0]

    roomy = run()
    monkeypatch.setattr(binding, "FIRST_CAPACITY", 4096)
    assert roomy.times.min() < 4096 < roomy.times.max()
    cramped = run()
    assert cramped.times.tolist() == roomy.times.tolist()
    assert cramped.estimates.tolist() == roomy.estimates.tolist()


@pytest.mark.parametrize("arrange", [lambda x: x, np.sort, lambda x: np.round(x) - 2])
def test_hill_equals_its_definition(arrange):
    x = arrange(stats.pareto(1.2).rvs(30_000, random_state=0))
    assert final(js.TailIndex(power=0.6), x, checks=50) == pytest.approx(
        estimators.hill(x, 0.6)[0], rel=1e-9
    )
