"""Pickled monitors of every format go on where they were."""

import contextlib
import copy
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxstop as js
from jaxstop.components import binding
from jaxstop.inference.run_summary import ROOM
from jaxstop.stopping import monitor as module
from tests.stored.cases import MONITORS, WAITS, feed

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Format 1 took their time for their number of observations.
CORRECTED = ("chow and robbins, timed", "two stages, timed")
QUICK = ("auto", "auto, quantile", "in its pilot", "guaranteed", "two stages, timed")
NAMES = [pytest.param(n, marks=() if n in QUICK else pytest.mark.extended) for n in MONITORS]


def stored(version, name):
    with zipfile.ZipFile(FIXTURES / f"monitors-{version}.zip") as archive:
        return archive.read(f"{name}.pickle"), json.loads(archive.read("expected.json"))[name]


def listed(found):
    return found if isinstance(found, list) else [found]


@pytest.mark.extended
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", NAMES)
def test_a_stored_monitor_ends_as_one_that_never_stopped(name, version):
    (data, seen, settings), (pickled, then) = MONITORS[name], stored(version, name)
    corrected = version == 1 and name in CORRECTED
    with (
        pytest.warns(js.JaxstopWarning, match="mistook") if corrected else contextlib.nullcontext()
    ):
        old = pickle.loads(pickled)
    now = feed(js.Monitor(**settings), data, 0, seen)
    again = pickle.loads(pickle.dumps(now))
    assert old.done == again.done == now.done
    ends = [listed(feed(monitor, data, seen).estimate) for monitor in (old, again, now)]
    for old, again, now, expected in zip(*ends, listed(then), strict=True):
        assert repr(again) == repr(now)
        assert old.status == now.status
        if corrected:
            # The durations' spread is unknown, so the old monitor allows for a wide one.
            assert 0.5 < old.time / now.time < 1.5
            continue
        if old.cost < seen:
            # A finished output keeps the result that it had, whatever has been corrected since.
            assert (old.time, old.half_width) == (expected["time"], expected["half_width"])
            np.testing.assert_allclose(old.value, expected["value"], rtol=1e-9)
            continue
        if name == "after its pilot":
            # Auto goes on from the check that an earlier look chose, so its checks differ.
            assert old.time == pytest.approx(now.time, rel=0.05)
            rule = js.Auto(min_time=old.time)
            now = feed(js.Monitor(rule, **settings), data, 0).estimate
        assert (old.time, old.warmup) == (now.time, now.warmup)
        assert old.half_width == pytest.approx(now.half_width, rel=1e-9)
        np.testing.assert_allclose(old.value, now.value, rtol=1e-9)
        if "rule" in settings:
            assert old.time == expected["time"]
            np.testing.assert_allclose(old.value, expected["value"], rtol=1e-9)


def test_a_newer_pickle_is_refused_before_its_state_is_unpacked(monkeypatch):
    monitor = js.Monitor(eps=1)
    monitor.future = js.BatchMeans()
    with monkeypatch.context() as patch:
        patch.setattr(module, "PICKLE_VERSION", 99)
        pickled = pickle.dumps(monitor).replace(b"BatchMeans", b"NotYetMade")
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pickle.loads(pickled)


@pytest.mark.extended
def test_a_pickle_is_as_small_as_what_it_must_hold():
    monitor = js.Monitor(eps=0.001, target=js.Quantile(0.9))
    monitor.update(WAITS[:3000])
    assert len(pickle.dumps(monitor)) < 8 * 3000 + 5000
    finished = feed(js.Monitor(eps=0.1), "waits", 0)
    assert len(pickle.dumps(finished)) < 8 * finished.estimate.time + 5000
    assert copy.deepcopy(finished).estimate == finished.estimate


@pytest.mark.extended
def test_overlapping_batches_grow_without_the_path(monkeypatch):
    def monitor():
        return js.Monitor(js.GlynnWhitt(js.OverlappingBatchMeans(), min_time=200), eps=0.005)

    values = np.random.default_rng(0).exponential(size=(20, 10_000))
    roomy = monitor()
    roomy.update(values.ravel())
    monkeypatch.setattr(binding, "FIRST_CAPACITY", 2**17)
    growing = monitor()
    for chunk in values:
        growing.update(chunk)
        if not growing.done:
            size = len(pickled := pickle.dumps(growing))
            growing = pickle.loads(pickled)
    assert growing._outputs[0].run.design.context.tier == 1
    assert growing.estimate == roomy.estimate
    # Besides the batches, it holds the run's summary for the checks.
    assert size < 8 * (roomy.estimate.time / 5 + 2 * ROOM)
