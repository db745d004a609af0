"""A variance estimator that is consistent in probability, and ruins a sequential rule.

Whitt, "An Application to Simulation", Example 4.2.10, in discrete time. At observation n the
estimator is the sample variance, except that with probability 1/√n it is zero. At any fixed large
n it is almost always right. But the rule looks at every n, so it waits only for the guard 1/n to
fall below eps and for the next zero. The stopping time grows as 1/eps, not 1/eps².
"""

import jax
import jax.numpy as jnp
from scipy import stats

import jaxstop as js


class Flickering(js.Variance):
    def init(self, key):
        return {"key": key, "count": 0, "mean": 0.0, "squares": 0.0}

    def update(self, state, value, duration):
        count, miss = state["count"] + 1, value - state["mean"]
        squares = state["squares"] + miss**2 * (count - 1) / count
        return state | {"count": count, "mean": state["mean"] + miss / count, "squares": squares}

    def scale(self, state, time):
        out = jax.random.bernoulli(jax.random.fold_in(state["key"], state["count"]), time**-0.5)
        return jnp.where(out, 0, jnp.sqrt(state["squares"] / (time - 1)))


if __name__ == "__main__":
    rule = js.GlynnWhitt(Flickering(), check_every=1)
    print(js.coverage(js.IID(stats.norm()), rule, eps=[0.1, 0.01, 0.001]))
