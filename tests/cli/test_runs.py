"""Files that hold several runs."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.cli import main

RNG = np.random.default_rng(0)
VALUES = RNG.exponential(size=(4, 600)).round(6)
STAMPS = RNG.uniform(0.5, 2, (4, 600)).cumsum(1).round(4)


@pytest.fixture
def analyze(capsys, tmp_path):
    def run(content, *flags, code=0):
        path = tmp_path / "runs"
        if isinstance(content, str):
            path.write_text(content)
        else:
            np.save(path := tmp_path / "runs.npy", content)
        assert main(["analyze", *flags, str(path), "--format", "json"]) == code
        out, err = capsys.readouterr()
        return (json.loads(out), err) if code == 0 else err

    return run


def assert_is(record, estimate):
    found = [record[name] for name in ("estimate", "half_width", "rhat", "remaining")]
    assert found == pytest.approx(
        [estimate.value, estimate.half_width, estimate.rhat, estimate.remaining]
    )


def long_form():
    rows = (
        f"{site},r{run},{VALUES[run, i] + shift}"
        for i in range(600)
        for site, shift in (('"a, b"', 0), ("c", 5))
        for run in range(4)
    )
    return "site,run,x\n" + "\n".join(rows) + "\n"


def test_chains_in_long_form_are_pooled_within_groups(analyze):
    flags = "--by", "site", "--chain", "run", "--eps", "0.01"
    for relative in (["--relative", "sd"], ["--relative=sd"]):
        records, _ = analyze(long_form(), *flags, *relative)
        assert [(r["group"], r["chains"]) for r in records] == [("a, b", 4), ("c", 4)]
        assert_is(records[1], js.analyze(VALUES + 5, eps=0.01, relative="sd"))
    assert_is(
        analyze(long_form(), *flags, "--relative")[0][0],
        js.analyze(VALUES, eps=0.01, relative=True),
    )


def test_each_replications_mean_is_one_observation(analyze):
    records, _ = analyze(long_form(), "--by", "site", "--replication", "run", "--warmup", "100")
    means = VALUES[:, 100:].mean(1)
    expected = stats.t.interval(0.95, 3, means.mean(), stats.sem(means))
    assert (records[0]["low"], records[0]["high"]) == pytest.approx(expected)
    assert records[0]["observations"] == 4


def stacked(between):
    runs = (
        "".join(f"{t},{x}\n" for t, x in zip(*run, strict=True))
        for run in zip(STAMPS, VALUES, strict=True)
    )
    return "t,x\n" + between.join(runs)


@pytest.mark.parametrize(
    "between",
    ["", "\n", "t,x\n", "---\n", "&\n", "nan,nan\n", "0,\n", "-1,-1\n", "0,0\n", "99999,0\n"],
)
def test_a_new_run_begins_where_time_falls(analyze, between):
    (record,), notes = analyze(stacked(between), "--time", "t", "--split")
    assert_is(record, js.analyze(VALUES[:, :-1], np.diff(STAMPS)))
    assert ("line 602 and 2 more: The row only separates runs" in notes) == bool(between.strip())
    assert "gives 4 runs" in notes


def test_split_runs_may_be_replications_in_an_array(analyze):
    rows = np.insert(np.stack([STAMPS, VALUES], -1), 600, np.nan, axis=1).reshape(-1, 2)
    (record,), _ = analyze(rows, "--time", "1", "--split", "--independent")
    means = np.average(VALUES[:, :-1], axis=1, weights=np.diff(STAMPS))
    assert_is(record, js.analyze(means, independent=True))


@pytest.mark.parametrize("line", [300, 600])
def test_a_failure_inside_a_run_is_no_separator(analyze, line):
    lines = stacked("").splitlines(keepends=True)
    lines[line] = lines[line].split(",")[0] + ",nan\n"
    assert f"line {line + 1}: A cell" in analyze("".join(lines), "--time", "t", "--split", code=2)


def test_a_value_with_no_time_and_a_total_row_are_not_passed_over(analyze):
    text = stacked("").replace(f"\n{STAMPS[1, 0]},", "\n,", 1)
    assert "line 602" in analyze(text, "--time", "t", "--split", code=2)
    _, notes = analyze("run,x\na,1\nb,2\nc,4\nTotal,7\n", "--replication", "run")
    assert "left out, since 'Total' marks a summary" in notes


def test_an_arrays_rows_as_chains(analyze):
    expected = js.analyze(VALUES)
    assert_is(analyze(VALUES, "--chain-axis", "0")[0][0], expected)
    records, _ = analyze(np.stack([VALUES + 1, VALUES]).T, "--chain-axis", "1")
    assert_is(records[1], expected)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (stacked(""), ["--split"], "--time"),
        (stacked(""), ["--time", "t"], "pass --split"),
        (stacked(""), ["--chain", "run"], "--chain 'run' is not a column"),
        (stacked(""), ["--chain-axis", "0"], "for .npy files"),
        (long_form(), ["--by", "run", "--chain", "run"], "can have only one role"),
        (long_form(), ["--replication", "run", "--quantile", "0.5"], "pass --chain in place"),
        (VALUES[..., None], [], "--chain-axis 0"),
    ],
    ids=lambda value: "" if len(value) > 40 else None,
)
def test_mistakes_name_the_flag(analyze, content, flags, message):
    assert message in analyze(content, *flags, code=2)
