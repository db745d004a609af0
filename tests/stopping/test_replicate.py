import concurrent.futures
import dataclasses
import functools
import json
import pickle
import random
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstop as js
from jaxstop.execution.executors import run_here
from tests.reference.auto import stop_independent

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")


def day(seed, shift=0.0):
    rng = np.random.default_rng(seed)
    return {"wait": rng.exponential() + shift * rng.random(), "cost": rng.normal(100, 5)}


SEEDS = js.replicate(day, eps=0.2).data["seed"].tolist()


def changed_at(index, change):
    return lambda seed: change(day(seed)) if seed == SEEDS[index] else day(seed)


def counting(model, calls):
    def counted(seed):
        calls.append(seed)
        return model(seed)

    return counted


def assert_only_new_runs(calls, new, stored=0):
    """But for a few checks, and the `stored` runs that are repeated if the model was edited."""
    assert set(new) <= set(calls) and len(calls) <= len(new) + stored + 8


@given(
    st.integers(0, 2**63), st.floats(0.1, 0.9), st.booleans(), st.sampled_from([1e-200, 1, 1e200])
)
def test_it_stops_where_the_rule_does(seed, eps, relative, scale):
    table = js.replicate(
        lambda seed: scale * day(seed)["wait"],
        eps=eps * (1 if relative else scale),
        relative=relative,
        seed=seed,
    )
    stop, found = stop_independent(table.data["value"] / scale, eps, relative), table["value"]
    assert (found.time, found.status) == (stop.time, "converged")
    assert (found.value / scale, found.half_width / scale) == pytest.approx(stop[2:])


def test_every_output_meets_its_own_eps_and_the_data_is_kept(tmp_path):
    table = js.replicate(lambda seed: day(seed) | {"seed": seed, "ward": "a"}, eps={"cost": 0.8})
    assert table["cost"].half_width < 0.8 and table.converged
    assert table["wait"].remaining is None and "Left out of the table: 'ward'" in str(table)
    frame = pd.DataFrame(table.data)
    assert frame[["wait", "cost"]].to_dict("records") == list(map(day, frame["seed"]))
    table.save(tmp_path / "table")
    loaded = js.load(tmp_path / "table")
    assert list(loaded) == list(table) and pd.DataFrame(loaded.data).equals(frame)
    spread = js.replicate(day, eps=0.2, relative="sd")
    assert 0.19 < spread["wait"].half_width / spread.data["wait"].std() < 0.2


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (np.float32, "value"),
        (lambda x: pd.Series({"a": x}), "a"),
        (lambda x: {"a": {"b": x}}, "a.b"),
        (dataclasses.make_dataclass("Day", ["a"], slots=True), "a"),
    ],
)
def test_outputs_keep_their_names(wrap, name):
    assert js.replicate(lambda seed: wrap(day(seed)["cost"]), eps=9).names == [name]


def test_seeds_are_far_apart_and_suit_every_generator():
    assert len(SEEDS) > 2000 and np.diff(sorted(SEEDS)).min() > 512
    assert 0 < min(SEEDS) < max(SEEDS) < 2**31 - 512

    def model(seed):
        return random.Random(seed).random() + np.random.RandomState(seed).rand()

    assert not set(js.replicate(model, eps=1, seed=1).data["seed"]) & set(SEEDS[:20])


def test_slow_runs_are_not_left_out():
    def slow_if_large(seed):
        time.sleep(0.02 * (day(seed)["wait"] > 2))
        return day(seed)

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert list(js.replicate(slow_if_large, eps=1, executor=threads)) == list(
            js.replicate(day, eps=1)
        )


@pytest.mark.extended
def test_workers_take_a_function_from_a_plain_script(python, tmp_path):
    (tmp_path / "script.py").write_text(
        "import functools, os, random, sys, jaxstop as js\n"
        "print('started')\n"
        "parent, MEAN = os.getpid(), 3\n"
        "@functools.cache\n"
        "def level(n): return level(n - 1) + MEAN if n else 0\n"
        "def model(seed):\n"
        "    assert os.getpid() == parent or 'jax' not in sys.modules\n"
        "    return random.Random(seed).gauss(level(2), 1)\n"
        "one, two = (js.replicate(model, eps=0.3, workers=n) for n in (1, 2))\n"
        "print(list(one) == list(two))\n"
    )
    assert python("script.py").split() == ["started", "True"]
    assert runpy.run_path(str(tmp_path / "script.py"))["two"].converged


def test_no_task_makes_a_worker_import_jax(python, tmp_path):
    tasks = []

    class Recorder(concurrent.futures.Executor):
        def submit(self, function, *arguments):
            tasks.append(function)
            return run_here(function, *arguments)

    js.replicate(day, eps=1, executor=Recorder())
    (tmp_path / "tasks").write_bytes(pickle.dumps(tasks))
    # Dask's scheduler pickles them again.
    script = (
        "import cloudpickle as c, sys; c.dumps(c.load(open('tasks', 'rb')))\n"
        "print('jax' in sys.modules)"
    )
    assert python("-c", script).split() == ["False"]


@pytest.mark.extended
def test_dask_gives_the_same_table():
    from dask.distributed import Client

    def model(seed):
        return random.Random(seed).random()

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert list(js.replicate(model, eps=0.05, executor=client)) == list(
            js.replicate(model, eps=0.05)
        )


def test_the_cap_is_a_status_with_a_forecast(capsys):
    with pytest.warns(js.JaxstopWarning, match="'cost' had not reached.*max_replications"):
        table = js.replicate(day, eps=0.5, max_replications=100, progress=True)
    assert [found.status for found in table] == ["converged", "max_replications"]
    assert 100 + table["cost"].remaining == pytest.approx((1.96 * 5 / 0.5) ** 2, rel=0.4)
    assert "of about" in capsys.readouterr().err


def test_scenarios_share_seeds_and_get_paired_differences():
    scenarios = {"now": day, "later": functools.partial(day, shift=0.1)}
    table = js.replicate(scenarios, eps=0.2, relative=True)
    assert table.converged and table["later - now: cost"].status == "zero_variance"
    frame = pd.DataFrame(table.data).pivot(index="seed", columns="scenario", values="wait")
    gaps, found = frame["later"] - frame["now"], table["later - now"]["wait"]
    assert (found.value, found.standard_error) == pytest.approx((gaps.mean(), gaps.sem()))
    assert found.converged and found.half_width < table["now: wait"].half_width / 20
    assert table["wait"].names == ["now: wait", "later: wait", "later - now: wait"]


def test_eps_governs_a_difference_too():
    def noise(stream, seed):
        return np.random.default_rng([stream, seed]).normal()

    table = js.replicate(
        {name: functools.partial(noise, i) for i, name in enumerate("ab")}, eps=0.2
    )
    assert table["a"].half_width < 0.17 < table["b - a"].half_width < 0.2


def test_a_checkpoint_extends_to_a_smaller_eps_and_survives_a_torn_line(tmp_path):
    path, calls = tmp_path / "runs", []
    first = js.replicate(counting(day, []), eps=2, checkpoint=path)
    assert js.load(path).data["seed"].tolist() == first.data["seed"].tolist()
    path.write_bytes(path.read_bytes()[:-9])
    second = js.replicate(counting(day, calls), eps=0.8, checkpoint=path)
    assert list(second) == list(js.replicate(day, eps=0.8))
    assert_only_new_runs(calls, SEEDS[int(first[0].time) - 1 : int(second[0].time)])
    assert list(js.replicate(day, eps=2, checkpoint=path)) == list(first)


def test_a_stored_table_opens_whole():
    table = js.load(Path(__file__).parents[1] / "fixtures" / "summary-1.npz")
    draws = np.array([random.Random(seed).random() for seed in SEEDS[:20]])
    assert table.names == ["a: x", "b: x", "b - a: x"] and table.converged
    assert table.data["x"].tolist() == pytest.approx([*draws, *draws**2])
    assert table["b - a: x"].value == pytest.approx((draws**2 - draws).mean())


def test_a_stored_checkpoint_still_goes_on(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "replications-1.jsonl", tmp_path)

    def model(seed):
        return {"x": random.Random(seed).random()}

    calls = []
    table = js.replicate({"a": counting(model, calls)}, eps=0.1, checkpoint=path)
    assert list(table) == list(js.replicate({"a": model}, eps=0.1))
    assert_only_new_runs(calls, SEEDS[20 : int(table[0].time)], stored=20)
    assert json.loads(Path(path).read_text().partition("\n")[0])["version"] == 3
    assert js.load(path).data["x"].tolist()[:20] == table.data["x"].tolist()[:20]


@pytest.mark.parametrize("fault", ["model", "seed", "foreign", "damaged", "newer"])
def test_another_file_is_refused_and_left_alone(tmp_path, fault):
    js.replicate(day, eps=5, checkpoint=(path := tmp_path / "runs"))
    edits = {
        "foreign": ("format", "x"),
        "damaged": ('"run": 3', '"run'),
        "newer": ('version": 3,', 'version": 9,'),
    }
    path.write_text(text := path.read_text().replace(*edits.get(fault, ("", ""))))
    model = functools.partial(day, shift=fault == "model")
    with pytest.raises(ValueError, match="left as it is"):
        js.replicate(model, eps=1, seed=int(fault == "seed"), checkpoint=path)
    assert path.read_text() == text


@pytest.mark.extended
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_checkpoint_survives_a_signal(environment, tmp_path, ending, workers):
    path = tmp_path / "runs"
    source = (
        "import os, random, time\n"
        "calls = []\n"
        "def model(seed):\n"
        "    calls.append(seed)\n"
        "    time.sleep(0.02 if os.getenv('SLOW') else 0)\n"
        "    return random.Random(seed).random()\n"
    )
    code = source + (
        # A job that a shell has put in the background starts with Ctrl-C ignored.
        "import signal, jaxstop as js\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"js.replicate(model, eps=0.01, workers={workers}, checkpoint={str(path)!r})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], env=environment | {"SLOW": "1"}, stderr=subprocess.DEVNULL
    ) as job:
        while job.poll() is None and not (path.exists() and path.read_text().count("\n") > 30):
            time.sleep(0.05)
        job.send_signal(getattr(signal, ending))
        assert job.wait(20) != 0
    kept, space = len(js.load(path).data["seed"]), {"__name__": "__main__"}
    exec(source, space)
    model, calls = space["model"], space["calls"]
    table = js.replicate(model, eps=0.01, checkpoint=path)
    assert kept > 20 and len(calls) <= table[0].time - kept // 2 + 6
    assert list(table) == list(js.replicate(model, eps=0.01))


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        (lambda _: 1 / 0, RuntimeError, "failed with ZeroDivisionError"),
        (lambda x: x | {"wait": np.nan}, ValueError, "returned NaN for 'wait'"),
        (lambda x: x | {"wait": "failed"}, ValueError, "returned no number for 'wait'"),
        (lambda x: x | {"wait": np.ma.masked}, ValueError, "returned NaN for 'wait'"),
        (lambda x: {"cost": x["cost"]}, ValueError, "returned no 'wait'"),
        (lambda x: x | {"new": 1}, ValueError, "returned 'new'"),
        (lambda _: None, TypeError, "returned None"),
    ],
)
def test_a_bad_run_is_named_by_its_seed_and_loses_nothing(change, kind, message):
    with pytest.raises(kind, match=rf"seed {SEEDS[7]} \(replication 8\), {message}") as caught:
        js.replicate(changed_at(7, change), eps=2)
    path, calls = Path(caught.value.__notes__[0].split("'")[1]), []
    table = js.replicate(counting(day, calls), eps=2, checkpoint=path)
    assert_only_new_runs(calls, SEEDS[7 : int(table[0].time)], stored=7)
    shutil.rmtree(path.parent)


def test_a_failure_beyond_the_stop_does_not_matter():
    stop = int((expected := js.replicate(day, eps=2))[0].time)
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        table = js.replicate(changed_at(stop, lambda _: 1 / 0), eps=2, executor=threads)
    assert list(table) == list(expected)


def test_a_stored_run_that_lacks_an_output_is_run_again(tmp_path):
    path, model = tmp_path / "runs", changed_at(3, lambda x: x | {"wait": np.nan})
    with pytest.warns(js.JaxstopWarning, match="'wait' has no usable interval"):
        assert js.replicate(model, eps={"cost": 3}, checkpoint=path)["wait"].status == "not_finite"
    assert list(js.replicate(day, eps=3, checkpoint=path)) == list(js.replicate(day, eps=3))


def test_a_model_that_ignores_its_seed_is_named():
    with pytest.warns(js.JaxstopWarning, match="(ignore|ignoring) its seed") as caught:
        table = js.replicate(lambda seed: day(42), eps=1, max_replications=50)
    assert "for 5 different seeds" in str(caught[0].message)
    assert {found.status for found in table} == {"zero_variance"}
    rng = np.random.default_rng(0)
    with pytest.warns(js.JaxstopWarning, match=r"run twice\. So it ignores its seed"):
        js.replicate(lambda seed: rng.normal(), eps=1)
    clock = iter(range(100))
    with pytest.warns(js.JaxstopWarning, match="state"):
        assert js.replicate(lambda seed: next(clock), eps=50)[0].status == "not_independent"


def test_the_seed_goes_to_the_parameter_of_that_name():
    def run_once(nurses=3, seed=0):
        return nurses + random.Random(seed).random()

    def numbered(rep, seed=42):
        return np.random.default_rng([seed, rep]).random()

    def unbound(nurses, seed=0):
        return run_once(nurses, seed)

    for model, nurses in ((run_once, 3), (functools.partial(unbound, nurses=4), 4)):
        data = js.replicate(model, eps=1).data
        assert data["value"][0] == nurses + random.Random(data["seed"][0]).random()
    assert js.replicate(numbered, eps=1).data["value"][0] == numbered(SEEDS[0])
    with pytest.raises(TypeError, match="takes 'nurses' first and also 'seed'"):
        js.replicate(unbound, eps=1)


def test_a_checkpoint_is_strict_json(tmp_path):
    model = changed_at(3, lambda x: x | {"wait": np.nan, "most": -np.inf})
    with pytest.warns(js.JaxstopWarning, match="a NaN or an infinity"):
        js.replicate(model, eps={"cost": 3}, checkpoint=tmp_path / "runs")
    for line in (tmp_path / "runs").read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)
    assert np.isnan(js.load(tmp_path / "runs").data["wait"][3])


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (3, {}, "model must be a function"),
        ({}, {}, "at least one scenario"),
        (day, {"eps": {"wait": -1}}, r"eps\['wait'\] must be"),
        (day, {"eps": {"Wait": 1}}, r"no 'Wait', .* Its outputs are \['wait', 'cost'\]"),
        (day, {"eps": 5, "relative": True}, "eps=0.05"),
        (day, {"max_replications": np.inf}, "max_replications must be"),
        (functools.partial(print, file=json.JSONDecoder()), {"workers": 2}, "must pickle"),
    ],
)
def test_bad_input_is_named(model, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.replicate(model, **{"eps": 1} | settings)


def test_the_plot_ends_at_each_rows_interval():
    table = js.replicate(day, eps=1)
    panels = js.plots.replications(table).figure.axes
    assert [ax.get_title() for ax in panels] == table.names
    for ax, found in zip(panels, table, strict=True):
        corners = ax.collections[0].get_paths()[0].vertices
        ends = corners[corners[:, 0] == found.time, 1]
        assert (ends.min(), ends.max()) == pytest.approx(found.interval)


def test_a_checkpoint_whose_folder_is_removed_in_mid_run_is_made_again(tmp_path):
    (folder := tmp_path / "results").mkdir()

    def model(seed):
        if seed == SEEDS[10]:
            shutil.rmtree(folder, ignore_errors=True)
        return day(seed)

    table = js.replicate(model, eps=2, checkpoint=folder / "runs")
    assert js.load(folder / "runs").data["seed"].tolist() == table.data["seed"].tolist()
