"""What compiles nothing never imports JAX, and nothing depends on when JAX is imported."""

import ast
import inspect
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxstop as js
from jaxstop import former_modules


def test_routes_that_compile_nothing_import_no_jax_and_answer_the_same_with_it(python):
    script = Path(__file__).with_name("routes.py")
    *results, loaded = python(script).splitlines()
    assert loaded == "[]"
    *results_after_jax, loaded = python(script, "--after-jax").splitlines()
    assert "'jax'" in loaded and results == results_after_jax


def test_every_public_name_is_listed_and_pickles_by_its_public_place():
    stub = ast.parse(Path(js.__file__).with_suffix(".pyi").read_text())
    assert sorted(ast.literal_eval(stub.body[-1].value)) == js.__all__
    assert set(dir(js)) == {*js.__all__, "typing", "__version__"}
    exec("from jaxstop import *", found := {})
    assert found.keys() - {"__builtins__"} == set(js.__all__)
    classes = [found[name] for name in js.__all__ if inspect.isclass(found[name])]
    assert {cls.__module__ for cls in classes} == {"jaxstop"}
    with pytest.raises(AttributeError):
        js.no_such_name  # noqa: B018


def test_every_former_place_of_a_class_unpickles():
    for module, members in former_modules._FORMER_MODULES.items():
        for name in members:
            assert callable(pickle.loads(f"cjaxstop.{module}\n{name}\n.".encode()))


@pytest.mark.extended
def test_a_function_that_is_the_first_to_import_jax_gets_64_bits(python):
    script = """
import numpy as np, jaxstop as js
x = 1e6 + np.random.default_rng(0).normal(size=(500, 2))
x[:, 0] += 1
found = js.analyze(x, target=js.FunctionOfMeans(lambda m: m.at[0].get() - m[1]), independent=True)
print(found.value, found.status)
"""
    x = 1e6 + np.random.default_rng(0).normal(size=(500, 2))
    value, status = python("-c", script).split()
    assert float(value) == pytest.approx(1 + (x[:, 0] - x[:, 1]).mean(), abs=1e-7)
    assert status == "converged"


_KEY = """
from jaxstop.compiling.key import key_of
from jaxstop.execution.job import Job
from jaxstop.jax_support.jax_settings import engine_settings
with engine_settings():
    print(key_of(None, Job(js.AR1(0.5), js.Auto(), 1.0, target=js.Quantile(0.9)).design().plan))
"""
_IN_THREADS = """
import concurrent.futures, sys, numpy as np, jaxstop as js
js.analyze(np.random.default_rng(0).normal(size=500), target=js.Quantile(0.9))
sys.setswitchinterval(1e-4)
with concurrent.futures.ThreadPoolExecutor(len(dir(js))) as pool:
    list(pool.map(lambda name: getattr(js, name), dir(js)))
"""
_IN_A_TRACE = """
import importlib, pkgutil, jaxstop as js, jax, jaxstop_kernels
def import_everything():
    for package in (js, jaxstop_kernels):
        for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
            if module.name != "jaxstop.__main__":
                importlib.import_module(module.name)
with jax.checking_leaks(), jax.enable_x64(True):
    assert not jax.make_jaxpr(import_everything)().eqns
assert not jax.live_arrays()
"""


@pytest.mark.extended
def test_a_programs_key_is_the_same_however_the_modules_came_to_be_imported(python):
    openings = ("import jax, jaxstop as js", _IN_THREADS, _IN_A_TRACE)
    keys = {python("-c", opening + _KEY).strip() for opening in openings}
    assert len(keys) == 1 and "None" not in keys


@pytest.mark.extended
def test_the_engine_can_be_first_used_inside_a_trace(python):
    script = """
import jaxstop as js, jax
run = jax.jit(lambda eps: js.simulate(js.AR1(0.5), js.Sectioning(), eps=eps, replications=4))
with jax.enable_x64(True):
    print(run(0.5).times.tolist())
"""
    plain = js.simulate(js.AR1(0.5), js.Sectioning(), eps=0.5, replications=4)
    assert ast.literal_eval(python("-c", script)) == plain.times.tolist()


@pytest.mark.extended
def test_jax_knows_the_result_of_simulate_before_any_name_is_used(python):
    """`jax.export.deserialize` needs it, and importing its module registers it."""
    assert "jaxstop.studies.simulation" in python(
        "-c", "import jax, jaxstop, sys; print(*sys.modules)"
    )
