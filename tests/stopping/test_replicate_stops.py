"""Scenarios that stop apart, and a fixed number of replications."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxstop as js

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")


def day(mean, seed):
    rng = np.random.default_rng(seed)
    return {"service": mean + rng.normal(0, mean / 5), "wait": rng.uniform()}


MEANS = {"a": 0.3, "b": 0.78, "c": 1.5}
LEVELS = {name: functools.partial(day, mean) for name, mean in MEANS.items()}
OWN_ROWS = {f"{name}: service": 0.02 for name in LEVELS}
LIMIT = {"service": 0.8}


def runs_of(table, scenario, output="service"):
    return table.data[output][table.data["scenario"] == scenario]


def test_each_scenario_stops_where_it_would_alone():
    table = js.replicate(LEVELS, eps=OWN_ROWS, threshold=LIMIT)
    for name, model in LEVELS.items():
        alone = js.replicate(model, eps={"service": 0.02}, threshold=LIMIT)
        assert table[f"{name}: service"] == alone["service"]
        assert runs_of(table, name).tolist() == alone.data["service"].tolist()
    assert table["a: service"].time < table["c: service"].time < table["b: service"].time
    assert table.converged and table["b - a: service"].threshold is None
    assert table.names == js.replicate(LEVELS, replications=20).names


def test_a_difference_uses_the_seeds_that_both_ran():
    table = js.replicate(LEVELS, eps=OWN_ROWS, threshold=LIMIT)
    first, second = runs_of(table, "a"), runs_of(table, "b")
    assert table["b - a: service"].time == len(first) < len(second)
    assert table["b - a: service"].value == pytest.approx(np.mean(second[: len(first)] - first))


def test_a_threshold_on_an_output_still_applies_to_its_differences():
    table = js.replicate(LEVELS, eps={"service": 0.02}, threshold=LIMIT)
    assert (table["b - a: service"].side, table["c - a: service"].side) == ("below", "above")
    needed = max(table[f"{name} - a: service"].time for name in "bc")
    assert table["a: service"].time == needed < table["b: service"].time


def test_a_stopped_scenario_is_not_run_again(tmp_path):
    path = tmp_path / "runs.jsonl"
    table = js.replicate(LEVELS, eps=OWN_ROWS, threshold=LIMIT, checkpoint=path)
    # Each scenario's first seed is also kept a second time.
    assert path.read_text().count('"run"') == len(table.data["seed"]) + len(LEVELS)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with ThreadPoolExecutor(2) as executor:
        again = js.replicate(
            LEVELS, eps=OWN_ROWS, threshold=LIMIT, checkpoint=path, executor=executor
        )
    assert str(again) == str(table)


def test_with_eps_by_output_alone_all_scenarios_have_the_same_runs():
    table = js.replicate(LEVELS, eps={"service": 0.05})
    assert len({row.time for row in table}) == 1


def test_rows_of_a_lone_number_and_of_a_difference_can_be_named():
    lone = {
        name: lambda seed, model=model: model(seed)["service"] for name, model in LEVELS.items()
    }
    table = js.replicate(lone, eps={"c - a": 0.05, "b": 0.1})
    assert table["c - a"].half_width < 0.05 and table["b"].half_width < 0.1
    assert table["b"].time < table["c"].time == table["a"].time


def test_an_output_that_has_a_scenarios_name_is_still_the_output():
    table = js.replicate({"wait": LEVELS["a"], "b": LEVELS["b"]}, eps={"wait": 0.1})
    assert table["b: wait"].remaining == 0


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a", "such as 'a: service'"),
        ("a: servce", "no 'servce'"),
        ("a: wait: 3", "is not a row"),
        ("d: wait", "scenarios are"),
    ],
)
def test_a_name_that_is_no_row_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        js.replicate(LEVELS, eps={name: 0.1})


@settings(max_examples=10)
@given(st.integers(2, 60))
@pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
def test_a_fixed_number_gives_the_summary_of_those_runs(count):
    table = js.replicate(LEVELS["b"], replications=count)
    values = table.data["service"]
    found, expected = table["service"], js.analyze(values, independent=True)
    assert len(values) == count and found.remaining is None
    assert found.interval == pytest.approx(expected.interval)
    assert found.status == expected.status
    assert found.half_width >= stats.t.ppf(0.975, count - 1) * stats.sem(values) * (1 - 1e-9)


def test_a_pilot_forecasts_and_a_later_call_goes_on_from_it(tmp_path):
    path, eps = tmp_path / "runs.jsonl", {"service": 0.015}
    pilot = js.replicate(LEVELS["b"], replications=60, eps=eps, checkpoint=path)
    assert (pilot["service"].status, pilot.converged) == ("running", False)
    lines = path.read_text()
    table = js.replicate(LEVELS["b"], eps=eps, checkpoint=path)
    assert path.read_text().startswith(lines)
    assert str(table) == str(js.replicate(LEVELS["b"], eps=eps))
    # A variance from 60 runs has a standard error of 18%.
    assert 0.5 < (60 + pilot["service"].remaining) / table["service"].time < 2


def test_a_fixed_number_is_made_even_if_eps_is_met_sooner():
    table = js.replicate(LEVELS, replications=50, eps=1, threshold=LIMIT)
    assert {row.time for row in table} == {50} and table.converged


def test_a_threshold_needs_no_eps_with_a_fixed_number():
    table = js.replicate(LEVELS, replications=30, threshold=LIMIT)
    plain = js.replicate(LEVELS, replications=30)
    assert table["a: service"].side == "below"
    assert table["a: service"].interval == plain["a: service"].interval


def test_a_fixed_number_that_max_seconds_cuts_short_says_so():
    def slow(seed):
        time.sleep(0.002)
        return np.random.default_rng(seed).normal()

    with pytest.warns(js.JaxstopWarning, match="Only 2 of the 30 replications"):
        js.replicate(slow, replications=30, max_seconds=0.001)


@pytest.mark.parametrize("arguments", [{}, {"replications": 1}, {"replications": 2.5}])
def test_it_needs_eps_or_a_whole_number_of_replications(arguments):
    with pytest.raises((TypeError, ValueError), match="replications"):
        js.replicate(LEVELS["a"], **arguments)
