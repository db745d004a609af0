"""A column or an axis that orders, groups or weighs the rows is used, or else asked about."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxstop as js
from jaxstop.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxstop.JaxstopWarning")
NOISE = np.random.default_rng(0).normal(size=200_000)
AR = signal.lfilter([1], [1, -0.9], NOISE)


@pytest.fixture
def command(tmp_path, capsys):
    def rows(table, *flags):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "table.csv").write_text(text)
        code = main(["analyze", str(tmp_path / "table.csv"), *flags, "--format", "json"])
        printed = capsys.readouterr()
        rows.said = printed.err
        return json.loads(printed.out) if code == 0 else None

    return rows


@pytest.fixture(params=["summary", "command"])
def either(request, command):
    """The rows that a frame gives, by one route or the other."""

    def rows(frame, **arguments):
        if request.param == "summary":
            return json.loads(js.summary(frame, **arguments).to_json())
        return command(frame, *(x for name, key in arguments.items() for x in (f"--{name}", key)))

    return rows


def metropolis_on_exponential(n=40_000):
    rng, states, x = np.random.default_rng(1), [], 1.0
    for step, level in zip(rng.normal(0, 2, n), rng.exponential(size=n), strict=True):
        x = x + step if 0 < x + step < x + level else x
        states.append(x)
    starts = np.flatnonzero(np.diff(states, prepend=0))
    frame = pd.DataFrame({"weight": np.diff(starts, append=n), "x": np.array(states)[starts]})
    return frame, js.analyze(states)


def test_multiplicities_are_asked_about_and_give_the_whole_chains_answer(either):
    frame, whole = metropolis_on_exponential()
    assert either(frame)[1]["status"] == "ambiguous"
    (found,) = either(frame, weights="weight")
    assert (found["estimate"], found["status"]) == (pytest.approx(whole.value), "converged")
    assert found["standard_error"] == pytest.approx(whole.standard_error, rel=0.2)
    assert found["effective_sample_size"] == pytest.approx(whole.effective_sample_size, rel=0.4)


def test_a_weight_that_is_an_output_can_be_said_to_be(command):
    frame = pd.DataFrame({"weight": 70 + NOISE[:500], "height": 170 + NOISE[500:1000]})
    assert js.summary(frame, weights=False).converged
    for flags in (["--ignore", "weight"], ["--column", "weight", "--column", "height"]):
        assert {row["status"] for row in command(frame, *flags)} == {"converged"}


def test_names_in_a_comment_are_shown(command):
    frame, _ = metropolis_on_exponential(2000)
    rows = command("# weight x\n" + frame.to_csv(sep=" ", header=False, index=False))
    assert [row["column"] for row in rows] == ["weight", "x"] and "--weights weight" in command.said


@pytest.mark.parametrize("name", [".iteration", "time", "id"])
def test_shuffled_rows_are_put_in_order(either, name):
    frame = pd.DataFrame({name: np.arange(1, 8001), "x": AR[:8000]})
    assert either(frame.sample(frac=1, random_state=0)) == either(frame)


def test_an_index_that_a_sort_has_scrambled_does_not_undo_it():
    frame = pd.DataFrame({"x": AR[:8000]})
    assert js.summary(frame.sample(frac=1, random_state=0))[0] == js.summary(frame)[0]
    scrambled = frame.set_index(np.random.default_rng(0).permutation(8000))
    assert js.summary(scrambled)[0] == js.summary(frame)[0]


def long_form(order):
    frame = pd.DataFrame(NOISE[:6000].reshape(-1, 3) + np.array([0, 10, 20]), columns=[*"abc"])
    frame = frame.assign(chain=np.arange(2000) // 1000, draw=np.arange(2000) % 1000)
    melted = frame.melt(["chain", "draw"])
    if order == "shuffled":
        return melted.sample(frac=1, random_state=0)
    return melted.sort_values(["chain", "draw"], kind="stable") if order == "turns" else melted


@pytest.mark.parametrize("order", ["blocks", "turns", "shuffled"])
def test_long_form_is_asked_about_and_then_split(either, order):
    assert (
        either(long_form(order))[-1]["note"]
        == "the column 'variable' may split the rows into groups"
    )
    rows = sorted(either(long_form(order), by="variable"), key=lambda row: row["group"])
    assert [(round(row["estimate"]), row["chains"], row["status"]) for row in rows] == [
        (mean, 2, "converged") for mean in (0, 10, 20)
    ]


def test_a_level_of_an_index_is_a_column_too():
    frame = long_form("turns").rename(columns={"variable": "school"})
    frame = frame.set_index(["chain", "draw", "school"])
    with pytest.warns(js.JaxstopWarning, match="pass by='school'"):
        assert js.summary(frame)[0].status == "ambiguous"
    assert round(js.summary(frame, by="school")["c"].value) == 20


def test_a_column_named_chain_names_the_chains(either):
    frame = pd.DataFrame({"chain": np.arange(4000) // 1000, "draw": np.arange(4000) % 1000})
    (row,) = either(frame.assign(x=NOISE[:4000] + 3 * (frame.chain == 2)))
    assert (row["chains"], row["status"]) == (4, "chains_disagree")


def test_settings_beside_replications_are_asked_about(either):
    frame = pd.DataFrame({"rep": np.tile(np.arange(30), 3), "nurses": np.repeat([3, 4, 5], 30)})
    frame["wait"] = 24 / frame.nurses + NOISE[:90]
    assert either(frame)[-1]["note"] == "the column 'nurses' may split the rows into groups"
    assert [round(row["estimate"]) for row in either(frame, by="nurses")] == [8, 6, 5]


def test_walkers_that_take_turns_are_asked_about(either):
    frame = pd.DataFrame(
        {"w": np.tile(np.arange(64), 200), "x": AR[:12_800].reshape(64, -1).T.ravel()}
    )
    assert either(frame)[-1]["note"] == "the column 'w' may split the rows into groups"


@given(st.integers(0, 10_000))
def test_columns_that_neither_order_nor_group_change_nothing(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(["urgent", "routine"], 2400)
    frame = pd.DataFrame({"customer": np.arange(2400), "hour": np.arange(2400) % 24, "kind": kind})
    frame = frame.assign(servers=3, wait=rng.exponential(1 + (kind == "routine")) + frame.hour / 9)
    assert js.summary(frame)["wait"] == js.summary(frame[["wait"]])["wait"]


def test_emcees_order_is_asked_about_and_the_right_one_is_not():
    steps_first = (NOISE[:51_200].reshape(200, 256) + 6 * (NOISE[-256:] > 0))[..., None]
    with pytest.warns(js.JaxstopWarning, match="pass chain_axis=1"):
        assert js.summary(steps_first)[0].status == "ambiguous"
    for table in (js.summary(steps_first, chain_axis=1), js.summary(steps_first.swapaxes(0, 1))):
        assert table[0].status == "chains_disagree"


def test_a_dict_of_one_chain_is_asked_about():
    draws = {"mu": NOISE[:400], "theta": NOISE[:160_000].reshape(400, 400)}
    assert [row.status for row in js.summary(draws)] == ["converged", "ambiguous"]
    assert js.summary(draws, chain_axis=0).converged


def test_a_monitor_asks_which_way_a_long_chunk_lies():
    with pytest.raises(ValueError, match=r"pass values\.T"):
        js.Monitor(eps=0.1, chains=4).update(NOISE[:12_000].reshape(4, 3000))


def runs(separator, count=6):
    rng, lines = np.random.default_rng(0), ["t,x"]
    for run in range(count):
        times = rng.exponential(size=200).cumsum()
        lines += [f"{t},{5 + x}" for t, x in zip(times, rng.normal(size=200), strict=True)]
        lines += separator(run)
    return "\n".join(lines) + "\n"


def test_separators_that_count_are_left_out(command):
    flags = "--time", "t", "--split"
    assert command(runs(lambda run: [f"{-1 - run},0"]), *flags) == command(
        runs(lambda _: []), *flags
    )


def test_a_clock_can_split_runs_without_weighing_them(command):
    text = runs(lambda _: [])
    (row,) = command(text, "--split-on", "t")
    expected = np.loadtxt(text.splitlines()[1:], delimiter=",")[:, 1].mean()
    assert (row["chains"], row["estimate"]) == (6, pytest.approx(expected))


def test_a_mistyped_label_is_no_replication(command):
    frame = pd.DataFrame({"run": [f"r{i // 50}" for i in range(1000)], "x": NOISE[:1000]})
    frame.loc[77, "run"] = "rl"
    assert command(frame, "--replication", "run") is None and "'rl' has 1 row" in command.said


@pytest.mark.parametrize("units", [",min", "-,[min]", "label,minutes", ",kg/m3", "(id),(s)"])
@pytest.mark.parametrize("flags", [(), ("--chain", "chain")])
def test_a_row_of_units_goes_with_chains_named_by_text(command, units, flags):
    body = "".join(f"{'AB'[i // 200]},{x}\n" for i, x in enumerate(NOISE[:400]))
    assert command(f"chain,x\n{units}\n{body}", *flags) == command(f"chain,x\n{body}", *flags)


def test_failed_runs_can_be_left_out(command):
    frame = pd.DataFrame({"a": NOISE[:40], "b": NOISE[40:80]})
    frame.loc[[3, 17], "b"] = None
    assert command(frame, "--independent") is None and "--skip-missing" in command.said
    rows = command(frame, "--independent", "--skip-missing")
    assert [row["estimate"] for row in rows] == pytest.approx(frame.mean().tolist())
    assert "2 missing value(s), which are left out" in command.said


def test_a_list_of_targets_gives_a_row_each(command):
    frame, targets = pd.DataFrame({"x": NOISE[:4000]}), [js.Mean(), js.StandardDeviation()]
    table = js.summary(frame, target=targets)
    assert table.names == table["x"].names == ["x: Mean()", "x: StandardDeviation()"]
    rows = command(frame, "--target", "Mean()", "--target", "StandardDeviation()")
    assert [row["target"] for row in rows] == list(table.to_pandas()["target"])
    assert rows[1]["estimate"] == table["StandardDeviation()"].value == pytest.approx(frame.x.std())


def sweep():
    servers = np.tile([1, 2, 3], 300)
    return pd.DataFrame({"servers": servers, "wait": servers + NOISE[:900]})


@pytest.mark.parametrize("fault", ["one failed", "30 failed", "out of turn", "shuffled"])
def test_a_sweep_is_seen_though_its_turns_are_broken(either, fault):
    rng, frame = np.random.default_rng(0), sweep()
    rows = {
        "one failed": np.delete(np.arange(900), 400),
        "30 failed": np.delete(np.arange(900), rng.choice(900, 30)),
        "out of turn": np.argsort(np.arange(900) + 2 * rng.normal(size=900)),
        "shuffled": rng.permutation(900),
    }[fault]
    assert either(frame.iloc[rows].reset_index(drop=True))[-1]["status"] == "ambiguous"


def test_outputs_that_are_merely_related_ask_nothing(either):
    rng = np.random.default_rng(0)
    time, calls = rng.exponential(size=3000), rng.integers(1, 4, 3000)
    frame = pd.DataFrame({"time": time, "calls": calls, "duration": calls + time})
    found = either(frame.assign(cost=time**2 / 9 + calls))
    assert {row["status"] for row in found} == {"converged"}
    assert found[2]["half_width"] == js.analyze(frame["duration"].to_numpy()).half_width


@pytest.mark.parametrize("name", ["Chain", "run"])
def test_shuffled_chains_are_put_in_order_or_asked_about(either, name):
    frame = pd.DataFrame(
        {name: np.arange(4000) // 1000, "Iteration": np.arange(4000) % 1000, "x": AR[:4000]}
    )
    shuffled = frame.sample(frac=1, random_state=0, ignore_index=True)
    if name == "run":
        assert either(shuffled)[-1]["status"] == "ambiguous"
    else:
        assert either(shuffled)[-1]["half_width"] == pytest.approx(either(frame)[-1]["half_width"])


@pytest.mark.parametrize("name", ["date", "time"])
def test_dates_and_uneven_times_put_rows_in_order(either, name):
    dates, times = pd.date_range("2010", periods=4000), np.abs(NOISE[-4000:]).cumsum()
    frame = pd.DataFrame({name: dates if name == "date" else times, "x": AR[:4000]})
    shuffled = frame.sample(frac=1, random_state=0, ignore_index=True)
    assert either(shuffled)[-1]["half_width"] == either(frame)[-1]["half_width"]
    assert js.summary(shuffled.set_index(name).rename_axis(None))[0] == js.summary(frame)[0]


def event_log(seed=0):
    """The number in an M/M/1 system, whose mean over time is 1 and over the rows 1.5."""
    rng, lengths = np.random.default_rng(seed), [0]
    for up in rng.random(20_000) < 1 / 3:
        lengths.append(lengths[-1] + (1 if up or not lengths[-1] else -1))
    held = rng.exponential(np.where(np.array(lengths) > 0, 2 / 3, 2))
    return pd.DataFrame({"when": held.cumsum() - held, "length": lengths})


LOGS = {
    "plain": event_log,
    "dates": lambda: event_log().assign(when=lambda x: pd.to_datetime(x.when, unit="m")),
    "restarts": lambda: pd.concat([event_log(0), event_log(1)], ignore_index=True),
    "durations": lambda: (
        event_log().assign(when=lambda x: -x.when.diff(-1))[:-1].rename(columns={"when": "dt"})
    ),
}


@pytest.mark.filterwarnings("ignore:Discarding")
@pytest.mark.parametrize("kind", LOGS)
def test_a_state_that_is_written_as_it_changes_is_asked_about(either, kind):
    log = LOGS[kind]()
    assert either(log)[-1]["status"] == "ambiguous"
    found = js.summary(log, weights=log.columns[0])["length"]
    assert found.converged and abs(found.value - 1) < 4 * found.standard_error


def test_a_clock_weighs_each_group_by_its_own_times():
    logs = pd.concat([event_log(i).assign(station=i) for i in range(2)])
    found = js.summary(logs.sort_values("when", ignore_index=True), by="station", weights="when")
    assert found["1"].value == pytest.approx(js.summary(event_log(1), weights="when")[0].value)
    assert js.analyze(*event_log()[["length", "when"]].to_numpy().T).status == "ambiguous"


def test_weights_are_matched_by_their_labels():
    frame = pd.DataFrame({"x": NOISE[:5000], "w": np.exp(NOISE[:5000] / 2)})
    shuffled, right = frame.sample(frac=1, random_state=0), np.average(frame.x, weights=frame.w)
    assert js.summary(shuffled[["x"]], weights=frame.w)[0].value == pytest.approx(right)
    assert js.analyze(shuffled.x, weights=frame.w).value == pytest.approx(right)


def test_a_series_and_a_dict_of_columns_are_read_as_their_frame():
    places = {"chain": np.arange(4000) // 1000, "draw": np.arange(4000) % 1000}
    frame = pd.DataFrame(places | {"x": AR[:4000]}).sample(frac=1, random_state=0)
    series = frame.set_index(["chain", "draw"]).x
    assert js.summary(series)[0] == js.summary(frame.to_dict("list"))[0] == js.summary(frame)[0]


def test_a_value_that_a_merge_repeats_is_asked_about(either):
    runs = np.random.default_rng(0).integers(0, 300, 6000)
    assert either(pd.DataFrame({"run": runs, "cost": NOISE[runs]}))[-1]["status"] == "ambiguous"


def test_logarithms_are_not_taken_for_weights(command):
    frame = pd.DataFrame({"x": NOISE[:500], "log_weight": NOISE[:500] + 20})
    with pytest.raises(ValueError, match="named like logarithms"):
        js.summary(frame, weights="log_weight")
    assert command(frame, "--weights", "log_weight") is None and "logarithms" in command.said


def test_a_log_in_any_order_or_container_is_weighted_or_asked_about():
    log = event_log().rename(columns={"when": "time"})
    right, series = js.summary(log, weights="time")[0], log.set_index("time").length
    assert js.summary(log, weights=log.time)[0] == right
    for rows in (log[::-1], log.sample(frac=1, random_state=0)):
        assert js.summary(rows.reset_index(drop=True), weights="time")[0] == right
    tables = map(js.summary, (log[::-1].reset_index(drop=True), {"q": series}, [log, log + 1]))
    assert {x.status for x in (*(t[-1] for t in tables), js.analyze(series))} == {"ambiguous"}


def test_a_customers_flag_is_no_state():
    rng, waits = np.random.default_rng(0), [0.0]
    gaps, services = rng.exponential(2, 5000), rng.exponential(size=5000)
    for gap, service in zip(gaps[1:], services, strict=False):
        waits.append(max(waits[-1] + service - gap, 0))
    log = pd.DataFrame({"time": gaps.cumsum() + waits + services, "waited": np.array(waits) > 0})
    assert js.summary(log.assign(minutes=np.round(waits))).converged


def mesa(runs=20, steps=500, start=-0.5, fading=25, names=("RunId", "Step")):
    step = np.tile(np.arange(steps), runs)
    x = 0.5 + start * np.exp(-step / fading) + 0.05 * AR[: len(step)]
    return pd.DataFrame(
        {names[0]: np.repeat(np.arange(runs), steps), names[1]: step, "N": 50, "x": x}
    )


@pytest.mark.parametrize(
    "layout",
    [{}, {"names": ("world", "k")}, {"fading": 3}, {"runs": 4, "steps": 3000, "fading": 200}],
    ids=["Mesa", "other names", "quick", "long"],
)
def test_runs_that_follow_one_another_are_asked_about(either, layout):
    frame = mesa(**layout)
    assert either(frame)[-1]["note"] == "the rows may be several runs"
    with pytest.warns(js.JaxstopWarning, match=f"pass chain='{frame.columns[0]}'"):
        js.summary(frame)
    found = either(frame, chain=frame.columns[0])[-1]
    assert found["status"] == "converged" and found["low"] < 0.5 < found["high"]


@pytest.mark.parametrize(
    "cycle",
    [
        lambda hour: 0 * hour,
        lambda hour: -np.cos(hour * np.pi / 12),
        lambda hour: np.sin(hour * np.pi / 12),
        lambda hour: hour / 9,
        lambda hour: 2.0 * (hour >= 7),
        lambda hour: NOISE[hour],
    ],
    ids=["flat", "trough", "wave", "ramp", "quiet night", "jagged"],
)
def test_the_hours_of_successive_days_are_one_run(either, cycle):
    day, hour = np.divmod(np.arange(24 * 300), 24)
    frame = pd.DataFrame({"day": day, "hour": hour, "x": cycle(hour) + 0.1 * AR[: len(day)]})
    assert either(frame)[-1]["status"] == "converged"


@pytest.mark.parametrize(
    "labels", [np.arange(1, 31), [f"run {i}" for i in range(30)]], ids=["numbers", "text"]
)
@pytest.mark.parametrize("flags", [(), ("--column", "wait")])
def test_a_summary_below_the_replications_is_left_out(command, labels, flags):
    frame = pd.DataFrame({"wait": 5 + NOISE[:30]}, pd.Index(labels, name="rep"))
    whole = pd.concat([frame, frame.agg(["mean", "min", "max"]).rename(index=str.title)])
    (row,) = command(whole.to_csv(index_label="rep"), "--independent", *flags)
    assert (row["observations"], row["estimate"]) == (30, pytest.approx(frame.wait.mean()))
    assert "The last 3 rows are left out" in command.said
    for table in (whole, whole.reset_index(), pd.concat([frame, frame.describe()])):
        assert js.summary(table, independent=True)["wait"].time == 30


def test_a_label_that_only_looks_like_a_summary_is_asked_about(either):
    frame = pd.DataFrame({"who": [*"abcdefghij", "Max"], "x": NOISE[:11]})
    assert either(frame)[-1]["note"] == "the last rows may be a summary"


def test_time_is_suggested_for_a_state_and_warned_of_for_a_wait(command):
    gaps, services = np.random.default_rng(0).exponential([[1 / 0.7], [1]], (2, 5000))
    walk = np.append(0, services[:-1] - gaps[1:]).cumsum()
    wait = walk - np.minimum.accumulate(walk)
    customers = pd.DataFrame({"time": gaps.cumsum() + wait, "wait": wait})
    assert command(customers) and "--time" not in command.said
    assert (
        command(customers, "--time", "time")
        and "do not move like such a state: wait" in command.said
    )
    with pytest.warns(js.JaxstopWarning, match="do not move like such a state: wait"):
        js.summary(customers, weights="time")
    log = event_log().rename(columns={"when": "time"})
    assert command(log) and "pass --time time" in command.said
    assert command(log, "--time", "time") and "warning" not in command.said


def test_an_unnamed_column_of_counts_is_asked_about_if_it_matters(command):
    frame, whole = metropolis_on_exponential()
    text = frame.assign(other=NOISE[: len(frame)]).to_csv(sep=" ", header=False, index=False)
    assert [row["status"] for row in command(text)[1:]] == ["ambiguous", "converged"]
    assert (
        command(text, "--column", "2")[0]["status"] == "ambiguous" and "--weights 1" in command.said
    )
    assert command(text, "--weights", "1")[0]["estimate"] == pytest.approx(whole.value)
    assert js.summary(pd.DataFrame(frame.to_numpy()))[1].status == "ambiguous"


def test_none_is_a_label_and_a_missing_value_is_not(either):
    frame = pd.DataFrame({"policy": ["None", "FIFO"] * 500, "x": NOISE[:1000]})
    assert [row["group"] for row in either(frame, by="policy")] == ["None", "FIFO"]
    with pytest.raises(ValueError, match="missing in some rows"):
        js.summary(frame.assign(policy=[None, "FIFO"] * 500), by="policy")


def test_a_chain_column_with_one_row_for_each_label_numbers_replications(command):
    frame = pd.DataFrame({"chain": np.arange(40), "x": NOISE[:40]})
    expected = js.summary(frame[["x"]], independent=True)[0]
    for chain in (None, "chain"):
        assert list(js.summary(frame, independent=True, chain=chain)) == [expected]
    assert command(frame, "--independent")[0]["half_width"] == pytest.approx(expected.half_width)


@pytest.mark.parametrize("names", [["x"], ["x", "y"], ["x", "y", "z"]])
@pytest.mark.parametrize("header_too", [False, True])
def test_rows_that_end_in_a_tab_keep_their_header(command, names, header_too):
    text = pd.DataFrame(NOISE[: 400 * len(names)].reshape(400, -1), columns=names).to_csv(
        sep="\t", index=False
    )
    ragged = text.replace("\n", "\t\n").replace("\t\n", "\n", int(not header_too))
    assert command(ragged) == command(text)


@pytest.mark.parametrize("units", ["-,-", "--,--", "-,min", "–,–"])
def test_a_row_of_units_may_be_dashes(command, units):
    body = "".join(f"{x},{y}\n" for x, y in NOISE[:800].reshape(-1, 2))
    assert command(f"x,y\n{units}\n{body}") == command(f"x,y\n{body}")


def test_the_advice_on_logarithms_can_be_followed(either, command):
    frame = pd.DataFrame({"x": NOISE[:5000], "log_weight": NOISE[:5000] / 2 - 900})
    assert command(frame) and "--weights 'exp(log_weight)'" in command.said
    with pytest.warns(js.JaxstopWarning, match=r"weights='exp\(log_weight\)'"):
        js.summary(frame)
    (row,) = either(frame, weights="exp(log_weight)")
    assert row["estimate"] == pytest.approx(np.average(frame.x, weights=np.exp(frame.x / 2)))
