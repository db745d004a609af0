"""Is a fourth nurse worth it? A terminating SimPy model of one day at a walk-in clinic."""

import functools

import numpy as np
import simpy

import jaxstop as js

OPEN_MINUTES, MINUTES_BETWEEN_ARRIVALS, MINUTES_A_VISIT = 480, 4, 10
# The clinic will pay for the nurse if she cuts the mean wait by this many minutes.
WORTHWHILE = 4


def one_day(nurses, seed):
    # A stream for each source of chance gives both staffing levels the same patients.
    arrivals, visits = np.random.default_rng(seed).spawn(2)
    env = simpy.Environment()
    staff, waits = simpy.Resource(env, nurses), []

    def patient(length):
        arrived = env.now
        with staff.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield env.timeout(length)

    def door():
        while env.now < OPEN_MINUTES:
            env.process(patient(visits.exponential(MINUTES_A_VISIT)))
            yield env.timeout(arrivals.exponential(MINUTES_BETWEEN_ARRIVALS))

    env.process(door())
    env.run()  # until the last patient has left
    return {"wait": np.mean(waits), "overtime": env.now - OPEN_MINUTES}


scenarios = {f"{nurses} nurses": functools.partial(one_day, nurses) for nurses in (3, 4)}
table = js.replicate(scenarios, eps={"wait": 1, "overtime": 3}, workers=2)
print(table)

low, high = table["4 nurses - 3 nurses: wait"].interval
verdict = "hire" if -high > WORTHWHILE else "do not hire" if -low < WORTHWHILE else "lower eps"
print(f"A fourth nurse cuts the mean wait by {-high:.1f} to {-low:.1f} minutes: {verdict}.")
