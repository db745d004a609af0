"""JAX as its tutorials write it: `vmap` of a `while_loop` that splits a key each step, in 64-bit.

Every lane runs until the slowest has stopped, and the timing includes that wait.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from bench.baselines.critical import TABLE_SIZE, spread_limit, t_squared_table, t_squared_tail
from bench.outcome import Outcome
from bench.workloads import ARRIVAL_RATE, Workload

State = tuple[Array, ...]


def _precise(job: Workload, means: Array) -> Array:
    return job.sections * means.var() < spread_limit(job)


def _mm1(job: Workload, key: Array) -> tuple[Array, Array]:
    shape = (job.sections,)

    def step(state: State) -> State:
        _, key, check, clock, queue, area = state
        key, time_key, kind_key = random.split(key, 3)
        rate = ARRIVAL_RATE + (queue > 0)
        event = clock + random.exponential(time_key, shape) / rate
        # An event past the check is dropped, which is exact as holding times are memoryless.
        now = jnp.minimum(event, check)
        area += queue * (now - clock)
        move = jnp.where(random.uniform(kind_key, shape) * rate < ARRIVAL_RATE, 1, -1)
        queue += jnp.where(event < check, move, 0)
        due = (now == check).all()
        done = due & _precise(job, area / check)
        return done, key, check + jnp.where(due & ~done, job.check_every or 0, 0), now, queue, area

    zeros = jnp.zeros(shape)
    start = (jnp.array(False), key, jnp.array(job.first_check), zeros, zeros.astype(int), zeros)
    _, _, time, _, _, area = lax.while_loop(lambda state: ~state[0], step, start)
    return time, area.mean() / time


def _iid(job: Workload, key: Array) -> tuple[Array, Array]:
    table = jnp.asarray(t_squared_table())

    def running(state: State) -> Array:
        _, n, _, squares = state
        t2 = jnp.where(n < TABLE_SIZE, table[jnp.minimum(n, TABLE_SIZE - 1)], t_squared_tail(n))
        return t2 * (squares + 1) > (job.eps * n) ** 2

    def step(state: State) -> State:
        key, n, mean, squares = state
        key, draw_key = random.split(key)
        x = random.exponential(draw_key)
        new_mean = mean + (x - mean) / (n + 1)
        return key, n + 1, new_mean, squares + (x - mean) * (x - new_mean)

    start = (key, jnp.array(0), jnp.zeros(()), jnp.zeros(()))
    _, n, mean, _ = lax.while_loop(running, step, start)
    return n, mean


def _brownian(job: Workload, key: Array) -> tuple[Array, Array]:
    def advance(state: State, duration: float) -> State:
        key, time, position = state
        key, draw_key = random.split(key)
        noise = random.normal(draw_key, position.shape)
        return key, time + duration, position + duration**0.5 * noise

    _, time, position = lax.while_loop(
        lambda state: ~_precise(job, state[2] / state[1]),
        lambda state: advance(state, job.check_every or 0),
        advance((key, jnp.zeros(()), jnp.zeros(job.sections)), job.first_check),
    )
    return time, position.mean() / time


@functools.partial(jax.jit, static_argnums=(0, 1))
def _replicate(one: Callable, job: Workload, key: Array) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(one, job))(random.split(key, job.replications))


def _run(one: Callable, job: Workload, seed: int = 0) -> Outcome:
    with jax.enable_x64(True):
        times, estimates = map(np.asarray, _replicate(one, job, random.key(seed)))
    return Outcome(times.astype(float), np.abs(estimates - job.truth) <= job.eps)


mm1 = functools.partial(_run, _mm1)
iid = functools.partial(_run, _iid)
brownian = functools.partial(_run, _brownian)
