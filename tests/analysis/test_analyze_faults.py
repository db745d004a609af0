"""Recorded output that must not be called converged with a wrong interval."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxstop as js
from tests.reference import auto as reference

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=100_000)
DURATIONS = np.random.default_rng(1).uniform(0.5, 2.5, size=100_000)


def quietly(*arguments, **settings):
    with warnings.catch_warnings(action="ignore"):
        return js.analyze(*arguments, **settings)


def autoregressions(phi, *shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[..., 0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


def waits(n, seed=0):
    rng = np.random.default_rng(seed)
    walk = np.cumsum(rng.exponential(size=n) - rng.exponential(1.25, size=n))
    return walk - np.minimum(np.minimum.accumulate(walk), 0)


@pytest.mark.parametrize("durations", [None, DURATIONS], ids=["steps", "durations"])
def test_a_run_that_blows_up_at_its_end_is_not_trusted(durations):
    x = 5 + NOISE
    x[-100:] = np.geomspace(5, 1e4, 100)
    with pytest.warns(js.JaxstopWarning, match="too short|too few values"):
        found = js.analyze(x, durations)
    assert 0.9 < found.standard_error / (found.value - 5) < 2
    assert found.effective_sample_size < len(x)


@given(st.integers(1030, 5000), st.floats(0.1, 1))
def test_a_value_counts_in_full_wherever_it_stands(n, place):
    errors = []
    for index in (n - 1, int(place * (n - 1))):
        x = np.zeros(n)
        x[index] = 1
        errors.append(quietly(x).standard_error)
    # At an end of the run it has twice the power at low frequencies, as a drift would.
    assert all(0.98 < error * n < 2 for error in errors)


@pytest.mark.parametrize("n", [1027, 3001, 40_013])
def test_an_unfinished_batch_follows_the_definition(n):
    x, z = np.exp(NOISE[:n]), 1.959963984540054
    assert quietly(x).half_width == pytest.approx(reference.look_mean(x, z).half_width)
    found = quietly(x, target=js.Quantile(0.8))
    assert found.half_width == pytest.approx(reference.look_quantile(x, 0.8, z).half_width)


@pytest.mark.extended
@pytest.mark.parametrize("target", [js.Mean(), js.Quantile(0.7)], ids=repr)
@pytest.mark.parametrize("copies", [2, 5])
def test_copies_of_a_chain_add_nothing(copies, target):
    x = autoregressions(0.5, 20_000)
    with pytest.warns(js.JaxstopWarning, match="independent chains is about 1[.]"):
        found = js.analyze([x] * copies, target=target)
    assert found.half_width == pytest.approx(js.analyze(x, target=target).half_width, rel=0.02)


@pytest.mark.extended
def test_chains_with_a_common_part_get_its_error():
    own = autoregressions(0.5, 9, 20_000)
    with pytest.warns(js.JaxstopWarning, match="move together"):
        found = js.analyze(own[1:] + own[0])
    assert found.standard_error == pytest.approx(2 * np.sqrt((1 + 1 / 8) / 20_000), rel=0.2)


@pytest.mark.extended
def test_a_matrix_read_sideways_says_so_and_is_right_either_way():
    runs = autoregressions(0.99, 1000, 200) * np.sqrt(1 - 0.99**2)
    with pytest.warns(js.JaxstopWarning) as caught:
        sideways = js.analyze(runs)
    assert "chain_axis=0" in str(caught[0].message)
    lags = np.arange(1, 200)
    error = np.sqrt((1 + 2 * np.sum((1 - lags / 200) * 0.99**lags)) / 200_000)
    assert sideways.standard_error == pytest.approx(error, rel=0.25)
    assert quietly(runs, chain_axis=0).standard_error == pytest.approx(error, rel=0.1)


@pytest.mark.extended
@pytest.mark.parametrize("convert", [np.array, pd.DataFrame, np.ndarray.tolist])
def test_chain_axis_overrides_the_guess(convert):
    runs = autoregressions(0.5, 3, 5000)
    expected = js.analyze(runs)
    assert js.analyze(convert(runs), chain_axis=0) == expected
    assert js.analyze(convert(runs.T), chain_axis=1) == expected


def test_a_polars_frame_is_read_as_a_pandas_one():
    polars = pytest.importorskip("polars")
    columns = dict(zip("ab", autoregressions(0.5, 2, 5000), strict=True))
    assert js.analyze(polars.DataFrame(columns)) == js.analyze(pd.DataFrame(columns))
    with pytest.raises(ValueError, match=r"values\[1\] is nan"):
        js.analyze(polars.Series([1, None, 3]))
    with pytest.raises(TypeError, match="collect"):
        js.analyze(polars.LazyFrame(columns))


@pytest.mark.parametrize("shape", [(40, 3), (3, 3), (3, 40)])
def test_unlike_columns_are_not_pooled_as_replications(shape):
    table = np.resize([4, 0.65, 14], shape[1]) + 0.3 * NOISE[: np.prod(shape)].reshape(shape)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert js.analyze(table, independent=True).status == "not_independent"
    assert "disagree" in str(caught[-1].message)


@pytest.mark.parametrize(
    "x",
    [waits(100), waits(10_000), NOISE[:20_000] + 0.02 * autoregressions(0.999, 20_000)],
    ids=["short", "long", "slow"],
)
def test_correlated_values_are_not_taken_as_independent(x):
    with pytest.warns(js.JaxstopWarning, match="correlated"):
        assert js.analyze(x, independent=True).status == "not_independent"


def test_an_eps_in_the_place_of_durations_gets_a_warning():
    with pytest.warns(js.JaxstopWarning, match="eps=0.005"):
        found = js.analyze(NOISE, 0.005)
    assert found == js.analyze(NOISE, durations=0.005)


@pytest.mark.parametrize("step", [0.1, 3, 600])
def test_even_spacing_changes_only_the_times(step):
    x = autoregressions(0.5, 5000)
    plain = js.analyze(x, eps=0.01, warmup=70)
    timed = js.analyze(x, np.diff(step * np.arange(5001.0)), eps=0.01, warmup=70 * step)
    assert (timed.interval, timed.effective_sample_size) == (
        plain.interval,
        plain.effective_sample_size,
    )
    assert (timed.time, timed.warmup, timed.remaining) == pytest.approx(
        (step * plain.time, step * plain.warmup, step * plain.remaining)
    )


@pytest.mark.parametrize(
    "draw",
    [lambda rng: rng.standard_cauchy(10_000), lambda rng: -rng.pareto(1.2, 10_000)],
    ids=["Cauchy", "Pareto"],
)
def test_tails_too_heavy_for_a_variance_are_named(draw):
    rng = np.random.default_rng(0)
    assert np.mean([quietly(draw(rng)).status == "heavy_tails" for _ in range(50)]) > 0.85
    assert js.analyze(draw(rng), target=js.Quantile(0.5)).converged


@pytest.mark.extended
def test_a_quantile_of_chains_is_that_of_their_draws():
    counts = np.random.default_rng(0).poisson(3.69, (20, 2000))
    assert js.analyze(counts, target=js.Quantile(0.5)).value == np.median(counts) == 4
    x, spans = np.exp(NOISE).reshape(4, -1), DURATIONS.reshape(4, -1)
    found = js.analyze(x, spans, target=js.Quantile(0.9))
    assert found.value == np.quantile(x, 0.9, weights=spans, method="inverted_cdf")
    whole = js.analyze(x.ravel(), DURATIONS, target=js.Quantile(0.9))
    assert found.half_width == pytest.approx(whole.half_width, rel=0.25)


def test_a_wide_interval_says_why():
    x = NOISE[:5000].copy()
    x[500::900] = 80
    found = js.analyze(x)
    assert found.half_width > 3 * found.standard_error
    assert "standard errors to allow for skewness" in str(found)
    assert js.analyze(NOISE).note is None
