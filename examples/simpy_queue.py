"""Stop a SimPy model of a two-server queue once two of its outputs are precise enough."""

import numpy as np
import simpy

import jaxstop as js

ARRIVAL_RATE, SERVERS = 1.4, 2
rng = np.random.default_rng(0)
env = simpy.Environment()
desk = simpy.Resource(env, SERVERS)

# Each customer gives one wait, so the waits count equally. The length of the line is averaged over
# time, so its monitor is also told how long each length lasted.
waits, line = js.Monitor(eps=0.1), js.Monitor(eps=0.15)
length, changed = 0, 0.0


def change_line(by):
    global length, changed
    line.update(length, env.now - changed)
    length, changed = length + by, env.now


def customer():
    arrived = env.now
    change_line(+1)
    with desk.request() as turn:
        yield turn
        change_line(-1)
        waits.update(env.now - arrived)
        yield env.timeout(rng.exponential())


def arrivals():
    while not (waits.done and line.done):
        yield env.timeout(rng.exponential(1 / ARRIVAL_RATE))
        env.process(customer())


env.run(env.process(arrivals()))

load = ARRIVAL_RATE / SERVERS
exact_wait = load**2 / (1 - load**2)
print(f"wait: {waits.estimate}; exact {exact_wait:.3f}")
print(f"line: {line.estimate}; exact {ARRIVAL_RATE * exact_wait:.3f}")
