"""Ordinary output raises no alarm, and what may be a fault still does."""

import functools
import json
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxstop as js
from bench.coverage.alarms import autoregressions, days
from jaxstop.cli import main

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=(4, 1000, 9))


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="ignore"):
        yield


@pytest.mark.extended
@pytest.mark.usefixtures("quietly")
def test_many_short_sound_runs_are_trusted_and_cover():
    rng, target = np.random.default_rng(0), js.Quantile(0.9)
    found = [js.analyze(days(rng), target=target, chain_axis=0) for _ in range(15)]
    # Erlang's formula gives a chance of 0.5299 of waiting, and the wait is then exponential.
    truth = np.log(0.5299 / 0.1) / 1.5
    assert min(x.rhat for x in found) > 1.05 and sum(x.converged for x in found) >= 11
    assert sum(abs(x.value - truth) <= x.half_width for x in found) >= 12


@pytest.mark.usefixtures("quietly")
def test_many_short_chains_with_levels_of_their_own_are_not():
    rng = np.random.default_rng(0)
    x = autoregressions(rng, 0.8, 100, 300) + 0.5 * rng.normal(size=(100, 1))
    assert js.analyze(x, chain_axis=0).status == "chains_disagree"


def day(seed, **more):
    return {"wait": np.random.default_rng(seed).normal(10, 1)} | more


def test_a_setting_holds_up_no_run_and_is_named_in_a_note(tmp_path):
    table = js.replicate(functools.partial(day, staff=3, hours=[0, 8]), eps=0.05, relative=True)
    alone = js.replicate(day, eps=0.05, relative=True)
    assert table.converged and table["wait"] == alone[0]
    assert {(row.status, row.half_width) for row in table[1:]} == {("zero_variance", 0)}
    assert "'staff', 'hours[0]' and 'hours[1]' is the same in every run" in str(table)
    assert "rare event" in str(table)
    table.save(tmp_path / "table")
    assert js.load(tmp_path / "table").converged and str(js.load(tmp_path / "table")) == str(table)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("model", "eps"),
    [
        (lambda seed: {"a": 3, "b": 4}, 0.1),
        (functools.partial(day, staff=3), {"wait": 0.1, "staff": 0.1}),
        (functools.partial(day, lost=0), 0.1),
        (functools.partial(day, served=1.0), 0.1),
        (functools.partial(day, hours=[0, 0]), {"wait": 0.1, "hours": 0.1}),
    ],
    ids=["all", "named", "zero", "one", "named array"],
)
@pytest.mark.parametrize("relative", [False, True])
def test_a_constant_that_may_be_a_fault_is_warned_of_and_given_up(model, eps, relative):
    with pytest.warns(js.JaxstopWarning, match="same value"):
        table = js.replicate(model, eps=eps, relative=relative)
    assert (table.converged, table[-1].status, table[-1].time) == (False, "zero_variance", 1000)


def test_a_conserved_total_and_a_diagonal_are_no_fault():
    x = NOISE[0, :, 0]
    frame = pd.DataFrame({"ill": 40 + x, "well": 60 - x, "staff": 3})
    assert js.summary(frame.assign(total=frame.ill + frame.well)).converged
    correlations = np.where(np.eye(3), 1, NOISE.reshape(4, 1000, 3, 3))
    table = js.summary({"corr": correlations}, eps={"corr": 1})
    assert table.converged and table["corr[1, 1]"].status == "zero_variance"


@pytest.mark.parametrize(
    ("draws", "eps"),
    [
        ({"a": np.full(500, 3.0), "b": np.full(500, 4.0)}, None),
        ({"mu": NOISE[..., 0], "tau": np.ones((4, 1000))}, None),
        ({"mu": NOISE[0, :, 0], "tau": np.full(1000, NOISE[0, 0, 1])}, None),
        ({"mu": NOISE[..., 0], "theta": np.ones((4, 1000, 2))}, None),
        (np.dstack([NOISE[..., 0], np.ones((4, 1000))]), None),
        ({"theta": np.dstack([NOISE[..., 0], np.tile(np.c_[0:4], 1000)])}, None),
        ({"wait": NOISE[0, :, 0], "staff": np.full(1000, 3)}, {"staff": 1}),
    ],
    ids=["all", "scalar", "one chain", "block", "bare array", "by chain", "named"],
)
def test_a_recorded_constant_that_may_be_a_fault_is_warned_of(draws, eps):
    with pytest.warns(js.JaxstopWarning):
        assert not js.summary(draws, eps=eps).converged


def test_an_output_with_no_eps_counts_only_if_it_has_a_fault():
    def rare(seed):
        return day(seed, long=50.0 * (seed % 15 == 0))

    table = js.replicate(rare, eps={"wait": 0.4})
    assert table.converged and table["long"].status == "too_short"
    assert "'long' has too few runs" in str(table)
    with pytest.warns(js.JaxstopWarning, match="not finite"):
        assert not js.replicate(functools.partial(day, x=np.nan), eps={"wait": 0.4}).converged


def test_cmdstans_own_columns_raise_no_alarm(real_output, capsys):
    files = [str(path) for path in sorted(real_output.glob("cmdstan/bern?.csv"))]
    assert main(["analyze", *files, "--format", "json"]) == 0
    printed = capsys.readouterr()
    assert "warning" not in printed.err and len(json.loads(printed.out)) == 8
    frames = [pd.read_csv(file, comment="#").assign(chain=i) for i, file in enumerate(files)]
    assert js.summary(frame := pd.concat(frames, ignore_index=True)).converged
    with pytest.warns(js.JaxstopWarning, match="'theta' is constant"):
        assert not js.summary(frame.assign(theta=0.5)).converged


def profile(seed):
    rng = np.random.default_rng(seed)
    return {"wait": [rng.exponential(3), rng.exponential(0.1) * (rng.random() < 0.003)]}


def test_a_quiet_hour_does_not_hold_up_a_profile():
    table = js.replicate(profile, eps=0.25)
    busy = js.replicate(lambda seed: profile(seed)["wait"][0], eps=0.25)
    values = np.c_[table.data["wait[0]"], table.data["wait[1]"]]
    assert table.converged and table[0].time == busy[0].time and values[:, 1].any()
    assert table[1].half_width == pytest.approx(3 * np.ptp(values[:, 0]) / len(values), rel=0.1)
    assert "allows for three much larger ones" in str(table)
    recorded = js.summary({"wait": values[None]}, eps=0.25, independent=True)
    assert recorded.converged and recorded[1].note == table[1].note


def test_independent_rows_are_not_sorted_by_an_output():
    needed = np.random.default_rng(0).permutation(np.arange(20, 220))
    frame = pd.DataFrame({"iteration": needed, "seconds": needed / 100 + NOISE[0, :200, 0] / 9})
    table = js.summary(frame, independent=True)
    assert table.converged and table.names == ["iteration", "seconds"]


@pytest.mark.extended
@pytest.mark.usefixtures("quietly")
def test_independent_normal_draws_are_seldom_doubted_or_much_too_wide():
    table = js.summary(np.random.default_rng(11).normal(size=(4, 1000, 8000)))
    widths = np.array([row.half_width for row in table]) / (1.96 / np.sqrt(4000))
    assert sum(not row.converged for row in table) <= 8
    assert np.sum(widths > 2) <= 24


def test_a_table_says_why_an_interval_is_wide():
    x = NOISE[0, :, :5].ravel().copy()
    x[500::900] = 80
    assert "'x': the half-width was widened to 4.1 standard errors to allow for skewness" in str(
        js.summary({"x": x})
    )


@pytest.mark.extended
@pytest.mark.parametrize("shape", [(500, 5), (200, 20)])
def test_many_runs_of_a_few_values_do_not_drift_together(shape, quietly):
    draws = np.random.default_rng(0).normal(size=(40, *shape))
    assert sum(js.analyze(runs, chain_axis=0).converged for runs in draws) >= 39
