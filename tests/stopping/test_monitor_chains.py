import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from bench.coverage import recorded

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=(20_000, 4, 2))
DRAWS = NOISE * [1, 10] + [3, -5]


def fed(chunks, **settings):
    monitor = js.Monitor(**{"eps": 0.02, "relative": "sd", "chains": 4} | settings)
    for chunk in chunks:
        if not monitor.done:
            monitor.update(chunk)
    return monitor


@pytest.mark.extended
@given(st.integers(5, 3000))
def test_the_stop_does_not_depend_on_the_chunks(size):
    x = DRAWS[:6000, :, 0]
    assert fed(np.split(x, range(size, 6000, size))).estimate == fed([x]).estimate


@pytest.mark.extended
def test_every_layout_gives_the_same_estimates():
    expected = [fed([DRAWS[..., i]]).estimate for i in range(2)]
    assert all(estimate.converged for estimate in expected)
    assert fed(DRAWS[..., 0]).estimate == expected[0]
    assert fed(DRAWS).estimate == fed([DRAWS]).estimate == expected
    assert fed(DRAWS, eps=[0.02, 0.02]).estimate == expected
    named = fed([{"a": DRAWS[..., 0], "b": DRAWS[..., 1]}], eps={"a": 0.02, "b": 0.02})
    assert list(named.estimate.values()) == expected
    assert fed([DRAWS], rule=js.Auto(chains=4), chains=None).estimate == expected


@pytest.mark.extended
def test_it_reports_what_analyze_does_and_meets_its_share_of_the_spread():
    found = fed([DRAWS[..., 1]]).estimate
    seen = DRAWS[: int(found.cost / 4), :, 1]
    again = js.analyze(seen, chain_axis=1)
    assert (found.value, found.half_width) == pytest.approx((again.value, again.half_width))
    assert 0.015 < found.half_width / seen.std() < 0.02
    early = fed([seen[:1100]]).estimate
    need = 1100 * ((early.half_width / (0.02 * seen[:1100].std())) ** 2 - 1)
    assert early.remaining == pytest.approx(need)


def test_a_pickle_goes_on_where_it_was():
    monitor = pickle.loads(pickle.dumps(fed([DRAWS[:1100], DRAWS[1100:1107]])))
    monitor.update(DRAWS[1107:])
    assert monitor.estimate == fed([DRAWS]).estimate


def test_a_stored_monitor_of_chains_goes_on():
    monitor = pickle.loads(
        (Path(__file__).parents[1] / "fixtures" / "chains-2.pickle").read_bytes()
    )
    monitor.update(NOISE[1100:])
    # Its next check was already set, so it need not stop just where a new monitor would.
    for output, (old, new) in enumerate(zip(monitor.estimate, fed([NOISE]).estimate, strict=True)):
        whole = js.analyze(NOISE[: int(old.time), :, output])
        assert old.converged and old.time == pytest.approx(new.time, rel=0.05)
        assert (old.value, old.half_width) == pytest.approx((whole.value, whole.half_width), 1e-4)


def test_copies_need_as_long_as_one_chain():
    x = NOISE[:, 0, 0]
    one = js.analyze(x[: int((found := fed([np.tile(x[:, None], 4)]).estimate).cost / 4)])
    assert found.converged
    assert found.half_width == pytest.approx(one.half_width, rel=0.02)


@pytest.mark.parametrize("fault", [(1, [0, 0, 0, 0.5]), ([1, 1, 1, 1.5], 0)], ids=["level", "sd"])
def test_chains_that_differ_are_never_done(fault):
    with pytest.warns(js.JaxstopWarning, match="chains that disagree"):
        monitor = fed([NOISE[..., 0] * fault[0] + fault[1]], eps=0.9)
    assert not monitor.done
    assert "the chains disagree" in str(monitor.estimate)


@pytest.mark.extended
def test_another_rule_sees_the_mean_of_the_chains():
    rule, x = js.GlynnWhitt(min_time=100), NOISE[..., 0]
    expected = fed([x.mean(1)], rule=rule, relative=False, chains=None).estimate
    assert fed([x], rule=rule, relative=False).estimate == expected
    with pytest.raises(ValueError, match="sees only the mean"):
        fed([], rule=rule)


@pytest.mark.parametrize("shape", [(), (3,), (5, 3), (5, 3, 2), (5, 4, 2), (2, 5, 4, 1)])
def test_a_wrong_shape_is_named_and_changes_nothing(shape):
    monitor = fed([NOISE[:9, :, 0]])
    with pytest.raises(ValueError, match=r"With chains=4 give \(4,\)"):
        monitor.update(np.zeros(shape))
    assert monitor.estimate.time == 9


def test_a_square_first_chunk_says_how_it_was_read():
    with pytest.warns(js.JaxstopWarning, match=r"read as \(steps, chains\)"):
        fed([NOISE[:4, :, 0]])


def test_walkers_fed_as_one_path_get_a_warning():
    steps = recorded.stretch_moves(np.random.default_rng(0), 1, 5)
    with pytest.warns(js.JaxstopWarning, match=r"Monitor\(chains=32\)"):
        fed((step[0] for step in itertools.islice(steps, 32)), chains=None, relative=False)


@pytest.mark.parametrize("size", [2, 24, 100])
def test_one_path_in_even_chunks_gets_none(size):
    noise, day = NOISE.ravel()[:24_000], np.resize(np.sin(np.arange(24) / 4), 24_000)
    for x in (noise, noise.cumsum(), noise + 5 * day, noise > 2.5):
        assert not fed(x.reshape(-1, size)[:520], eps=1e-6, chains=None, relative=False).done


@pytest.mark.extended
def test_walkers_that_share_a_part_are_covered():
    coverage, _ = recorded.monitored("Noise, and a shared AR(0.9) a tenth its size", 400)
    assert coverage > 0.95 - 4 * 0.011
