import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jaxstop as js
from jaxstop.cli import dong_glynn, keister, main

QUEUE = ["--model", "MM1(0.8)", "--rule", "Sectioning(10, check_every=100)", "--replications", "50"]


@pytest.fixture
def records(capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--format", "json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.extended
def test_coverage_writes_what_the_library_computes(records, capsys, tmp_path):
    table = js.coverage(
        js.MM1(0.8), js.Sectioning(10, check_every=100), eps=[1, 0.5], replications=50, seed=3
    )
    flags = ["coverage", *QUEUE, "--eps", "1", "0.5", "--seed", "3"]
    assert records(*flags) == json.loads(table.to_json())
    assert (main(flags), capsys.readouterr().out) == (0, f"{table}\n")
    assert main([*flags, "-o", str(tmp_path / "out.csv"), "--save", str(tmp_path / "all")]) == 0
    assert (
        (tmp_path / "out.csv").read_text() == table.to_csv() == js.load(tmp_path / "all").to_csv()
    )


@pytest.mark.extended
def test_failed_replications_exit_with_1(capsys):
    assert main(["coverage", *QUEUE, "--eps", "0.1", "--max-time", "500"]) == 1
    assert "jaxstop: warning:" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "mm1(1.2)"], "unstable"),
        (["--model", "MM1"], "arrival_rate"),
        (["--model", "MM2(0.5)"], "Did you mean MM1"),
        (["--model", "MM1(0.5"], "in quotes"),
        (["--model", "IID(gamma)"], "needs its parameters"),
        (["--model", f"MM1({'9' * 400})"], "too large"),
        (["--model", "Markov()"], "from Python"),
        (["--model", "print('hello')"], "is not one of jaxstop's models"),
        (["--model", "MM1(1 - 0.5)"], "not a plain number"),
        (["--model", "MM1(0.5, output=waiting_time)", "--confidence", "95"], "confidence=0.95"),
        (
            ["--model", "js.IID(stats.expon(scale=2))", "-o", "no/such/file"],
            "folder does not exist",
        ),
    ],
)
def test_bad_flags_exit_with_2_and_one_line(flags, message, capsys):
    assert main(["coverage", *flags, "--eps", "0.1"]) == 2
    captured = capsys.readouterr()
    assert (captured.out, captured.err.count("\n")) == ("", 1)
    assert message in captured.err


@pytest.mark.extended
def test_reproduce_agrees_with_table_1(records):
    rows = records("reproduce", "--table", "1", "--replications", "200")
    assert [row["procedure"] for row in rows] == ["sequential"] * 4 + ["fixed"] * 4
    assert [row["judged_against"] for row in rows].index("independent") == 0
    assert rows[0]["z_time"] < -3.5


def test_reproduce_notices_disagreement_and_names_what_it_leaves_out(monkeypatch, capsys):
    first, *_, last = (row for row in dong_glynn._ROWS if row[0] == 5)
    monkeypatch.setattr(dong_glynn, "_ROWS", [(*first[:6], 2 * first[6], *first[7:]), last])
    assert main(["reproduce", "--table", "5", "--workers", "1"]) == 1
    out = capsys.readouterr().out
    assert out.count("DISAGREES") == 1
    assert "sequential procedure of Table 5 at eps = 0.01 was skipped" in out and "--full" in out


@pytest.mark.extended
def test_reproduce_gives_the_keister_figures(records, monkeypatch, capsys):
    flags = ["reproduce", "--table", "keister", "--replications", "60"]
    three, eight = records(*flags)
    # The paper prints two digits, and a mean of 60 runs has its own standard error.
    for row, printed in ((three, 2.5e6), (eight, 7.4e6)):
        assert abs(row["mean_time"] - printed) < 0.05e6 + 4 * row["std_time"] / 60**0.5
    assert three["coverage"] == eight["coverage"] == 1
    monkeypatch.setattr(keister, "_CASES", [keister._CASES[0]._replace(mean_time=2.7e6)])
    assert main(flags) == 1
    assert "DISAGREES" in capsys.readouterr().out


@pytest.mark.slow
def test_reproduce_agrees_with_every_table(records):
    assert {row["table"] for row in records("reproduce")} == {1, 2, 3, 4, 5, 6, "keister"}


def test_analyze_groups_weights_and_keeps_labels_as_text(records, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "run.csv"
    clock, level = np.cumsum(rng.exponential(size=4000)), rng.poisson(3, 4000)
    lines = [
        f"{t!r};{x};{'ab'[i % 2]}".replace(".", ",")
        for i, (t, x) in enumerate(zip(clock.tolist(), level, strict=True))
    ]
    path.write_text("\n".join(["clock;=level;queue", *lines]), encoding="utf-16")
    flags = ["analyze", path, "--time", "clock", "--by", "queue"]
    for row, start in zip(records(*flags), (0, 1), strict=True):
        assert row["estimate"] == pytest.approx(
            np.average(level[start::2][:-1], weights=np.diff(clock[start::2]))
        )
    assert main([*map(str, flags), "-o", str(tmp_path / "out.csv")]) == 0
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("'=level,a,")


def test_analyze_names_a_bad_cell_and_will_not_overwrite_its_input(tmp_path, capsys):
    path = tmp_path / "run.csv"
    path.write_text("wait\n1\n2\noops\n3\n")
    assert main(["analyze", str(path)]) == 2
    assert "line 4" in capsys.readouterr().err
    assert main(["analyze", str(path), "-o", str(path)]) == 2
    assert "would overwrite" in capsys.readouterr().err


def test_stan_chains(records, real_output):
    rows = {
        row["column"]: row
        for row in records("analyze", *sorted(real_output.glob("cmdstan/bern*.csv")))
    }
    theta = rows["theta"]
    assert (theta["chains"], theta["estimate"]) == (4, pytest.approx(0.251297410482, abs=1e-11))
    assert theta["standard_error"] == pytest.approx(0.00327, rel=0.2)
    assert theta["standard_error"] * theta["effective_sample_size"] ** 0.5 == pytest.approx(
        0.1215467, rel=1e-3
    )
    assert rows["divergent__"]["status"] == "zero_variance"


def test_simpy_replications(records, real_output):
    path = real_output / "simpy" / "replications.csv"
    last = {row["metric"]: row for row in csv.DictReader(path.read_text().splitlines())}
    for row in records("analyze", path, "--column", "data", "--by", "metric", "--independent"):
        expected = [
            float(last[row["group"]][name]) for name in ("cumulative_mean", "lower_ci", "upper_ci")
        ]
        assert [row["estimate"], row["low"], row["high"]] == pytest.approx(expected)


def test_gromacs_output(records, real_output):
    path = real_output / "gromacs" / "dhdl_00.xvg"
    (row,) = records("analyze", path, "--column", "2")
    values = np.loadtxt(path, comments=["#", "@"])[:, 1]
    assert (row["observations"], row["estimate"]) == (1001, pytest.approx(values.mean()))


@pytest.mark.parametrize("form", [repr, "{:.3f}".format])
def test_even_time_does_not_change_the_answer(records, tmp_path, form):
    rng, paths = np.random.default_rng(0), [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, count in zip(paths, (2000, 1501), strict=True):
        rows = (f"{form(i / 3)},{x}\n" for i, x in enumerate(rng.normal(size=count)))
        path.write_text("time,x\n" + "".join(rows))
    (plain,), (timed,) = records("analyze", *paths), records("analyze", *paths, "--time", "time")
    for name in ("observations", "estimate", "low", "high", "status"):
        assert timed[name] == plain[name]
    assert timed["time"] == pytest.approx(plain["time"] / 3, rel=1e-5)


@pytest.mark.parametrize("flag", ["--save", "--output"])
def test_a_late_failure_to_write_loses_nothing(flag, monkeypatch, capsys, tmp_path):
    folder = tmp_path / "unplugged"
    folder.mkdir()
    table = js.load(Path(__file__).parents[1] / "fixtures" / "coverage-1.npz")
    monkeypatch.setattr("jaxstop.coverage", lambda *a, **k: folder.rmdir() or table)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert main(["coverage", *QUEUE, "--eps", "1", flag, str(folder / "table")]) == 2
    captured = capsys.readouterr()
    assert captured.out == f"{table}\n"
    assert f"Cannot write {flag}" in captured.err
    if flag == "--save":
        (spare,) = tmp_path.glob("*/*.npz")
        assert str(spare) in captured.err
        assert js.load(spare).to_json() == table.to_json()
