"""Sizing by users' arrays, and by a container's limits."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstop as js
from jaxstop import resources
from jaxstop.execution import programs, sizing
from jaxstop.execution.job import Job
from jaxstop.jax_support.jax_settings import engine_settings
from jaxstop_kernels import engine, samplers
from jaxstop_kernels.lanes import lane_layout

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="about the CPU back end")
GIB = 2**30
RULE = js.FixedSample(40, variance=js.KnownVariance(1))


def bootstrap_median(size):
    data = np.arange(float(size))
    return js.IID(lambda key: jnp.median(jax.random.choice(key, data, data.shape)), truth=size / 2)


def large_state(size):
    return js.Markov(lambda key: jnp.zeros(size), lambda key, x: (jnp.roll(x, 1) + 1, x[0]))


def plan_of(model, rule=RULE):
    return Job(model, rule, 1.0).design().plan


@pytest.mark.extended
@pytest.mark.parametrize("model", [bootstrap_median(50_000), large_state(10**6)])
def test_the_compiled_program_fits_a_workers_share(model):
    plan = plan_of(model)
    with engine_settings():
        arguments = plan, lane_layout(plan), programs.make_backlog(plan, [], []), 1
        used = jax.jit(engine.run, donate_argnums=1).lower(*arguments).compile().memory_analysis()
    assert plan.lanes > 1
    assert used.temp_size_in_bytes + used.argument_size_in_bytes < 1.5 * sizing.NATIVE.bytes


def test_shared_constants_cost_no_lanes():
    data = np.arange(1e6)
    model = js.IID(lambda key: jax.random.choice(key, jnp.cumsum(data)))
    assert plan_of(model).lanes == plan_of(js.IID(jax.random.normal)).lanes


@pytest.mark.extended
def test_results_ignore_the_memory_allowed(monkeypatch):
    def estimates():
        return js.coverage(bootstrap_median(11), RULE, eps=1, replications=5)[0].estimates.tolist()

    roomy = estimates()
    monkeypatch.setattr(samplers, "_MOST_BYTES_AT_ONCE", 1)
    for name in ("NATIVE", "DISPATCHED"):
        monkeypatch.setattr(sizing, name, dataclasses.replace(getattr(sizing, name), bytes=1))
    assert plan_of(bootstrap_median(11)).lanes == 1
    assert estimates() == roomy


def test_what_cannot_fit_is_refused_before_any_compilation(monkeypatch, compilations):
    monkeypatch.setattr(resources, "memory", lambda: 4 * GIB)
    with pytest.raises(ValueError, match=r"One call of dist needs at least 7\.45 GiB.*smaller"):
        plan_of(js.IID(lambda key: jax.random.normal(key, (10**9,)).mean()))
    with pytest.raises(ValueError, match=r"10 sections needs at least 7\.45 GiB.*fewer sections"):
        plan_of(large_state(10**8), js.Sectioning(10))
    assert not compilations
    assert sizing.useful_workers(plan_of(large_state(10**8)), 100, 8) == 1


def test_a_large_array_that_is_never_stored_is_not_refused(monkeypatch):
    def spread(key):
        x = jax.random.normal(key, (50_000,))
        return jnp.abs(x[:, None] - x).mean()

    monkeypatch.setattr(resources, "memory", lambda: 4 * GIB)
    assert plan_of(js.IID(spread)).lanes == 1


V2 = "30 23 0:26 {root} {top} rw shared:4 - cgroup2 cgroup2 rw"
V1 = "33 32 0:30 {root} {top} rw - cgroup cgroup rw,cpu,cpuacct,memory"
PERIOD = {"a/cpu.cfs_period_us": 100_000, "a/b/cpu.cfs_period_us": 100_000}
UNLIMITED = {"a/b/cpu.cfs_quota_us": -1, "a/b/memory.limit_in_bytes": 2**63 - 4096}


@pytest.mark.parametrize(
    ("mount", "root", "group", "files", "cores", "memory"),
    [
        (V2, "/", "0::/", {"cpu.max": "250000 100000", "memory.max": 1000}, 3, 1000),
        (V2, "/", "0::/a", {"a/cpu.max": "max 100000", "a/memory.max": "max"}, 64, None),
        (V2, "/", "0::/a/b", {"a/cpu.max": "2 1", "a/b/cpu.max": "8 1", "memory.max": 9}, 2, 9),
        (V2, "/", "0::/a", {"a/cpu.max": "10000 100000", "b/memory.max": 5}, 1, None),
        (V2, "/pod", "0::/pod/a", {"a/cpu.max": "5 1"}, 5, None),
        (V2, "/", "0::/", {"cpu.max": "5 0", "memory.max": ""}, 64, None),
        (
            V1,
            "/",
            "3:cpuset:/\n2:cpu,cpuacct,memory:/a/b",
            PERIOD | UNLIMITED | {"a/cpu.cfs_quota_us": 400_000, "a/memory.limit_in_bytes": 77},
            4,
            77,
        ),
        (V1, "/", "2:cpu,cpuacct,memory:/a/b", PERIOD | UNLIMITED, 64, None),
        ("", "", "", {}, 64, None),
    ],
)
def test_control_groups(tmp_path, monkeypatch, mount, root, group, files, cores, memory):
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64), raising=False)
    physical, top = resources.memory.__wrapped__(), tmp_path / "control groups"
    (top / "a" / "b").mkdir(parents=True)
    (top / "b").mkdir()
    for name, text in files.items():
        (top / name).write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text(group + "\n")
    escaped = top.as_posix().replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(mount.format(root=root, top=escaped) + "\n")
    assert sizing.default_workers() == cores
    assert resources.memory.__wrapped__() == (memory or physical)
