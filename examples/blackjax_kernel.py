"""Stop a BlackJAX kernel: first inside jaxstop's engine, and then in a loop of one's own."""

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


# A kernel is a Markov model, so jaxstop can run its chains, and measure the rule on them too.
model = js.Markov(init, step, truth=MEANS[1], name="MALA")
print(js.run(model, js.Auto(chains=CHAINS), eps=0.05, relative="sd"))
print(js.coverage(model, js.Auto(chains=CHAINS), eps=0.05, relative="sd", replications=200))


@jax.jit
def advance(states, key):
    def one(states, key):
        states, _ = jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)
        return states, states.position

    return jax.lax.scan(one, states, jax.random.split(key, 500))


key, start = jax.random.split(jax.random.key(0))
states = jax.vmap(init)(jax.random.split(start, CHAINS))
monitor = js.Monitor(eps=0.05, relative="sd", chains=CHAINS)
while not monitor.done:
    key, use = jax.random.split(key)
    states, positions = advance(states, use)
    monitor.update(positions)  # (steps, chains, outputs)
for estimate, exact in zip(monitor.estimate, MEANS, strict=True):
    print(f"{estimate}; exact {exact}")
