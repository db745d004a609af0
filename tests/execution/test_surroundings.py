"""Ctrl-C, meshes, limits on memory, forked workers and consoles that lack Greek letters."""

import concurrent.futures
import io
import multiprocessing
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxstop as js
from jaxstop.execution import programs, remote, threads
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import lanes

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's limits and signals")


@pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="an accelerator's ticks have set lengths"
)
def test_the_first_slice_is_one_block_and_no_slice_overruns(monkeypatch):
    slices = []

    def watched(plan, device):
        program = programs.program_for(plan, device)

        def run(*arguments):
            found = program.run(*arguments)
            slices.append((int(arguments[-1]), int(found[1].work[0])))
            return found

        return program._replace(run=run)

    monkeypatch.setattr(threads, "program_for", watched)
    rule = js.FixedSample(100 * lanes._MOST_BLOCKS_A_TICK, variance=js.BatchMeans(2))
    js.coverage(js.AR1(0.5), rule, eps=1, replications=2, workers=1)
    assert slices[0] == (1, 1) and all(done <= budget for budget, done in slices)


@on_linux
@pytest.mark.extended
def test_ctrl_c_ends_the_process_even_if_a_step_never_ends(environment, tmp_path):
    code = """
import signal, sys, jax, jaxstop as js
from jaxstop.execution import threads
signal.signal(signal.SIGINT, signal.default_int_handler)
print("kept", file=(log := open(sys.argv[1], "w")))
backlog = threads.make_backlog
threads.make_backlog = lambda *a, **k: (print("running", flush=True), backlog(*a, **k))[1]
def step(key, x):
    return x, jax.lax.while_loop(lambda y: y < 2, jax.numpy.cos, jax.random.uniform(key))
js.coverage(js.Markov(lambda key: 0.0, step, truth=0), js.FixedSample(100), eps=1)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path / "log"], env=environment, **pipes
    ) as job:
        try:
            job.stdout.readline()
            job.send_signal(signal.SIGINT)
            assert job.wait(120) == -signal.SIGINT
        finally:
            job.kill()
    assert (tmp_path / "log").read_text() == "kept\n"


@pytest.mark.extended
def test_a_mesh_changes_no_result(python):
    code = """
import jax, numpy as np, jaxstop as js
def results():
    monitor = js.Monitor(js.ChowRobbins(), eps=0.1)
    monitor.update(np.random.default_rng(0).normal(size=1000))
    timed = js.Markov(lambda key: 0.0, lambda key, x: (x, jax.random.normal(key), 0.5))
    return repr((monitor, js.run(timed, js.FixedSample(100), eps=1)))
jax.set_mesh(mesh := jax.make_mesh((2,), ("x",)))
with_mesh = results()
assert jax.sharding.get_mesh() == mesh
jax.set_mesh(None)
print(with_mesh == results())
"""
    assert python("-c", code, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu").split() == ["True"]


@on_linux
@pytest.mark.extended
def test_a_state_too_large_for_ulimit_is_refused_in_plain_words(python):
    code = """
import re, resource, jax, jax.numpy as jnp, jaxstop as js
jnp.zeros(1).block_until_ready()
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31,) * 2)
for size in (4 * 10**8, 15 * 10**7):
    model = js.Markov(lambda key: jnp.zeros(size), lambda key, x: (x[::-1] + 1, x[0]), truth=0)
    try:
        js.coverage(model, js.FixedSample(10), eps=1, replications=2)
    except ValueError as error:
        print(error)
"""
    refusal, failure = python("-c", code, JAX_PLATFORMS="cpu").splitlines()
    assert "needs at least 2.98 GiB" in refusal and "ulimit -v" in failure


def test_only_a_lack_of_memory_is_reworded():
    for text, kind in [("RESOURCE_EXHAUSTED: 8 bytes", ValueError), ("INTERNAL", RuntimeError)]:
        with pytest.raises(kind), engine_settings():
            raise jax.errors.JaxRuntimeError(text)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.extended
def test_a_forked_worker_starts_one_fresh_process_for_all_its_tasks():
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        first = pool.submit(remote._unforked, os.getpid).result()
        with pytest.raises(ValueError, match="invalid literal"):
            pool.submit(remote._unforked, int, "x").result()
        assert pool.submit(remote._unforked, os.getpid).result() == first
        assert pool.submit(os.getpid).result() != first


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_on_a_console_that_lacks_their_signs(encoding, monkeypatch):
    variances = js.variance_study(js.AR1(0.5), js.BatchMeans(2), time=100, replications=4)
    summary = js.summary(
        {"λ": np.random.default_rng(0).normal(size=1000), "名": np.arange(1000) % 7}
    )
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(variances, variances[0], summary, summary[0], flush=True)
    printed = sys.stdout.buffer.getvalue().decode(encoding)
    assert "as shares of sigma" in printed and "\nlambda " in printed


@pytest.mark.extended
def test_the_commands_csv_is_utf8_whatever_the_console(environment, tmp_path):
    values = "\n".join(map(str, np.random.default_rng(0).normal(size=1000)))
    (tmp_path / "run.csv").write_text(f"λ\n{values}", encoding="utf-8")
    command = [sys.executable, "-m", "jaxstop", "analyze", tmp_path / "run.csv", "--format", "csv"]
    settings = environment | {"PYTHONIOENCODING": "cp1252"}
    assert "λ," in subprocess.run(command, env=settings, capture_output=True).stdout.decode()
