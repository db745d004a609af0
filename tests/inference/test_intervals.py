"""The `Auto` look against its NumPy definition, and on awkward input."""

import jax
import numpy as np
import pytest
from scipy import signal, stats

from jaxstop.inference import critical_values, spectra
from jaxstop.inference.assessment import Criteria, assess
from jaxstop.inference.batches import Batches, warmup_batches
from jaxstop.inference.diagnoses import Diagnosis
from jaxstop.rules import auto
from jaxstop.rules.auto import kernels
from tests.reference import auto as reference

Z = float(stats.norm.ppf(0.975))


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def _recorded_output(means, count, sd, time, criteria):
    batches = Batches.whole(means[None], count)
    first = warmup_batches(batches, criteria.tuning)
    return first, assess(batches, first, sd, time, criteria)


_jitted = jax.jit(_recorded_output)


def interval(values, garbage=np.nan, on_host=False):
    batches = reference.batch_means(values)
    means = np.full(256, garbage)
    means[: len(batches)] = batches
    arguments = means, len(batches), np.float64(reference.spread_of(values)), len(values)
    if on_host:
        first, found = _recorded_output(*arguments, Criteria(critical_values.HostStudent(0.95)))
    else:
        criteria = Criteria(critical_values.student_kernel(0.95))
        first, found = jax.device_get(_jitted(*arguments, criteria))
    trust = found.diagnosis <= Diagnosis.TOO_EARLY_TO_STOP, found.diagnosis == Diagnosis.NONE
    return first, reference.Assessment(*found[:4], *trust, *found[4:6])


def ar1(rng, n, phi, start=0.0):
    return signal.lfilter([1.0], [1.0, -phi], rng.normal(size=n)) + start * phi ** np.arange(n)


PATHS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(sigma=1.5, size=n),
    "rare": lambda rng, n: (rng.random(n) < 0.01).astype(float),
    "slow": lambda rng, n: ar1(rng, n, 0.99),
    "negative": lambda rng, n: ar1(rng, n, -0.5),
    "transient": lambda rng, n: ar1(rng, n, 0.9, start=50.0),
    "two scales": lambda rng, n: 0.1 * ar1(rng, n, 0.99) + rng.normal(size=n),
    "trend": lambda rng, n: np.arange(n) + rng.normal(size=n),
    "alternating": lambda rng, n: np.resize([0.1, 0.7], n),
    "constant": lambda rng, n: np.full(n, 0.1),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("n", [2, 3, 17, 40, 64, 255, 256, 1000, 20_000])
@pytest.mark.parametrize("on_host", [False, True], ids=["JAX", "NumPy"])
def test_agrees_with_the_definition(name, n, on_host):
    rng = np.random.default_rng(n)
    for _ in range(5):
        values = PATHS[name](rng, n)
        batches = reference.batch_means(values)
        first, result = interval(values, on_host=on_host)
        assert first == reference.warmup_batches(batches)
        expected = reference.assess(batches, int(first), reference.spread_of(values), n, Z)
        np.testing.assert_allclose(np.array(result, float), expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("constant", [0.01, 0.2, 4])
def test_a_models_variances_are_those_of_its_cosine_coefficients(constant):
    t = (np.arange(2000) + 0.5) / 2000
    covariance = np.exp(-np.abs(t[:, None] - t) / constant) / (2 * constant)
    waves = np.cos(np.pi * np.arange(10)[:, None] * t) * np.sqrt([1] + [2] * 9)[:, None] / 2000
    found = spectra._ornstein_uhlenbeck(np.array([constant]))[:10, 0]
    np.testing.assert_allclose(found, np.diag(waves @ covariance @ waves.T), rtol=1e-3)


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("goal", [0.0, 1e-200, 1.0])
@pytest.mark.parametrize("half_width", [0.0, 0.5, 1.01, 1.2, 1.5, 1.9, 50.0, np.inf])
def test_schedule_agrees_with_the_definition(half_width, goal, trusted):
    assert auto.FIRST_CHECK == reference.FIRST_CHECK
    expected = reference.next_time(2048, half_width, goal, trusted)
    assert float(kernels.next_time(2048, half_width, goal, trusted)) == pytest.approx(expected)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["lognormal", "transient"])
@pytest.mark.parametrize("shift, scale", [(1e6, 1.0), (0.0, 1e-200), (0.0, 1e200), (3.0, -2.0)])
def test_shift_and_scale_change_nothing(name, shift, scale):
    values = PATHS[name](np.random.default_rng(0), 8192)
    first, plain = interval(values)
    moved_first, moved = interval(shift + scale * values)
    assert (moved_first, moved.trusted) == (first, plain.trusted)
    assert moved.half_width / abs(scale) == pytest.approx(plain.half_width, rel=1e-6)

    stop = reference.stop_mean(values, 0.6)
    assert reference.stop_mean(shift + scale * values, 0.6 * abs(scale))[:2] == stop[:2]


@pytest.mark.parametrize("garbage", [0.0, np.inf, -1e300])
def test_unused_batches_are_ignored(garbage):
    values = PATHS["transient"](np.random.default_rng(0), 3000)
    assert interval(values, garbage) == interval(values)


@pytest.mark.parametrize("wild", [1e9, -1e9, 1e200])
def test_a_wild_first_value_hides_no_transient(wild):
    values = ar1(np.random.default_rng(0), 2048, 0.9, start=500.0)
    first, expected = interval(values)
    values[0] = wild
    assert first > 1
    assert interval(values) == (first, expected)


@pytest.mark.parametrize("name", ["normal", "lognormal", "rare", "slow"])
def test_stationary_output_is_rarely_cut(name):
    rng = np.random.default_rng(0)
    assert np.mean([interval(PATHS[name](rng, 4096))[0] > 0 for _ in range(400)]) < 0.05


def test_no_variation_is_never_trusted():
    for values in (np.zeros(4096), np.full(4096, 0.1), np.r_[1.0, np.zeros(4095)]):
        _, result = interval(values)
        assert result.half_width == 0 and not result.trusted
        assert reference.stop_mean(values, 1.0) is None
        assert reference.stop_quantile(values, 0.5, 1.0) is None


def test_alternating_output_is_uncertain_by_one_observation():
    _, result = interval(np.resize([0.0, 1.0], 1024))
    assert result.trusted
    assert result.standard_error == pytest.approx(0.5 / 1024)


@pytest.mark.parametrize("name, n", [("normal", 3), ("slow", 1024), ("trend", 20_000)])
def test_a_short_run_has_an_interval_but_no_trust(name, n):
    _, result = interval(PATHS[name](np.random.default_rng(0), n))
    assert 0 < result.half_width < np.inf and not result.trusted


def test_long_runs_approach_the_normal_interval():
    rng = np.random.default_rng(0)
    widths = [interval(ar1(rng, 50_000, 0.5))[1].half_width for _ in range(100)]
    assert 1.0 < np.median(widths) / (Z * 2 / np.sqrt(50_000)) < 1.3**0.5


@pytest.mark.parametrize("p, expected", [(0.3, 0.0), (0.9, 1.0)])
def test_a_quantile_inside_an_atom_is_exact(p, expected):
    values = np.random.default_rng(0).integers(2, size=2048)
    stop = reference.stop_quantile(values, p, 0.1)
    assert (stop.estimate, stop.half_width) == (expected, 0.0)
