"""Targets, arrays, undefined outputs, events that have not come, and a cap on time."""

import itertools
import time

import numpy as np
import pandas as pd
import pytest

import jaxstop as js

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")


def cost(seed, scale=1.0):
    return scale * np.random.default_rng(seed).exponential()


def test_each_target_has_a_row():
    targets = [js.Mean(), js.Quantile(0.9), js.StandardDeviation(), js.ExpectedShortfall(0.9)]
    table = js.replicate(cost, eps=0.25, target=targets)
    assert table.converged and table["Quantile(0.9)"] == table["value: Quantile(0.9)"]
    for found, truth in zip(table, (1, np.log(10), 1, 1 + np.log(10)), strict=True):
        assert abs(found.value - truth) < 2 * found.half_width < 0.5
    assert table[1].value == np.quantile(table.data["value"], 0.9, method="inverted_cdf")
    assert len(js.plots.replications(table).figure.axes) == 4


@pytest.mark.parametrize("target", [js.Quantile(0.9), js.StandardDeviation()])
def test_a_difference_is_that_of_the_statistics(target):
    def mirrored(seed):
        return 2 * np.random.default_rng([seed, 1]).exponential()

    table = js.replicate({"a": cost, "b": mirrored}, eps=0.4, target=target)
    a, b, gap = table
    assert gap.value == pytest.approx(b.value - a.value) and table.converged
    assert gap.standard_error == pytest.approx(
        np.hypot(a.standard_error, b.standard_error), rel=0.1
    )
    paired = js.replicate({"a": cost, "b": lambda seed: cost(seed, 1.1)}, eps=0.4, target=target)
    assert paired[2].half_width < paired[0].half_width / 2


def test_an_array_has_a_row_for_each_element_unless_its_length_varies(tmp_path):
    def day(seed):
        rng = np.random.default_rng(seed)
        return {"load": rng.normal([1, 2, 3]), "waits": list(rng.random(rng.integers(2, 5)))}

    for eps in (0.3, {"load": 0.3}, 0.3):
        table = js.replicate(day, eps=eps, checkpoint=tmp_path / "runs")
        assert table.names == table["load"].names == ["load[0]", "load[1]", "load[2]"]
        assert [round(row.value) for row in table] == [1, 2, 3] and table.converged
        assert "Left out of the table: 'waits'" in str(table)
    with pytest.raises(ValueError, match=r"'waits', but .* whose length changes"):
        js.replicate(day, eps={"waits": 0.3})


def test_a_run_may_leave_an_output_undefined(tmp_path):
    def day(seed):
        x = cost(seed)
        return {"all": x, "late": x if x > 1 else None, "pair": [x, -x] if x > 1 else None}

    table = js.replicate(day, eps=0.3, checkpoint=tmp_path / "runs")
    x = table.data["all"]
    assert (table["late"].value, table["late"].time) == (pytest.approx(x[x > 1].mean()), sum(x > 1))
    assert table["pair[1]"].value == -table["late"].value and table.converged
    assert f"None in {sum(x <= 1)} of {len(x)} runs" in str(table)
    assert js.load(tmp_path / "runs")["late"].value == table["late"].value
    with pytest.raises(TypeError, match="returned None in each of 20 runs"):
        js.replicate(lambda seed: None, eps=1)


def test_a_difference_allows_for_runs_that_only_one_scenario_defines():
    def beyond(limit):
        return lambda seed: x if (x := cost(seed)) > limit else None

    a, b, gap = js.replicate({"a": beyond(0.5), "b": beyond(1)}, eps=0.15)
    assert (
        gap.value == pytest.approx(b.value - a.value) and abs(gap.value - 0.5) < 2 * gap.half_width
    )


def test_an_event_that_has_not_come_gets_an_upper_bound():
    (found,) = js.replicate(lambda seed: cost(seed) > 50, eps=0.01)
    assert found.converged and 368 <= found.time < 372 and "other value is below 0.01" in found.note
    assert found.half_width == pytest.approx(1 - 0.025 ** (1 / found.time))
    # A number may be the event's size, which is not bounded.
    with pytest.warns(js.JaxstopWarning) as caught:
        (found,) = js.replicate(lambda seed: 0.0, eps=0.01)
    assert "return True or False" in str(caught[-1].message)
    assert (found.status, found.time) == ("zero_variance", 1000) and found.half_width > 0.003


def test_max_seconds_is_a_status(monkeypatch):
    clock = itertools.count()

    def slow(seed):
        now = next(clock)
        monkeypatch.setattr(time, "monotonic", lambda: now)
        return cost(seed)

    monkeypatch.setattr(time, "monotonic", lambda: 0)
    with pytest.warns(js.JaxstopWarning, match="max_seconds"):
        (found,) = js.replicate(slow, eps=0.001, max_seconds=50)
    assert found.status == "max_seconds" and 45 <= found.time <= 52 and found.remaining > 1e6


def test_a_series_is_read_by_its_labels():
    def counts(seed):
        return {"n": pd.Series(np.random.default_rng(seed).choice([*"AB"], 60)).value_counts()}

    table = js.replicate(counts, eps=1)
    assert sorted(table.names) == ["n.A", "n.B"]
    assert all(abs(row.value - 30) < 4 * row.standard_error for row in table)
