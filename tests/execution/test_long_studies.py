import concurrent.futures
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest

import jaxstop as js
from jaxstop.execution import study

QUEUE, SECTIONING = js.MM1(0.8), js.Sectioning(10, check_every=100)


def table_of(**settings):
    return js.coverage(QUEUE, SECTIONING, **{"eps": [1, 0.5], "replications": 100} | settings)


def assert_same(one, other):
    assert one.to_csv() == other.to_csv()
    for a, b in zip(one, other, strict=True):
        np.testing.assert_array_equal(a.estimates, b.estimates)


def finished(path):
    with np.load(path) as saved:
        return int((saved["0/status"] >= 0).sum())


@pytest.mark.extended
def test_a_killed_study_resumes_to_the_same_table(tmp_path, environment):
    path = tmp_path / "study.npz"
    flags = ["--model", "MM1(0.8)", "--rule", "Sectioning(10, check_every=100)", "--eps", "0.1"]
    command = [
        sys.executable,
        "-m",
        "jaxstop",
        "coverage",
        *flags,
        "--workers",
        "1",
        "--checkpoint",
        path,
    ]
    with subprocess.Popen([*command, "--replications", "100000"], env=environment) as child:
        try:
            while not (path.exists() and finished(path)):
                assert child.poll() is None
                time.sleep(0.02)
        finally:
            child.kill()
    with pytest.warns(js.JaxstopWarning, match="unfinished"):
        js.load(path)
    count = finished(path) + 50
    assert_same(
        table_of(eps=0.1, replications=count, checkpoint=path),
        table_of(eps=0.1, replications=count),
    )


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_saves_and_leaves_nothing_computing(tmp_path):
    path = tmp_path / "study.npz"

    def interrupt():
        while not (path.exists() and finished(path)):
            time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        table_of(eps=0.1, replications=100_000, checkpoint=path)
    signal.signal(signal.SIGINT, previous)
    assert "jaxstop-worker" not in [thread.name for thread in threading.enumerate()]
    assert 0 < finished(path) < 100_000


def test_more_replications_extend_a_study_and_fewer_lose_nothing(tmp_path, monkeypatch):
    path, asked, original = tmp_path / "study", [], study.run_replications
    table_of(checkpoint=path)
    monkeypatch.setattr(
        study, "run_replications", lambda *args: asked.append(args[2]) or original(*args)
    )
    extended = table_of(checkpoint=path, replications=130)
    assert [ids.tolist() for ids in asked] == [list(range(100, 130))] * 2
    assert_same(extended, table_of(replications=130))
    assert_same(table_of(checkpoint=path, replications=20), table_of(replications=20))
    assert_same(js.load(path), extended)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"eps": [1, 0.4]},
        {"eps": 1},
        {"confidence": 0.9},
        {"truth": 5},
        {"max_time": 1e9},
    ],
)
def test_another_studys_checkpoint_is_refused_and_kept(tmp_path, change):
    path = tmp_path / "study"
    table_of(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another study"):
        table_of(checkpoint=path, **change)
    assert path.read_bytes() == before


def autoregression(phi):
    phi = np.array([phi])

    def step(key, x):
        x = (phi * x)[0] + jax.random.normal(key)
        return x, x

    return js.Markov(lambda key: 0.0, step, truth=0)


@pytest.mark.extended
def test_an_edited_function_of_the_same_name_is_another_study(tmp_path):
    settings = {
        "rule": js.FixedSample(100),
        "eps": 1,
        "replications": 10,
        "checkpoint": tmp_path / "study",
    }
    js.coverage(autoregression(0.5), **settings)
    js.coverage(autoregression(0.5), **settings)
    with pytest.raises(ValueError, match="a function or a parameter has changed"):
        js.coverage(autoregression(0.51), **settings)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"my notes",
        lambda data: data[:-40],
        lambda data: (
            data[: (at := data.index(b"0/times.npy") + 400)] + b"damaged!" + data[at + 8 :]
        ),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "study"
    table_of(checkpoint=path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        table_of(checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    table, path = table_of(), tmp_path / "table"
    table.save(path)

    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        table.save(path)
    assert_same(js.load(path), table)
    assert list(tmp_path.iterdir()) == [path]


def test_a_thread_pool_gives_the_local_table(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert_same(table_of(executor=pool, checkpoint=tmp_path / "study"), table_of())


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.extended
def test_a_forked_process_pool_gives_the_local_table():
    local = table_of(eps=1, replications=30)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert_same(table_of(eps=1, replications=30, executor=pool), local)


@pytest.mark.extended
def test_a_dask_cluster_survives_a_killed_worker(monkeypatch, environment):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", environment["PYTHONPATH"])
    settings = {
        "model": autoregression(0.5),
        "rule": js.FixedSample(100),
        "eps": [1, 2],
        "replications": 2000,
    }
    cluster = distributed.LocalCluster(
        2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), []
        compare = js.execution.remote.compare_with_caller

        def kill_then_compare(*arguments):
            if not killed:
                killed.append(any(client.processing().values()))
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            compare(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(js.execution.remote, "compare_with_caller", kill_then_compare)
            remote = js.coverage(**settings, executor=client)
    assert killed == [True]
    assert_same(remote, js.coverage(**settings))


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_shows_only_when_asked_for_or_watched(progress, capsys):
    table_of(progress=progress)
    captured = capsys.readouterr()
    assert (captured.out, "/200" in captured.err) == ("", bool(progress))


def test_progress_shows_on_a_terminal_once_a_run_is_long(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxstop.console.progress._DELAY_SECONDS", 0)
    table_of()
    assert "/200" in capsys.readouterr().err


@pytest.mark.extended
def test_a_setting_that_workers_lack_is_named(tmp_path, monkeypatch, environment):
    (tmp_path / "study_settings.py").write_text("scale = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", f"{environment['PYTHONPATH']}{os.pathsep}{tmp_path}")
    settings = importlib.import_module("study_settings")
    model = js.IID(lambda key: settings.scale * jax.random.exponential(key), truth=1)
    call = {"rule": js.FixedSample(50), "eps": 1, "replications": 64}
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(js.coverage(model, **call, executor=pool), js.coverage(model, **call))
        settings.scale = 5.0
        with pytest.raises(ValueError, match=r"scale is 5 here and 1 there"):
            js.coverage(model, **call, executor=pool)
