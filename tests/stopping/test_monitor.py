import dataclasses
import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js
from examples.weak_consistency import Flickering
from jaxstop.components import binding
from jaxstop.execution.host_run import HostRun
from tests.reference import estimators, paths

WAITS = js.MM1(0.5, output="waiting_time")
NOISE = np.random.default_rng(0).exponential(size=60_000)
DURATIONS = np.random.default_rng(1).exponential(0.01, size=60_000)


def fed(monitor, values, durations=None, sizes=(10**9,)):
    begin = 0
    for size in itertools.cycle(sizes):
        if monitor.done or begin >= len(values):
            return monitor
        rows = begin if size == 1 else slice(begin, begin + size)
        monitor.update(values[rows], None if durations is None else durations[rows])
        begin += size


def summary(monitor):
    return dataclasses.asdict(monitor.estimate)


@pytest.mark.extended
@pytest.mark.parametrize(
    "rule", [js.Auto(), js.GlynnWhitt(js.Regenerative(at=0), min_time=500)], ids=repr
)
def test_it_stops_where_coverage_measured(rule):
    row = js.coverage(WAITS, rule, eps=0.1, replications=3)[0]
    for i, x in enumerate(paths.observations(WAITS, 100_000, 3)):
        found = fed(js.Monitor(rule, eps=0.1), x).estimate
        assert (found.time, found.warmup, found.converged) == (row.times[i], row.warmups[i], True)
        assert (found.value, found.half_width) == pytest.approx(
            (row.estimates[i], row.half_widths[i]), rel=1e-10
        )


@pytest.mark.extended
@pytest.mark.parametrize(
    ("settings", "durations"),
    [({"eps": 0.02}, None), ({"eps": 0.03, "relative": True, "warmup": 1.234}, DURATIONS)],
    ids=["discrete", "durations"],
)
@given(
    st.lists(st.sampled_from([1, 2, 31, 32, 33, 1000, 9000]), min_size=1, max_size=4).map(
        lambda s: [*s, 700]
    )
)
def test_the_stop_does_not_depend_on_the_chunks(settings, durations, sizes):
    whole, cut = (fed(js.Monitor(**settings), NOISE, durations, s) for s in ([10**9], sizes))
    assert whole.estimate.converged
    assert summary(cut) == summary(whole)


@pytest.mark.parametrize("rule", [js.Auto(), js.ChowRobbins()], ids=repr)
def test_single_values_seldom_call_the_engine_and_done_is_prompt(rule, monkeypatch):
    calls, run = [], HostRun._run
    monkeypatch.setattr(HostRun, "_run", lambda *args: calls.append(1) or run(*args))
    monitor, count = js.Monitor(rule, eps=0.02), 0
    while not monitor.done:
        monitor.update(float(NOISE[count]))
        count += 1
    assert count == monitor.estimate.cost
    assert len(calls) < count / 200
    assert summary(monitor) == summary(fed(js.Monitor(rule, eps=0.02), NOISE))


def test_looking_and_pickling_do_not_change_the_run():
    monitor = js.Monitor(eps=0.02)
    assert (monitor.estimate.status, monitor.remaining) == ("running", np.inf)
    monitor.update(NOISE[:3001])
    early, final = monitor.estimate, fed(js.Monitor(eps=0.02), NOISE).estimate
    assert (early.value, early.time, early.converged) == (
        pytest.approx(NOISE[:3001].mean()),
        3001,
        False,
    )
    assert 3001 + monitor.remaining == pytest.approx(final.time, rel=0.5)
    monitor.update(float(NOISE[3001]))
    assert fed(pickle.loads(pickle.dumps(monitor)), NOISE[3002:]).estimate == final


def test_a_monitor_pickled_in_format_1_goes_on():
    """It had seen sin(n²) for n below 1,500."""
    x = np.sin(np.arange(20_000.0) ** 2)
    monitor = pickle.loads(
        (Path(__file__).parents[1] / "fixtures" / "monitor-1.pickle").read_bytes()
    )
    found, expected = fed(monitor, x[1500:]).estimate, fed(js.Monitor(eps=0.02), x).estimate
    assert (found.time, found.converged) == (expected.time, True)
    assert found.value == pytest.approx(expected.value)


def test_several_outputs_stop_each_at_its_own_eps():
    frame = pd.DataFrame({"wait": NOISE, "cost": 3 * NOISE[::-1]})
    alone = {
        name: fed(js.Monitor(eps=eps), frame[name].to_numpy()).estimate
        for name, eps in (("wait", 0.1), ("cost", 0.05))
    }
    by_name, by_column = js.Monitor(eps={"wait": 0.1, "cost": 0.05}), js.Monitor(eps=[0.1, 0.05])
    by_name.update(frame[:2000])
    assert (by_name.done, by_name.remaining["wait"]) == (False, 0)
    by_name.update({"wait": NOISE[2000], "cost": frame["cost"][2000]})
    by_name.update(frame[2001:])
    assert by_name.estimate == alone
    assert fed(by_column, frame.to_numpy(), sizes=[1, 5000]).estimate == list(alone.values())


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nan_ends_the_run_unless_it_had_stopped(bad):
    late, early = NOISE.copy(), NOISE.copy()
    late[5000] = early[500] = bad
    assert fed(js.Monitor(eps=0.1), late).estimate.converged
    for sizes in ([1], [10**9]):
        with pytest.warns(js.JaxstopWarning, match="NaN or an infinity"):
            monitor = fed(js.Monitor(eps=0.1), early, sizes=sizes)
        assert (monitor.done, monitor.estimate.status, monitor.estimate.cost) == (
            True,
            "not_finite",
            500,
        )
    with pytest.warns(js.JaxstopWarning, match="NaN or an infinity"):
        assert fed(js.Monitor(eps=0.1), [bad], sizes=[1]).done


def test_a_refused_update_changes_nothing():
    monitor = js.Monitor(eps=0.02)
    buffer = NOISE[:100].copy()
    monitor.update(buffer[:50])
    monitor.update(buffer[50:])
    buffer[:] = 0
    for arguments in (("text",), (np.ones((5, 2)),), ([1, 2], [1, 1]), ([1, 2], [1, -1]), ([1j],)):
        with pytest.raises((TypeError, ValueError), match=r"values|durations"):
            monitor.update(*arguments)
    assert summary(fed(monitor, NOISE[100:])) == summary(fed(js.Monitor(eps=0.02), NOISE))


def test_it_never_stops_before_a_rare_event_or_on_a_mean_of_zero():
    with pytest.warns(js.JaxstopWarning, match="zero variance"):
        assert (
            fed(js.Monitor(eps=0.5, max_time=50_000), np.zeros(60_000, bool)).estimate.status
            == "zero_variance"
        )
    assert not fed(js.Monitor(eps=0.1, relative=True), NOISE - NOISE[::-1]).done
    assert fed(js.Monitor(eps=0.1, relative=True), -1e-200 * NOISE).estimate.value == pytest.approx(
        -1e-200, rel=0.1, abs=0
    )


@pytest.mark.extended
def test_automatic_warm_up_replays_what_it_has_seen():
    x = NOISE + 30 * 0.99 ** np.arange(len(NOISE))
    found = fed(js.Monitor(js.ChowRobbins(), eps=0.02, warmup="auto"), x, sizes=[333]).estimate
    assert found.warmup in [estimators.mser(x[:n]) for n in (1000, 2000, 4000)]
    assert found.value == pytest.approx(x[int(found.warmup) :][: int(found.time)].mean())


@pytest.mark.extended
def test_history_grows_when_it_must(monkeypatch):
    monkeypatch.setattr(binding, "FIRST_CAPACITY", 2**15)
    found = fed(js.Monitor(eps=0.032, target=js.Quantile(0.9)), NOISE, sizes=[5000]).estimate
    assert found.converged
    assert found.time > 2**15
    assert found.value == np.quantile(
        NOISE[int(found.warmup) : int(found.cost)], 0.9, method="inverted_cdf"
    )


def exponentials(seed):
    rng = np.random.default_rng(seed)
    while True:
        yield rng.exponential(size=97)


def test_external_sections_get_their_own_repeatable_seeds():
    seeds = []
    model = js.External(lambda seed: seeds.append(seed) or exponentials(seed), truth=1)
    rule = js.FixedSample(500, sections=3)
    row = js.coverage(model, rule, eps=1, replications=4)[0]
    assert len(set(seeds)) == 13
    means = np.reshape(
        [np.random.default_rng(seed).exponential(size=500).mean() for seed in seeds[1:]], (4, 3)
    )
    np.testing.assert_allclose(row.estimates, means.mean(1))
    np.testing.assert_allclose(row.half_widths, stats.t.ppf(0.975, 2) * stats.sem(means, axis=1))
    assert js.run(model, rule, eps=1).value == row.estimates[0]


@pytest.mark.extended
def test_an_external_stream_that_ends_is_a_failure_that_keeps_its_estimate():
    with pytest.warns(js.JaxstopWarning, match="make_stream ended first"):
        found = js.run(
            js.External(lambda seed: [(NOISE[:300], DURATIONS[:300])]), eps=0.01, warmup=0
        )
    assert (found.status, found.value) == (
        "exhausted",
        pytest.approx(np.average(NOISE[:300], weights=DURATIONS[:300])),
    )


def test_a_two_stage_run_cut_short_does_not_claim_its_eps():
    monitor = js.Monitor(js.TwoStage(), eps=0.01)
    monitor.update(NOISE[:500])
    assert monitor.estimate.half_width == pytest.approx(
        stats.t.ppf(0.975, 99) * stats.sem(NOISE[:500])
    )


@pytest.mark.extended
def test_a_users_estimator_that_keeps_a_key_pickles():
    monitor = fed(js.Monitor(js.GlynnWhitt(Flickering()), eps=0.001), NOISE[:500])
    copy = pickle.loads(pickle.dumps(monitor))
    assert summary(fed(copy, NOISE[500:])) == summary(fed(monitor, NOISE[500:]))
