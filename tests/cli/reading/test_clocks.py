"""Clock columns are not outputs, and even stamps are exactly even."""

import io

import numpy as np
import pytest

RNG = np.random.default_rng(0)
X, EVENTS = RNG.exponential(size=200), RNG.exponential(size=200).cumsum()
COUNT = np.arange(200)
QUEUE = 1.0 * np.abs(RNG.choice([-1, 1], 200).cumsum())


def table(columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    header = ",".join(columns) + "\n" if all(columns) else ""
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("name", "values", "advice"),
    [
        ("Time", EVENTS, "pass --time Time"),
        ("sim time (s)", EVENTS, "pass --time 'sim time (s)'"),
        ("t", EVENTS.round(), "pass --time t"),
        ("", EVENTS, "pass --time 1"),
        ("date", np.array(EVENTS * 99, "M8[s]"), "pass --time date"),
        ("time", np.tile(EVENTS[:50], 4), "with --by"),
        ("run", COUNT // 50, "pass --by run"),
        ("step", COUNT * 100, None),
        ("Zeit", COUNT * 0.1, None),
        ("", COUNT, None),
    ],
)
def test_a_clock_is_skipped_and_the_flag_is_named(read, name, values, advice):
    assert "--time" not in "".join(read(table({name: values, "x": X}))[0].notes)
    text = table({name: values, "x": QUEUE})
    for options in ({}, {"columns": ["2"]}):
        (series,) = read(text, **options)
        np.testing.assert_array_equal(series.values, QUEUE)
        notes = "\n".join(series.notes)
        assert advice in notes if advice else "pass" not in notes


def test_a_clock_is_read_when_asked_for_or_alone(read):
    (series,) = read(table({"time": EVENTS, "x": X}), columns=["time"])
    assert (series.values.tolist(), series.notes) == (EVENTS.tolist(), ())
    assert read(table({"time": EVENTS}))[0].column == "time"


def test_clocks_within_groups_and_beside_the_time(read):
    text = table({"g": COUNT % 2, "step": COUNT // 2, "t": EVENTS, "x": X})
    found = read(text, by=["g"], time="t")
    assert [series.column for series in found] == ["x", "x"]
    assert "pass" not in "".join(found[0].notes)


def test_a_clock_in_npy(read):
    np.save(file := io.BytesIO(), np.column_stack([EVENTS, QUEUE]))
    (series,) = read(file.getvalue())
    assert "pass --time 1" in series.notes[-1]


@pytest.mark.parametrize("name", ["waiting_time", "service time", "time", "steps", "hours", ""])
def test_outputs_are_not_clocks(read, name):
    rng = np.random.default_rng(1)
    for count in (8, 30, 500) * 10:
        walk = (rng.exponential(0.95, count) - rng.exponential(size=count)).cumsum()
        waits = walk - np.minimum.accumulate(np.minimum(walk, 0))
        found = read(table({name: waits, "x": rng.random(count)}), delimiter=",")
        assert (len(found), found[0].notes) == (2, ())


def test_a_sorted_output_is_still_read(read):
    assert len(read(table({"waiting_time": np.sort(X), "x": X}))) == 2


@pytest.mark.parametrize(
    ("stamps", "step"),
    [
        (COUNT * 5, 5),
        (COUNT * 0.1, 0.1),
        (np.full(200, 0.1).cumsum(), 0.1),
        (np.full(200, 0.1, "f4").cumsum(), 0.1),
        (1.7e9 + COUNT * 0.001, 0.001),
        ([f"{t / 3:.2f}" for t in COUNT], 1 / 3),
        ([f"{t / 7:g}" for t in COUNT], 1 / 7),
        ([f"{t * 1e-9 / 3:.4e}" for t in COUNT], 1e-9 / 3),
    ],
)
def test_even_stamps_keep_every_row_with_one_duration(read, stamps, step):
    (series,) = read(table({"t": stamps, "x": X}), time="t")
    assert (series.values.tolist(), series.notes) == (X.tolist(), ())
    assert series.durations.tolist() == [series.durations[0]] * 200
    assert series.durations[0] == pytest.approx(step, rel=1e-4)


@pytest.mark.parametrize(
    "gaps",
    [[10, 11] * 100, [0.2, 0.3] * 100, [0.5] * 100 + [0.51] * 100, [1] * 199 + [2], 1 + X / 1000],
)
def test_uneven_stamps_are_kept_as_they_are(read, gaps):
    (series,) = read(table({"t": np.cumsum(gaps).round(9), "x": X}), time="t")
    np.testing.assert_allclose(series.durations, gaps[1:], atol=1e-8)
