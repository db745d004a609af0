"""Checkpoints across releases, and writes that fail."""

import copy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxstop as js
from jaxstop.execution import checkpoint, study
from jaxstop.results import storage
from tests.stored.cases import STUDIES

FIXTURES = Path(__file__).parents[1] / "fixtures"
CALL = {"model": js.AR1(0.5), "rule": js.FixedSample(100), "eps": [1, 2], "replications": 50}
pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


@pytest.fixture
def table(path):
    return js.coverage(**CALL, checkpoint=path)


def rewrite(path, change, release="0.1.0"):
    stored = storage.read(path)
    change(stored.rows_data)
    stored.versions["jaxstop"] = release
    storage.write(path, stored)
    return path.read_bytes()


def spoil(column="estimates", where=37):
    def change(rows_data):
        rows_data[1].columns[column][where] += 1

    return change


@pytest.mark.extended
@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_checkpoint_gives_todays_table(name, path, recwarn):
    shutil.copy(FIXTURES / f"checkpoint-{name}-1.npz", path)
    before, old = path.read_bytes(), js.load(path)
    resumed = js.coverage(**STUDIES[name], replications=60, checkpoint=path)
    fresh, changed = js.coverage(**STUDIES[name], replications=60), False
    for was, found, wanted in zip(old, resumed, fresh, strict=True):
        for column in ("estimates", "half_widths", "times", "standard_errors"):
            np.testing.assert_allclose(getattr(found, column), getattr(wanted, column), rtol=1e-5)
            changed |= not np.allclose(getattr(was, column), getattr(wanted, column)[:40], 1e-5, 0)
    assert [kept.read_bytes() for kept in path.parent.glob("*.jaxstop-*")] == [before] * changed
    assert sum("old file is kept" in str(warning.message) for warning in recwarn) == changed


@pytest.mark.extended
@pytest.mark.parametrize("column", ["estimates", "status", "warmups", "standard_errors"])
def test_one_corrected_replication_restarts_its_row_alone(table, path, column):
    def change(rows_data):
        spoil(column)(rows_data)
        rows_data[0].lane_blocks = 10**12  # marks the row that is to be kept

    before = rewrite(path, change)
    with pytest.warns(js.JaxstopWarning, match=r"kept as .*study.jaxstop-0.1.0.npz.*: row 1\.$"):
        resumed = js.coverage(**CALL, checkpoint=path)
    assert resumed.to_csv() == table.to_csv() == js.load(path).to_csv()
    assert resumed[0]._row_data.lane_blocks == 10**12
    assert path.with_name("study.jaxstop-0.1.0.npz").read_bytes() == before
    assert js.load(path).versions["jaxstop"] == js.__version__


@pytest.mark.parametrize("release", [js.__version__, "0.10.0"])
def test_this_or_a_later_releases_file_that_does_not_repeat_is_refused(table, path, release):
    before = rewrite(path, spoil(where=slice(None)), release)
    with pytest.raises(ValueError, match="another study"):
        js.coverage(**CALL, checkpoint=path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


@pytest.mark.parametrize("change", [{"seed": 1}, {"truth": 5}, {"model": js.AR1(0.6)}])
def test_an_earlier_releases_other_study_is_refused(table, path, change):
    rewrite(path, lambda rows_data: None)
    with pytest.raises(ValueError, match="another study"):
        js.coverage(**CALL | change, checkpoint=path)


def test_derived_settings_are_corrected_in_rows_that_are_kept(table, path):
    rewrite(path, lambda rows: rows[0].settings.update(truth=[9.0], variance=64.0))
    assert js.coverage(**CALL, checkpoint=path).to_csv() == table.to_csv()
    assert (js.load(path)[0].truth, js.load(path)[0].variance) == (0, 4)
    assert list(path.parent.iterdir()) == [path]


def test_a_kill_after_the_copy_loses_nothing_and_no_file_is_replaced(table, path, monkeypatch):
    before, taken = rewrite(path, spoil()), path.with_name("study.jaxstop-0.1.0.npz")
    taken.write_text("my notes")

    def kill(*_):
        raise SystemExit

    with monkeypatch.context() as patch:
        patch.setattr(storage, "write", kill)
        with pytest.warns(js.JaxstopWarning), pytest.raises(SystemExit):
            js.coverage(**CALL, checkpoint=path)
    assert path.read_bytes() == before
    with pytest.warns(js.JaxstopWarning, match="0.1.0-2.npz"):
        js.coverage(**CALL, checkpoint=path)
    assert {file.read_bytes() for file in path.parent.glob("*-*")} == {b"my notes", before}
    assert len(list(path.parent.iterdir())) == 3


def test_every_replication_of_a_long_row_is_compared(path):
    call = CALL | {"replications": 30_000, "checkpoint": path}
    js.coverage(**call)
    rewrite(path, spoil("standard_errors", 12_346))
    with pytest.warns(js.JaxstopWarning, match="These rows, numbered from 0, start again"):
        js.coverage(**call)


@pytest.mark.extended
@pytest.mark.parametrize("oracle", ["moved", "missing", "extra"])
def test_oracles_follow_the_corrected_variance(path, oracle, recwarn):
    model = js.IID(jax.random.normal, truth=0)
    call = {"model": model if oracle == "extra" else js.AR1(0.5), "cost": 1e-4, "replications": 20}
    table = js.risk(**call, checkpoint=path)

    def change(rows_data):
        stale = copy.deepcopy(rows_data[0])
        stale.settings |= {"oracle_of": 0, "rule": "FixedSample(800, variance=KnownVariance(64))"}
        rows_data[0].settings["variance"] = 64.0
        rows_data[1:] = [] if oracle == "missing" else [stale]

    rewrite(path, change)
    assert js.risk(**call, checkpoint=path).to_csv() == table.to_csv() == js.load(path).to_csv()
    assert len(list(path.parent.glob("*.jaxstop-*"))) == (oracle != "missing")


def fail_writes(monkeypatch, fails):
    write, calls = storage.write, []

    def flaky(*arguments):
        calls.append(None)
        if fails(len(calls)):
            raise PermissionError("held open")
        write(*arguments)

    monkeypatch.setattr(storage, "write", flaky)
    monkeypatch.setattr(checkpoint, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(checkpoint, "_WRITING_SHARE", np.inf)


def test_a_write_that_fails_for_a_moment_is_repeated_in_silence(path, monkeypatch):
    fail_writes(monkeypatch, lambda call: call % 3)
    assert js.coverage(**CALL, checkpoint=path).to_csv() == js.load(path).to_csv()


def test_a_study_outlasts_a_longer_failure(path, monkeypatch):
    fail_writes(monkeypatch, lambda call: 1 < call < 7)
    with pytest.warns(js.JaxstopWarning, match="goes on") as seen:
        table = js.coverage(**CALL, checkpoint=path)
    assert (table.to_csv(), len(seen)) == (js.load(path).to_csv(), 1)


def test_a_failed_last_write_keeps_the_table(table, path, monkeypatch):
    fail_writes(monkeypatch, lambda call: True)
    with pytest.warns(js.JaxstopWarning) as seen:
        longer = js.coverage(**CALL | {"replications": 60}, checkpoint=path)
    assert "table is complete" in str(seen[-1].message)
    assert (longer[1].replications, js.load(path).to_csv()) == (60, table.to_csv())


def test_a_failed_last_write_does_not_mask_ctrl_c(path, monkeypatch):
    def interrupted(*arguments, original=study.run_replications):
        yield from original(*arguments)
        raise KeyboardInterrupt

    fail_writes(monkeypatch, lambda call: call > 1)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", np.inf)
    monkeypatch.setattr(study, "run_replications", interrupted)
    with pytest.raises(KeyboardInterrupt) as ending:
        js.coverage(**CALL, checkpoint=path)
    assert "held open" in ending.value.__notes__[0]


def test_a_file_that_cannot_be_made_is_an_error_at_once(path, monkeypatch):
    fail_writes(monkeypatch, lambda call: True)
    with pytest.raises(PermissionError):
        js.coverage(**CALL, checkpoint=path)


@pytest.mark.extended
def test_an_edit_that_changes_few_replications_is_found_and_named(path):
    def model(limit):
        return js.IID(lambda key: jax.numpy.minimum(jax.random.exponential(key), limit), truth=1)

    call = {"rule": js.FixedSample(20), "eps": 1, "replications": 300, "checkpoint": path}
    js.coverage(model(8.0), **call)
    with pytest.raises(ValueError, match=r"limit is 7 and was 8"):
        js.coverage(model(7.0), **call)
