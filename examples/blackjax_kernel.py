"""Run a BlackJAX sampler until its posterior means are precise enough, in two ways.

First jaxstop runs the chains itself, with `run`. Then the script runs them in its own loop, and a
`Monitor` says when to stop.
"""

import blackjax
import jax
import jax.numpy as jnp

import jaxstop as js

CHAINS = 8
MEANS, SCALES = (1.0, -2.0), (1.0, 3.0)


def log_density(x):
    return -0.5 * jnp.sum(((x - jnp.array(MEANS)) / jnp.array(SCALES)) ** 2)


kernel = blackjax.mala(log_density, step_size=0.8)


def init(key):
    return kernel.init(5 * jax.random.normal(key, (2,)))


def step(key, state):
    state, _ = kernel.step(key, state)
    return state, state.position[1]


# A sampler's step defines a Markov chain. Given the step, jaxstop can run the chains, and can also
# repeat the whole run many times to measure the stopping rule's coverage.
model = js.Markov(init, step, truth=MEANS[1], name="MALA")
print(js.run(model, js.Auto(chains=CHAINS), eps=0.05, relative="sd"))
print(js.coverage(model, js.Auto(chains=CHAINS), eps=0.05, relative="sd", replications=200))


# When you write the sampling loop yourself, a position may be a dict of parameters. Pass each batch
# of draws to a Monitor, which says when every parameter's mean is precise enough.
def posterior(position):
    return -0.5 * position["mu"] ** 2 + log_density(position["theta"])


sampler = blackjax.mala(posterior, step_size=0.6)


@jax.jit
@jax.vmap
def advance(state, key):
    def one(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    return jax.lax.scan(one, state, jax.random.split(key, 500))


key, first, second = jax.random.split(jax.random.key(0), 3)
starts = {
    "mu": jax.random.normal(first, (CHAINS,)),
    "theta": jax.random.normal(second, (CHAINS, 2)),
}
states = jax.vmap(sampler.init)(starts)
monitor = js.Monitor(eps=0.05, relative="sd", chains=CHAINS, chain_axis=0)
while not monitor.done:
    key, use = jax.random.split(key)
    states, draws = advance(states, jax.random.split(use, CHAINS))
    monitor.update(draws)  # Each array has the shape (chains, steps, ...).
print("converged:", monitor.converged)
for (name, estimate), exact in zip(monitor.estimate.items(), (0.0, *MEANS), strict=True):
    print(f"{name}: {estimate}; exact {exact}")
