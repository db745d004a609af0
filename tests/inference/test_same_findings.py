"""Every entry point finds the same in the same values, however long they are and however cut up."""

import contextlib
import io
import pickle
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import signal

import jaxstop as js
from jaxstop.cli import main
from jaxstop.inference import judge
from jaxstop.inference.run_summary import RunSummary
from jaxstop.inputs.observations import Observations
from jaxstop.stopping.replication.seeds import Seeds

pytestmark = pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
MOST, NEVER_MET = 300_000, 1e-12


def _between(x, begin, end):
    places = np.arange(len(x)) / len(x)
    return (begin <= places) & (places < end)


# From standard normal values; with the note of a run of the greatest length.
KINDS = {
    "sound": (lambda rng, x: signal.lfilter([1], [1, -0.7], x), None),
    "counts": (lambda rng, x: rng.poisson(0.3, len(x)), None),
    "season": (lambda rng, x: x + np.resize(rng.normal(size=2500), len(x)), None),
    "early freeze": (lambda rng, x: np.where(_between(x, 0.03, 0.2), 0.01, x), "has stopped"),
    "late freeze": (lambda rng, x: np.where(_between(x, 0.8, 0.85), 0.01, x), "has stopped"),
    "collapse": (lambda rng, x: np.where(_between(x, 0, 0.002), x, 1e-6 * x), "almost stopped"),
    "late tail": (lambda rng, x: np.where(_between(x, 0.6, 1), x / x[::-1], x), "too heavy"),
    "rare tail": (lambda rng, x: (x > 2) * rng.pareto(1.1, len(x)), "too heavy"),
    "late repeat": (
        lambda rng, x: np.where(_between(x, 0.8, 1), np.roll(x, len(x) // 2), x),
        "repeat",
    ),
    "mirror": (lambda rng, x: np.resize(x[: len(x) // 2], len(x)) + 0.5 * x[::-1], "apart are"),
    "jump": (lambda rng, x: x + 20 * _between(x, 0, 0.12), "jumps"),
}


def _read(table, place):
    return place + 1, jnp.asarray(table)[place]


def findings_of(call):
    """Return all that the judge found when it was last asked, and the call's result."""
    found, original = [], judge._findings

    def recording(*arguments):
        found.append(original(*arguments))
        return found[-1]

    with mock.patch.object(judge, "_findings", recording):
        result = call()
    return [(finding.status, finding.note) for finding in found[-1]], result


def _command(x, *flags):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        np.save(path := Path(folder) / "x.npy", x)
        assert main(["analyze", str(path), *flags]) == 0


def _monitored(pieces, rule):
    monitor = js.Monitor(rule, eps=NEVER_MET)
    for number, piece in enumerate(pieces):
        monitor.update(piece)
        monitor = pickle.loads(pickle.dumps(monitor)) if number % 2 else monitor
    return monitor.estimate


def doors(x, cuts, independent):
    rule, pieces = js.Auto(independent=independent), np.split(x, sorted(c % len(x) for c in cuts))
    # One length of table, so that one program serves every run.
    table = np.append(x, np.zeros(MOST - len(x)))
    model = js.Markov(lambda key: 0, lambda key, place: _read(table, place))
    return {
        "analyze": lambda: js.analyze(x, independent=independent),
        "summary": lambda: js.summary({"x": x}, independent=independent),
        "command": lambda: _command(x, *["--independent"] * independent),
        "Monitor": lambda: _monitored(pieces, rule),
        "External": lambda: js.run(js.External(lambda _: pieces), rule, eps=NEVER_MET),
        "run": lambda: js.run(model, rule, eps=NEVER_MET, max_time=len(x)),
    }


def values(kind, seed, count):
    rng = np.random.default_rng(seed)
    return 1.0 * KINDS[kind][0](rng, rng.normal(size=count))


@pytest.mark.extended
@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=() if "freeze" in x else pytest.mark.extended) for x in KINDS]
)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 2**32),
    count=st.integers(5000, MOST) | st.integers(60_000, 140_000),
    cuts=st.lists(st.integers(0, MOST), max_size=12),
)
@example(seed=0, count=MOST, cuts=[1, 65_536, 65_537, 200_000])
def test_every_entry_point_has_the_same_findings(kind, seed, count, cuts):
    calls = doors(values(kind, seed, count), cuts, independent=False)
    found = {name: findings_of(call)[0] for name, call in calls.items()}
    assert found == dict.fromkeys(found, found["analyze"])
    if (seed, count) == (0, MOST):
        note = KINDS[kind][1]
        assert note in found["run"][0][1] if note else found["run"] == []


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["counts", "late repeat"])
def test_so_do_independent_values_and_replicate(kind):
    x, seeds = values(kind, 1, 70_000), Seeds(0)
    calls, by_seed = doors(x, [9, 40_000], independent=True), {seeds[i]: y for i, y in enumerate(x)}
    calls["replicate"] = lambda: js.replicate(by_seed.get, eps=NEVER_MET, max_replications=len(x))
    found = {name: findings_of(call)[0] for name, call in calls.items()}
    assert found == dict.fromkeys(found, found["analyze"]) and bool(found["run"]) != (
        kind == "counts"
    )


@pytest.mark.extended
def test_so_do_chains_with_durations():
    rng = np.random.default_rng(0)
    x, spans = rng.normal(size=(2, 50_000)), rng.integers(1, 9, 50_000) / 4
    x[1, 30_000:34_000] = 0.02
    monitor = js.Monitor(eps=NEVER_MET, chains=2)
    expected, _ = findings_of(lambda: js.analyze(x, spans))
    assert findings_of(lambda: (monitor.update(x.T, spans), monitor.estimate))[0] == expected
    assert expected == [("too_short", "the output has stopped moving")]

    def step(key, place):
        return place + 1, jnp.asarray(x[1])[place], jnp.asarray(spans)[place]

    model = js.Markov(lambda key: 0, step)
    found, _ = findings_of(lambda: js.run(model, eps=NEVER_MET, max_time=spans.sum()))
    assert found == expected


@pytest.mark.extended
def test_a_pattern_that_has_come_often_enough_clears_in_run_as_in_a_monitor():
    x = values("season", 2, MOST)
    monitor, table = js.Monitor(eps=0.006), x - x.mean()
    monitor.update(table)
    found = js.run(
        js.Markov(lambda key: 0, lambda key, i: _read(table, i)), eps=0.006, max_time=MOST
    )
    assert (found.status, found.time) == ("converged", monitor.estimate.time)


def test_a_warning_gives_every_finding():
    x = values("late tail", 0, 20_000)
    x[2000:6000] = 0.01
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert js.analyze(x).status == "heavy_tails"
    assert "too heavy" in (text := str(caught[0].message)) and "has held one value" in text


@given(
    st.integers(0, 2**32), st.lists(st.integers(0, 5000), max_size=8), st.sampled_from([3, 10**9])
)
def test_a_summary_is_bounded_and_exact_whatever_the_pieces(seed, cuts, levels):
    x = 1.0 * np.random.default_rng(seed).integers(levels, size=(5000, 1))
    whole, cut = RunSummary.of(Observations(x), 256), RunSummary.empty(0, 256, timed=False)
    for piece in np.split(x, sorted(cuts)):
        cut = cut.extended(Observations(piece))
    np.testing.assert_equal(cut.state(), whole.state())
    places, tallies = np.arange(len(x)), cut.tallies
    assert (
        cut.after(1000).values.tolist() == x[(places // 31 % 32 == 0) & (places >= 1000)].tolist()
    )
    assert cut.means(0, 4096, 4, 0) == pytest.approx(x[:4096].reshape(4, -1).mean(1))
    assert sorted(tallies.extremes.values) == np.delete(np.sort(x, None), np.s_[32:-32]).tolist()
    lengths = np.diff(np.flatnonzero(np.diff(x[:, 0])), prepend=-1)
    assert tallies.holds.longest["length"].tolist() == sorted(lengths)[::-1][:16]
