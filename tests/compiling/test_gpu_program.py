"""JAX's persistent cache can find the GPU's program again, since its text does not change.

Run as a script, this prints a digest of each named job's program.
"""

import dataclasses
import hashlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import pytest

import jaxstop as js
from bench.gpu.counts import jobs, shaped_for_a100
from jaxstop.execution import programs
from jaxstop.execution.job import Job
from jaxstop.jax_support.jax_settings import engine_settings


def init(key):
    return {"level": jnp.zeros(()), "noise": jnp.zeros(())}


def step(key, state):
    noise = jax.random.uniform(key) - 0.5
    level = 0.5 * state["level"] + noise + 0.2 * state["noise"]
    return {"level": level, "noise": noise}, level


class TwiceInARow(js.Rule):
    batches, min_time, check_every = 10, 40, 20

    def init(self):
        return 0

    def step(self, streak, look):
        half_width = look.student(9) * look.batch_means.std(ddof=1) / 10**0.5
        streak = jnp.where(half_width < look.tolerance, streak + 1, 0)
        return streak, js.Decision(stop=streak >= 2, half_width=half_width)


JOBS = jobs() | {"user": Job(js.Markov(init, step), TwiceInARow(), 0.1)}


class Lowered(Exception):
    """Carries a program's text out of the call that would have compiled it."""


def digest(job):
    """Hash the text that `programs` would compile for CUDA. Like JAX, leave out source lines."""
    lower = jax.stages.Traced.lower

    def for_cuda(traced, **_):
        raise Lowered(lower(traced, lowering_platforms=("cuda",)).as_text())

    with shaped_for_a100():
        plan = job.design(most_lanes=32768).plan
    with (
        engine_settings(),
        mock.patch.object(programs, "kept", lambda key, device, build: build()),
        mock.patch.object(jax.stages.Traced, "lower", for_cuda),
        pytest.raises(Lowered, match=r"stablehlo\.while") as caught,
    ):
        programs.program_for(plan, jax.devices()[0])
    return hashlib.sha256(str(caught.value).encode()).hexdigest()


@pytest.mark.extended
def test_another_process_with_a_new_eps_and_seed_lowers_the_same_programs(python):
    def digests(names, eps_factor, seed):
        lines = python(__file__, eps_factor, seed, *names, PYTHONHASHSEED=str(seed)).splitlines()
        return dict(map(str.split, lines))

    # What a process has traced before must not matter either.
    first, second = digests(list(JOBS), 1, 1), digests(list(JOBS)[::-1], 0.7, 2)
    assert first == second
    assert len(set(first.values())) == len(JOBS)


@pytest.mark.extended
def test_the_engine_is_compiled_through_jaxs_persistent_cache(python, tmp_path):
    script = (
        "import jax, jaxstop\n"
        "from jaxstop.compiling.kept import kept\n"
        "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        "options = {'xla_gpu_enable_command_buffer': 'FUSION'}\n"
        "kept(None, jax.devices()[0], lambda: jax.jit(abs).lower(1.0).compile(options))"
    )
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert ["cache_hits" in python("-c", script, **settings) for _ in range(2)] == [False, True]


if __name__ == "__main__":
    factor, seed, *names = sys.argv[1:]
    for name in names:
        job = JOBS[name]
        print(name, digest(dataclasses.replace(job, eps=job.eps * float(factor), seed=int(seed))))
