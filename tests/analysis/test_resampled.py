import pickle

import numpy as np
import pytest
from scipy import signal

import jaxstop as js
from tests.reference import paths

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=20_000)
PILOT = signal.lfilter([1], [1, -0.9], NOISE) + 5


@pytest.mark.extended
@pytest.mark.parametrize("count", [19_999, 20_000])
def test_its_truth_and_variance_are_those_of_the_bootstrap(count):
    pilot = PILOT[:count]
    model, x, lags = js.Resampled(pilot), pilot - pilot.mean(), np.arange(1, 5000)
    covariances = np.array([x @ np.roll(x, lag) for lag in lags]) / count
    assert model.truth == pytest.approx(pilot.mean(), rel=1e-14)
    assert model.variance == pytest.approx(
        x.var() + 2 * covariances @ (1 - 1 / model.block_length) ** lags
    )
    assert model.variance == pytest.approx(100, rel=0.3)


def test_paths_follow_the_pilot_in_blocks_of_the_chosen_length():
    model = js.Resampled(PILOT)
    order = np.argsort(PILOT)
    drawn = paths.observations(model, 5000, 200)
    places = order[np.searchsorted(PILOT[order], drawn)]
    jumps = np.diff(places) % len(PILOT) != 1
    assert jumps.mean() * model.block_length == pytest.approx(1, abs=4 / jumps.sum() ** 0.5)
    assert places[:, 1:][jumps].mean() == pytest.approx(10_000, abs=4 * 5774 / jumps.sum() ** 0.5)
    assert 5000 * drawn.mean(1).var() == pytest.approx(model.variance, rel=0.4)


@pytest.mark.extended
def test_independent_draws_have_an_exact_quantile():
    pilot = np.exp(NOISE[:1001])
    model = pickle.loads(pickle.dumps(js.Resampled(pilot, independent=True, name="ward")))
    assert (repr(model), model.variance) == ("ward", pytest.approx(pilot.var()))
    row = js.coverage(
        model, js.FixedSample(2000, 10), eps=1, target=js.Quantile(0.5), replications=200
    )[0]
    assert row.truth == np.median(pilot) and row.coverage > 0.95 - 4 * 0.016


def test_blocks_grow_to_keep_a_weak_slow_part():
    rng = np.random.default_rng(0)
    slow = signal.lfilter([1], [1, -0.99], rng.normal(size=200_000)) * 0.0141
    assert js.Resampled(slow + rng.normal(size=200_000)).variance == pytest.approx(3, rel=0.3)


def test_a_transient_is_left_out_and_columns_are_outputs():
    with pytest.warns(js.JaxstopWarning, match="are a warm-up"):
        assert js.Resampled(PILOT + 500 * 0.98 ** np.arange(20_000)).truth == pytest.approx(
            5, abs=0.3
        )
    model = js.Resampled(np.stack([PILOT, 2 * PILOT + NOISE], 1))
    drawn = paths.observations(model, 300, 1)[0]
    assert np.isin(drawn[:, 0], PILOT).all() and model.variance[0, 1] > 2 * model.variance[0, 0]


@pytest.mark.parametrize(
    ("values", "independent", "message"),
    [
        (PILOT[:1000], False, "too short to represent the simulator. It is worth about"),
        (NOISE[:40], True, "worth about 40 independent values, and 100 are needed"),
        (np.arange(1000) % 499 == 0, True, "rests on a few large values"),
        (PILOT, True, "leave out independent=True"),
        (np.ones(1000), False, "is constant"),
        (1 / NOISE, True, "too heavy"),
        ([1, np.nan], False, r"values\[1\] is nan"),
    ],
    ids=["short", "few", "rare", "correlated", "constant", "heavy", "nan"],
)
def test_a_pilot_that_cannot_stand_for_its_source_is_refused(values, independent, message):
    with pytest.raises(ValueError, match=message):
        js.Resampled(values, independent=independent)


def cycling(period, size, count):
    noise = np.random.default_rng(1).normal(size=count)
    wave = size * np.sin(2 * np.pi * np.arange(count) / period)
    return signal.lfilter([1], [1, -0.5], noise) + wave


@pytest.mark.parametrize(("period", "size"), [(24, 5), (168, 1.5)])
def test_a_cycle_adds_little_to_the_variance(period, size):
    assert js.Resampled(cycling(period, size, 200_000)).variance == pytest.approx(4, rel=0.3)


def test_a_cycle_that_no_block_outlasts_is_named():
    with pytest.raises(ValueError, match=r"cycle of about 16[78] steps"):
        js.Resampled(cycling(168, 3, 20_000))
