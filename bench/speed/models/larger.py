"""Models of the size that people simulate, written the obvious way."""

import jax
import jax.numpy as jnp
from jax import lax, random

import jaxstop as js
from bench.speed.models import settings as s


def network() -> js.Markov:
    """An open network of queues, uniformised. The output is the number in it."""

    def step(key, queues):
        pick, kind, route = random.split(key, 3)
        i, arrival = random.randint(pick, (), 0, s.STATIONS), random.uniform(kind) < s.ARRIVING
        chances = jnp.append(jnp.asarray(s.ROUTING)[i], s.LEAVING)
        j, busy = random.choice(route, s.STATIONS + 1, p=chances), (queues[i] > 0) & ~arrival
        queues = queues.at[i].add(1.0 * arrival - busy).at[j].add(1.0 * busy, mode="drop")
        return queues, queues.sum()

    return js.Markov(lambda key: jnp.zeros(s.STATIONS), step)


def call_centre() -> js.Markov:
    """Return a first-come, first-served call centre, whose state is each agent's work left."""

    def step(key, work):
        service, gap = random.split(key)
        i = jnp.argmin(work)
        left = work.at[i].add(random.exponential(service)) - random.exponential(gap) / s.CALLS
        return jnp.maximum(left, 0), work[i]

    return js.Markov(lambda key: jnp.zeros(s.AGENTS), step)


def langevin() -> js.Markov:
    """Return a Langevin sampler for a logistic regression, with gradients from `jax.grad`."""

    def potential(theta):
        scores = s.DESIGN @ theta
        return jnp.sum(jnp.logaddexp(0, scores) - s.RESPONSES * scores) + theta @ theta / 2

    def step(key, theta):
        theta = theta - 0.005 * jax.grad(potential)(theta) + 0.1 * random.normal(key, theta.shape)
        return theta, theta[0]

    return js.Markov(lambda key: jnp.zeros(s.DESIGN.shape[1]), step)


def outbreak() -> js.Markov:
    """Return a model that runs a whole epidemic in each step, and outputs its final size."""

    def event(state):
        key, well, ill = state
        key, kind = random.split(key)
        spreads = random.uniform(kind) < s.SPREAD * well / (s.SPREAD * well + s.POPULATION)
        return key, well - spreads, ill + jnp.where(spreads, 1, -1)

    def step(key, _):
        end = lax.while_loop(lambda state: state[2] > 0, event, (key, s.POPULATION - 1, 1))
        return 0.0, s.POPULATION - 1.0 * end[1]

    return js.Markov(lambda key: 0.0, step)


def rotor() -> js.Markov:
    """Overdamped Langevin motion in a periodic potential."""

    def step(key, x):
        x = x - 0.05 * (jnp.sin(x) + 0.5 * jnp.sin(2 * x)) + 0.1**0.5 * random.normal(key)
        return x, jnp.cos(x)

    return js.Markov(lambda key: 0.0, step)


def heston() -> js.Markov:
    """Return a model that runs a year of Heston's process in each step, for a call's payoff."""

    def day(state, z):
        x, variance = state
        positive = jnp.maximum(variance, 0)
        sd, shock = jnp.sqrt(positive / s.DAYS), -0.7 * z[0] + 0.51**0.5 * z[1]
        variance = variance + 2 * (0.04 - positive) / s.DAYS + 0.3 * sd * shock
        return (x - positive / (2 * s.DAYS) + sd * z[0], variance), None

    def step(key, _):
        (x, _), _ = lax.scan(day, (0.0, 0.04), random.normal(key, (s.DAYS, 2)))
        return 0.0, jnp.maximum(s.SPOT * jnp.exp(x) - s.STRIKE, 0)

    return js.Markov(lambda key: 0.0, step)


def lattice() -> js.Markov:
    """Ising's model on a torus, one spin a step."""

    def step(key, spins):
        pick, accept = random.split(key)
        i, j = random.randint(pick, (2,), 0, s.SIDE)
        field = spins[i - 1, j] + spins[(i + 1) % s.SIDE, j]
        field += spins[i, j - 1] + spins[i, (j + 1) % s.SIDE]
        flip = random.uniform(accept) < jnp.exp(-0.6 * spins[i, j] * field)
        spins = spins.at[i, j].multiply(jnp.where(flip, -1.0, 1.0))
        return spins, spins[i, j] * field

    return js.Markov(lambda key: jnp.ones((s.SIDE, s.SIDE)), step)
