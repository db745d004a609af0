"""Standard deviations, expected shortfalls, weights, and quantiles of independent values."""

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import jaxstop as js
from jaxstop.execution.job import Job

pytestmark = pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
SD, SHORTFALL = js.StandardDeviation(), js.ExpectedShortfall(0.9)
NOISE = np.random.default_rng(0).normal(size=40_000)
Z = stats.norm.ppf(0.9)


def shortfall(x, p=0.9):
    q = np.quantile(x, p, method="inverted_cdf")
    return q + np.maximum(x - q, 0).mean() / (1 - p)


def discrete_shortfall(law):
    q, k = law.ppf(0.9), np.arange(2000)
    return q + 10 * np.maximum(k - q, 0) @ law.pmf(k)


@pytest.mark.parametrize(
    ("model", "sd", "beyond"),
    [
        (js.IID(stats.expon()), 1, 1 - np.log(0.1)),
        (js.IID(stats.norm(1e6, 2)), 2, 1e6 + 20 * stats.norm.pdf(Z)),
        (js.IID(stats.uniform()), 12**-0.5, 0.95),
        (js.IID(stats.lognorm(1)), (np.e**2 - np.e) ** 0.5, 10 * np.e**0.5 * stats.norm.cdf(1 - Z)),
        (js.IID(stats.pareto(3)), 0.75**0.5, 1.5 * 10 ** (1 / 3)),
        (js.IID(stats.gamma(2)), 2**0.5, 20 * stats.gamma(3).sf(stats.gamma(2).ppf(0.9))),
        (js.IID(stats.bernoulli(0.05)), 0.0475**0.5, 0.5),
        (js.IID(stats.poisson(3)), 3**0.5, discrete_shortfall(stats.poisson(3))),
        (js.AR1(0.6), 1.25, 12.5 * stats.norm.pdf(Z)),
        (js.MM1(0.5), 2**0.5, discrete_shortfall(stats.geom(0.5, loc=-1))),
        (js.MM1(0.5, output="waiting_time"), 3**0.5, 2 + 2 * np.log(5)),
        (js.MM1(0.05, output="waiting_time"), 0.0975**0.5 / 0.95, 0.5 / 0.95),
    ],
    ids=repr,
)
def test_the_truths_are_exact(model, sd, beyond):
    found = [Job(model, js.Sectioning(), 1.0, target=t).design().estimand for t in (SD, SHORTFALL)]
    assert found[0].truth == pytest.approx(sd, rel=1e-9)
    assert found[1].truth == pytest.approx(beyond, rel=0, abs=1e-5)


def test_so_are_their_variances_and_what_is_infinite_is_unknown():
    def of(law, target):
        return Job(js.IID(law), js.Sectioning(), 1.0, target=target).design()

    assert of(stats.expon(), SD).variance == pytest.approx(2)
    assert of(stats.expon(), SHORTFALL).variance == pytest.approx(19)
    assert of(stats.pareto(3), SD).variance is None
    assert of(stats.pareto(1.5), SD).estimand.truth is None
    assert of(stats.pareto(0.9), SHORTFALL).estimand.truth is None


@pytest.mark.extended
@pytest.mark.parametrize(
    ("target", "plain"),
    [(SD, lambda x: x.std(ddof=1)), (SHORTFALL, shortfall), (js.Quantile(0.9), None)],
    ids=["sd", "shortfall", "quantile"],
)
def test_the_engine_and_the_host_agree_with_the_definition(target, plain):
    x = 1e6 + signal.lfilter([1], [1, -0.5], NOISE) ** 2
    for rule, values in ((js.Auto(), x), (js.Auto(independent=True), 1e6 + NOISE**2)):
        monitor = js.Monitor(rule, eps=0.3, target=target)
        monitor.update(values)
        used = values[: int((found := monitor.estimate).cost)]
        recorded = js.analyze(used, target=target, independent=rule.independent)
        assert found.converged and found.value == pytest.approx(recorded.value, rel=0, abs=1e-7)
        assert found.half_width == pytest.approx(recorded.half_width, rel=1e-5)
        assert plain is None or found.value == pytest.approx(plain(used), rel=0, abs=1e-7)
    if plain:
        monitor = js.Monitor(js.FixedSample(5000, sections=2), eps=1, target=target, chains=2)
        monitor.update(x.reshape(2, -1).T)
        expected = np.mean([plain(half[:5000]) for half in x.reshape(2, -1)])
        assert monitor.estimate.value == pytest.approx(expected, rel=0, abs=1e-6)


@pytest.mark.parametrize("independent", [False, True])
def test_their_errors_are_those_of_theory_and_of_arviz(independent, monkeypatch):
    if hasattr(arviz, "Numba"):  # before ArviZ 1, where that path fails on NumPy 2.4
        monkeypatch.setattr(arviz.Numba, "numba_flag", False)
    x = np.random.default_rng(1).exponential(size=40_000)
    sd, beyond = (js.analyze(x, target=t, independent=independent) for t in (SD, SHORTFALL))
    assert sd.standard_error == pytest.approx(
        np.asarray(arviz.mcse(x[None], method="sd")).item(), rel=0.15
    )
    assert beyond.standard_error == pytest.approx((19 / len(x)) ** 0.5, rel=0.15)
    assert (sd.value, beyond.value) == pytest.approx((x.std(ddof=1), shortfall(x)))


@given(st.integers(20, 3000), st.sampled_from([0.05, 0.5, 0.9, 0.99]))
def test_a_quantiles_interval_holds_the_exact_one(n, p):
    x = np.exp(NOISE[:n])
    found = js.analyze(x, target=js.Quantile(p), independent=True)
    low, high = stats.quantile_test(x, p=p).confidence_interval()
    assert not found.converged if np.isnan(low + high) else found.interval[0] <= low + 1e-12
    assert not found.converged or high <= found.interval[1] + 1e-12


def test_a_standard_deviation_needs_a_fourth_moment():
    draws = np.random.default_rng(0).standard_t(2.5, (20, 20_000))
    assert np.mean([js.analyze(x, target=SD).converged for x in draws]) <= 0.1
    assert js.analyze(np.full(100, 0.1), target=SD).status == "zero_variance"


def importance(square, n=20_000, seed=0):
    """For N(0, 1), from a normal proposal with this variance."""
    x = np.random.default_rng(seed).normal(0, square**0.5, n)
    return x, np.exp(x * x / 2 * (1 / square - 1))


@pytest.mark.parametrize("independent", [False, True])
def test_importance_weights_give_the_targets_figures(independent):
    x, weights = importance(4)
    truths = {js.Mean(): 0, SD: 1, js.Quantile(0.9): Z, SHORTFALL: 10 * stats.norm.pdf(Z)}
    for target, truth in truths.items():
        found = js.analyze(x, weights=1e-200 * weights, target=target, independent=independent)
        assert found.converged and abs(found.value - truth) < 2 * found.half_width < 0.1
    # The mean's variance is ∫x²p²/q = s⁴/(2s² − 1)^1.5, for a proposal of variance s².
    found = js.analyze(x, weights=weights, independent=independent)
    assert found.effective_sample_size == pytest.approx(len(x) * 7**1.5 / 16, rel=0.2)


def test_weights_that_are_too_heavy_are_not_ok():
    def trusted(square):
        runs = (importance(square, seed=seed) for seed in range(30))
        return np.mean([js.analyze(x, weights=weights).converged for x, weights in runs])

    assert trusted(0.2) <= 0.1 and trusted(0.9) >= 0.9


def test_equal_weights_change_nothing_and_bad_ones_are_named():
    assert js.analyze(NOISE, weights=np.full(len(NOISE), 3)) == js.analyze(NOISE)
    with pytest.raises(ValueError, match="logarithms"):
        js.analyze(NOISE, weights=-(NOISE**2))
    with pytest.raises(ValueError, match="one weight for each"):
        js.analyze(NOISE, weights=np.ones(7))
