"""Choose how many nurses a walk-in clinic needs, from a SimPy model of one day."""

import functools

import numpy as np
import simpy

import jaxstop as js

OPEN_MINUTES, MINUTES_BETWEEN_ARRIVALS, MINUTES_A_VISIT = 480, 4, 10
# The first is one nurse's pay for a day. The second is what the clinic would pay each day to cut
# the mean wait by one minute.
COST_OF_A_NURSE, COST_OF_A_MINUTE = 240, 150


def one_day(nurses, seed):
    # Arrivals and visit lengths use separate random streams, so that a seed gives the same patients
    # at every staffing level. Such common random numbers make the comparisons more precise.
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
    env.run()  # This runs until the last patient has left.
    return {
        "pay": COST_OF_A_NURSE * nurses,
        "cost": COST_OF_A_NURSE * nurses + COST_OF_A_MINUTE * np.mean(waits),
        "wait": np.mean(waits),
        "seen in 5 minutes": np.mean(np.array(waits) <= 5),
        "late": env.now > OPEN_MINUTES + 45,
    }


levels = {f"{nurses} nurses": functools.partial(one_day, nurses) for nurses in range(3, 9)}

# Which is the cheapest staffing that sees 90% of a day's patients within five minutes, on average?
cheapest = js.select(
    levels,
    eps={"pay": 1, "seen in 5 minutes": 0.01},
    output="pay",
    minimize=True,
    subject_to={"seen in 5 minutes": (">=", 0.9)},
    workers=2,
)
print(cheapest)
js.plots.estimates(cheapest).figure.savefig("staffing.png")

# Now put a price on waiting, instead of requiring 90% of patients to be seen within five minutes.
# Which staffing level has the lowest total of pay and waiting cost?
choice = js.select(levels, eps=20, output="cost", minimize=True, workers=2)
print(choice)

# At the staffing level just chosen, does the clinic close more than 45 minutes late on fewer than
# one day in ten?
table = js.replicate(levels[choice.best], eps={"late": 0.02}, threshold={"late": 0.1})
print(table)
