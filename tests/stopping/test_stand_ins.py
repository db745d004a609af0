"""What `replicate` takes from workers and checkpoints is what the caller's own model gives."""

import concurrent.futures
import importlib
import multiprocessing
import os
import random
import subprocess
import sys
import threading
import time
import warnings
import weakref
from random import expovariate

import numpy as np
import pytest
from scipy import stats

import jaxstop as js
from jaxstop.stopping.replication.seeds import Seeds

pytestmark = pytest.mark.filterwarnings("error::jaxstop.JaxstopWarning")
SEEDS = Seeds(0)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Imports a user's module with this text, which workers can import too."""
    monkeypatch.syspath_prepend(tmp_path)

    def imported(text):
        (tmp_path / "users_module.py").write_text(f"import numpy as np, random\n{text}")
        importlib.invalidate_caches()
        return importlib.import_module("users_module")

    yield imported
    sys.modules.pop("users_module", None)


def defined(text, **names):
    """As in a script or a notebook."""
    space = {"__name__": "__main__", "np": np, "random": random} | names
    exec(text, space)
    return space["model"]


def seeding_the_globals():
    service = stats.expon()

    def model(seed):
        np.random.seed(seed)
        random.seed(seed)
        first = service.rvs()
        time.sleep(0.001)
        return first + expovariate(1)

    return model


@pytest.mark.extended
def test_the_global_generators_work_in_workers_and_threads():
    expected = list(js.replicate(seeding_the_globals(), eps=0.6))
    assert list(js.replicate(seeding_the_globals(), eps=0.6, workers=2)) == expected
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        assert list(js.replicate(seeding_the_globals(), eps=0.6, executor=threads)) == expected


@pytest.mark.extended
def test_the_global_generators_work_on_dask_with_threads():
    from dask.distributed import Client

    with Client(n_workers=1, threads_per_worker=3, dashboard_address=None) as client:
        found = js.replicate(seeding_the_globals(), eps=0.6, executor=client)
    assert list(found) == list(js.replicate(seeding_the_globals(), eps=0.6))


@pytest.mark.parametrize(
    "result",
    [
        "params.level * random.Random(seed).expovariate(1)",
        "params.level * random.expovariate(1)",
        "random.Random(seed).expovariate(1) > params.level",
    ],
)
def test_a_setting_that_workers_lack_is_named(module, result):
    params = module("level = 2")
    params.level = 3
    warnings.filterwarnings("ignore", ".*every run will be made here as well")
    with pytest.raises(ValueError, match=r"users_module\.level is 3 here and 2 in the workers"):
        js.replicate(defined(f"model = lambda seed: {result}", params=params), eps=0.1, workers=2)


@pytest.mark.extended
def test_a_refused_workers_runs_do_not_spoil_the_checkpoint(module, tmp_path):
    params = module("level = 2\ndef model(seed): return level * random.Random(seed).random()")
    params.level = 3
    with pytest.raises(ValueError, match="do not run your model"):
        js.replicate(params.model, eps=1, workers=2, checkpoint=tmp_path / "runs")
    found = js.replicate(params.model, eps=1, checkpoint=tmp_path / "runs")
    assert list(found) == list(js.replicate(params.model, eps=1))


@pytest.mark.parametrize("other", ["random.Random(seed).random()", "random.random()"])
def test_a_generator_that_each_run_would_get_a_copy_of_is_named(other):
    model = defined(f"rng = np.random.default_rng(1)\nmodel = lambda seed: rng.normal() + {other}")
    with pytest.raises(ValueError, match="rng"):
        js.replicate(model, eps=0.5, workers=2)


@pytest.mark.extended
def test_a_model_that_only_workers_can_run_goes_on_and_says_so():
    def model(seed, caller=os.getpid()):  # noqa: B008
        assert os.getpid() != caller, "no licence"
        return random.Random(seed).random()

    with pytest.warns(js.JaxstopWarning, match=r"(?s)no licence.*cannot be compared"):
        assert js.replicate(model, eps=0.5, workers=2).converged


@pytest.mark.extended
def test_an_unseeded_coin_is_sound_in_workers():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ignores its seed")
        table = js.replicate(lambda seed: np.random.random() < 0.3, eps=0.1, workers=2)
    assert table[0].value == pytest.approx(0.3, abs=0.25)


WAITS = """
waits = []
def model(seed):
    {}
    waits.extend(np.random.default_rng(seed).exponential(size=50))
    return {}
"""


@pytest.mark.parametrize(
    "result",
    ["np.mean(waits)", "np.percentile(waits, 90)", "max(waits)", "round(np.mean(waits), 3)"],
)
def test_a_list_that_is_never_cleared_is_named(result):
    warnings.filterwarnings("ignore", ".*exactly the same result")  # as a running maximum may have
    for seed in range(5):
        with pytest.raises(ValueError, match=r"keeps some state.*changes waits"):
            js.replicate(defined(WAITS.format("", result)), eps=1, seed=seed)
    assert js.replicate(defined(WAITS.format("waits.clear()", result)), eps=1).converged


@pytest.mark.extended
def test_such_a_list_is_named_in_workers_too(module):
    with pytest.raises(ValueError, match="changes waits"):
        js.replicate(module(WAITS.format("", "np.mean(waits)")).model, eps=1, workers=2)


def test_state_that_shows_late_is_found_at_the_end():
    calls = []

    def model(seed):
        calls.append(seed)
        return random.Random(seed).random() + 0.01 * (len(calls) > 15)

    with pytest.raises(ValueError, match="keeps some state"):
        js.replicate(model, eps=1)


def test_state_in_an_output_that_is_only_reported_spoils_that_row_alone():
    model = defined(WAITS.format("", "{'all': np.mean(waits), 'own': np.mean(waits[-50:])}"))
    with pytest.warns(js.JaxstopWarning):
        table = js.replicate(model, eps={"own": 1})
    assert [found.status for found in table] == ["not_independent", "converged"]


def late(limit, note=""):
    return defined(
        f"def model(seed):\n    {note}\n    calls.append(seed)\n"
        f"    return random.Random(seed).expovariate(1) > {limit}",
        calls=[],
    )


@pytest.mark.extended
@pytest.mark.parametrize(("before", "after"), [(2, 3), (3, 2), (2, 2.3)])
def test_an_edit_that_changes_few_runs_is_found(tmp_path, before, after):
    for seed in range(8):
        settings = {"eps": 0.03, "seed": seed, "checkpoint": tmp_path / str(seed)}
        js.replicate(late(before), **settings)
        with pytest.raises(ValueError, match=r"another model.*the code of model differs"):
            js.replicate(late(after), **settings)


def test_a_changed_value_or_file_is_named(tmp_path):
    text = "model = lambda seed: random.Random(seed).random() < LIMIT * float(FILE.read_text())"
    (file := tmp_path / "scale.txt").write_text("1")
    settings = {"eps": 0.05, "checkpoint": tmp_path / "runs"}
    js.replicate(defined(text, LIMIT=0.1, FILE=file), **settings)
    with pytest.raises(ValueError, match=r"LIMIT is 0\.2 and was 0\.1"):
        js.replicate(defined(text, LIMIT=0.2, FILE=file), **settings)
    file.write_text("2")
    with pytest.raises(ValueError, match=r"the file scale\.txt differs"):
        js.replicate(defined(text, LIMIT=0.1, FILE=file), **settings)


@pytest.mark.extended
def test_a_harmless_edit_keeps_the_runs_and_is_checked_once(tmp_path):
    settings = {"eps": 0.03, "checkpoint": tmp_path / "runs"}
    expected = js.replicate(late(2), **settings)
    for note, repeats in [("# A comment.", False), ("unused = 1", True), ("unused  =  1", False)]:
        model = late(2, note)
        assert list(js.replicate(model, **settings)) == list(expected)
        calls = len(model.__globals__["calls"])
        assert calls >= expected[0].time if repeats else calls <= 6


@pytest.mark.parametrize("place", [3, 17, 38])
def test_an_edit_that_changes_one_run_is_found(tmp_path, place):
    text = "model = lambda seed: random.Random(seed).random() + 0.01 * (seed in RARE{})"
    settings = {"eps": 0.09, "checkpoint": tmp_path / "runs"}
    js.replicate(defined(text.format("[:0]"), RARE=[SEEDS[place]]), **settings)
    with pytest.raises(ValueError, match=rf"another model.*replication {place + 1}\)"):
        js.replicate(defined(text.format(""), RARE=[SEEDS[place]]), **settings)


def test_an_edit_of_a_small_integer_is_found(tmp_path):
    text = """
def model(seed):
    demand = random.Random(seed).expovariate(0.4)
    return 100 + demand + 5 * (demand > {})
"""
    js.replicate(defined(text.format(20)), eps=0.3, checkpoint=tmp_path / "runs")
    with pytest.raises(ValueError, match=r"another model.*the code of model differs"):
        js.replicate(defined(text.format(10)), eps=0.3, checkpoint=tmp_path / "runs")


def test_a_new_output_is_left_out_or_asked_about(tmp_path):
    def model(seed, more=False):
        return {"x": random.Random(seed).random()} | ({"y": seed % 7} if more else {})

    js.replicate(model, eps=1, checkpoint=(path := tmp_path / "runs"))
    with pytest.raises(ValueError, match="stored runs lack 'y'"):
        js.replicate(lambda seed: model(seed, True), eps=1, checkpoint=path)
    table = js.replicate(lambda seed: model(seed, True), eps={"x": 0.1}, checkpoint=path)
    assert table.converged and "Left out of the table: 'y'" in str(table)


def test_a_model_that_does_not_repeat_goes_on_unless_it_is_edited(tmp_path):
    def call(level):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*ignores its seed")
            model = defined("model = lambda seed: LEVEL + random.random()", LEVEL=level)
            return js.replicate(model, eps=1, checkpoint=tmp_path / "runs")

    assert call(1)[0].value == call(1)[0].value
    with pytest.raises(ValueError, match="LEVEL is 2"):
        call(2)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("os._exit(1)", "killed its worker"), ("raise Odd(1, 2)", "failed with .*Odd: 3")],
)
def test_a_failure_in_a_worker_is_blamed_on_its_own_seed(fault, message, tmp_path):
    model = defined(
        "class Odd(Exception):\n    def __init__(self, a, b): super().__init__(a + b)\n"
        f"def model(seed):\n    if seed == {SEEDS[11]}: {fault}\n"
        "    time.sleep(0.02)\n    return random.Random(seed).random()",
        os=os,
        time=time,
    )
    with pytest.raises(RuntimeError, match=rf"seed {SEEDS[11]} \(replication 12\), {message}"):
        js.replicate(model, eps=0.1, workers=2, checkpoint=tmp_path / "runs")
    assert len(js.load(tmp_path / "runs").data["seed"]) == 11


@pytest.mark.extended
def test_workers_print_what_the_model_does_and_nothing_else(environment, tmp_path):
    code = (
        "import os, random, jaxstop as js\n"
        "def model(seed):\n"
        "    print('run', os.environ.get('OPENBLAS_NUM_THREADS'))\n"
        "    return random.Random(seed).random()\n"
        "for _ in range(12): js.replicate(model, eps=1, workers=2)\n"
    )
    plain = {name: x for name, x in environment.items() if not name.endswith("_THREADS")}
    done = subprocess.run([sys.executable, "-c", code], env=plain, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert len([line for line in done.stdout.splitlines() if line != "run None"]) >= 12 * 20


RARE = """
def simulate(settings, seed):
    rng = np.random.default_rng(seed)
    return rng.normal(10, 1) + {} * (rng.random() < 0.01)
model = lambda seed: simulate(params, seed)
"""


@pytest.mark.extended
@pytest.mark.parametrize(("before", "after"), [("params.repair", "params.repair"), ("0.0", "99.0")])
def test_an_edit_that_adds_a_rare_event_is_found(module, tmp_path, before, after):
    params = module("")
    for seed in range(5):
        settings, params.repair = {"eps": 0.07, "seed": seed, "checkpoint": tmp_path / str(seed)}, 0
        js.replicate(defined(RARE.format(before), params=params), **settings)
        params.repair = 99
        with pytest.raises(ValueError, match="another model"):
            js.replicate(defined(RARE.format(after), params=params), **settings)


@pytest.mark.extended
def test_so_is_a_setting_that_does_in_a_module_that_is_passed_on(module):
    params = module("repair = 0")
    params.repair, model = 99, defined(RARE.format("settings.repair"), params=params)
    with (
        pytest.warns(js.JaxstopWarning, match="every run will be made here"),
        pytest.raises(ValueError, match="repair is 99 here and 0 in the workers"),
    ):
        js.replicate(model, eps=0.07, workers=2)


@pytest.mark.extended
def test_a_cache_that_the_caller_has_filled_is_no_difference(module):
    found = module(
        "DATA = {}\ndef model(seed):\n"
        "    return DATA.setdefault('level', 3) + random.Random(seed).random()"
    )
    assert list(js.replicate(found.model, eps=1)) == list(
        js.replicate(found.model, eps=1, workers=2)
    )


def test_one_scenarios_setting_does_not_leak_into_the_next():
    def scenarios(second):
        return defined(
            "config = {'service': 1.0}\n"
            "def total(seed): return config['service'] * random.Random(seed).random()\n"
            "def faster(seed): config['service'] = 0.5; return total(seed)\n"
            f"def usual(seed): {second}; return total(seed)\n"
            "model = {'faster': faster, 'usual': usual}"
        )

    with pytest.raises(ValueError, match=r"'usual'.*alone.*change config\['service'\]"):
        js.replicate(scenarios("pass"), eps=1)
    assert js.replicate(scenarios("config['service'] = 1.0"), eps=1).converged


def test_a_model_that_works_on_its_own_attributes_is_right_in_threads():
    class Simulation:
        def run(self, seed):
            self.total = random.Random(seed).random()
            time.sleep(0.001)
            return self.total

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        found = js.replicate(Simulation().run, eps=0.1, executor=threads)
    assert list(found) == list(js.replicate(Simulation().run, eps=0.1))


SET_BACK = """
class g: mean = 1
def day(seed): time.sleep(0.001); return g.mean * random.Random(seed).random()
def doubled(seed):
    old, g.mean = g.mean, 2
    try: return day(seed)
    finally: g.mean = {}
model = {{'a': day, 'b': doubled}}
"""


# Threads that each save the old value may leave the new one there for good.
@pytest.mark.parametrize("restored", ["old", "1"])
@pytest.mark.parametrize("seed", range(3))
def test_scenarios_that_set_a_global_and_set_it_back_are_right_in_threads(restored, seed, tmp_path):
    def table(**options):
        scenarios = defined(SET_BACK.format(restored), time=time)
        return list(js.replicate(scenarios, eps=0.2, seed=seed, **options))

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert table(executor=threads, checkpoint=tmp_path / "runs") == table()
    assert table(checkpoint=tmp_path / "runs") == table()


@pytest.mark.extended
def test_they_are_right_in_the_threads_of_a_dask_worker_too(module):
    from dask.distributed import Client

    scenarios = module("import time\n" + SET_BACK.format(1)).model
    with Client(n_workers=1, threads_per_worker=3, dashboard_address=None) as client:
        found = js.replicate(scenarios, eps=0.2, executor=client)
    assert list(found) == list(js.replicate(scenarios, eps=0.2))


def test_a_sound_model_keeps_its_threads():
    def model(seed):
        if seed in (SEEDS[10], SEEDS[11]) and threading.current_thread() is not caller:
            meeting().wait(20)
        return random.Random(seed).random()

    caller, barrier = threading.current_thread(), threading.Barrier(2)
    meeting = weakref.ref(barrier)  # so that the model holds nothing that changes
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        assert js.replicate(model, eps=0.2, executor=threads).converged


@pytest.mark.extended
@pytest.mark.parametrize("seed", range(8))
def test_a_setting_that_a_rare_run_leaves_changed_is_named(seed):
    model = defined(
        """
def model(seed):
    demand = np.random.default_rng(seed).poisson(6)
    cost = demand + 20.0 * max(demand - SETTINGS["beds"], 0)
    if demand > 11:
        SETTINGS.update(beds=12)
    return cost
""",
        SETTINGS={"beds": 10},
    )
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(ValueError, match=r"keeps some state.*SETTINGS\['beds'\]"),
    ):
        js.replicate(model, eps=0.3, seed=seed)


@pytest.mark.parametrize("place", ['"cap.txt"', '"data" / "cap.txt"', '"data/cap.txt"'])
def test_a_file_beside_the_model_is_part_of_it(module, tmp_path, place):
    (tmp_path / "data").mkdir()
    path = tmp_path / ("data/cap.txt" if "data" in place else "cap.txt")
    path.write_text("50")
    model = module(
        f"""
from pathlib import Path
def model(seed):
    cap = float((Path(__file__).parent / {place}).read_text())
    return min(np.random.default_rng(seed).exponential(), cap)
"""
    ).model
    js.replicate(model, eps=0.12, checkpoint=tmp_path / "runs")
    path.write_text("4")
    with pytest.raises(ValueError, match=r"another model.*cap\.txt"):
        js.replicate(model, eps=0.12, checkpoint=tmp_path / "runs")


RACE = """
import time
RATE = 1.0
def model(seed):
    global RATE
    old, RATE = RATE, random.Random(seed).random()
    try:
        time.sleep(0.001)
        return RATE
    finally:
        RATE = old
"""


@pytest.mark.parametrize("has_source", [False, True])
def test_a_model_that_sets_a_global_for_each_run_is_right_in_two_threads(module, has_source):
    expected = js.replicate(defined(RACE), eps=0.05)
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        model = module(RACE).model if has_source else defined(RACE)
        assert list(js.replicate(model, eps=0.05, executor=threads)) == list(expected)


@pytest.mark.extended
def test_a_lambda_runs_in_the_standard_process_pool():
    model = defined("model = lambda seed: random.Random(seed).random()")
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(js.replicate(model, eps=1, executor=pool)) == list(js.replicate(model, eps=1))
