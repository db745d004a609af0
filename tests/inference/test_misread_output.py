"""Output that is laid out in another way than it is read."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxstop as js
from jaxstop.inference import dependence

pytestmark = pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=300_000)


@pytest.mark.extended
def test_time_stamps_given_as_durations_are_asked_about_at_every_door():
    values, stamps = NOISE[:20_000], np.abs(NOISE[-20_000:]).cumsum()
    monitor = js.Monitor(eps=0.5)
    with pytest.warns(js.JaxstopWarning, match="as time stamps do"):
        monitor.update(values, stamps)
    with pytest.warns(js.JaxstopWarning, match="as time stamps do"):
        assert monitor.estimate.status == js.analyze(values, stamps).status == "ambiguous"


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize(("batches", "pairs"), [(1, 200), (5, 1000), (1, 100_000)])
def test_antithetic_draws_that_are_alike_are_named(batches, pairs, independent):
    z = NOISE[: batches * pairs].reshape(batches, -1)
    prices = np.exp(0.2 * np.hstack([z, -z]).ravel())
    with pytest.warns(js.JaxstopWarning, match=f"with those {pairs:,} steps before"):
        assert not js.analyze(np.abs(prices - 1), independent=independent).converged
    # Halves that move against each other only make the interval cautious.
    assert js.analyze(prices, independent=independent).converged


def test_many_short_chains_that_were_flattened_are_named():
    steps = signal.lfilter([1], [1, -0.7], NOISE[:30_000].reshape(30, -1), axis=0)[10:]
    assert js.analyze(steps.ravel()).note == "values 1,000 steps apart are correlated"
    barely_moved = NOISE[:200] + 0.1 * NOISE[-1000:].reshape(5, -1).cumsum(0)
    assert js.analyze(barely_moved.ravel()).note == "values 200 steps apart are correlated"


def test_seasons_drifts_and_rare_events_have_no_echo():
    rng, steps = np.random.default_rng(1), np.arange(4800)
    kinds = [
        lambda: rng.normal(size=4800).cumsum(),
        lambda: rng.poisson(5 + 4 * (steps % 24 == 8)),
        lambda: rng.normal(size=4800) + 3 * np.sin(steps * np.pi / 120),
        lambda: rng.random(4800) < 0.01,
        lambda: rng.standard_cauchy(100),
        lambda: signal.lfilter([1], [1, 0.95], rng.normal(size=4800)),
        lambda: rng.normal(size=480).repeat(10),
    ]
    directions = (np.sign(np.diff(1.0 * draw())) for draw in kinds for _ in range(100))
    assert not any(dependence.correlated_lag(x, len(x) + 1, 16) for x in directions)


def test_a_setting_of_each_chain_is_not_blamed_on_the_sampler():
    with pytest.warns(js.JaxstopWarning, match="such as a step size"):
        found = js.analyze(np.tile([[0.9], [0.8], [1.1], [0.7]], 1000))
    assert (found.status, found.rhat) == ("chains_disagree", np.inf)


def test_a_vector_of_outputs_under_one_eps_is_warned_of_and_a_smooth_season_is_not():
    def feed(levels):
        monitor = js.Monitor(eps=1e-3)
        for row in NOISE[: 32 * len(levels)].reshape(32, -1):
            monitor.update(row + levels)

    with pytest.warns(js.JaxstopWarning, match="give eps a list"):
        feed([0, 1, 5])
    with warnings.catch_warnings(action="error"):
        feed(np.sin(np.arange(24) * np.pi / 12))
        feed([0, 0, 0])


def test_a_table_of_outputs_is_sent_to_summary():
    frame = pd.DataFrame({"draw": np.arange(500), "mu": NOISE[:500]})
    with pytest.warns(js.JaxstopWarning, match="named 'draw'.*use summary"):
        assert js.analyze(frame).status == "ambiguous"
