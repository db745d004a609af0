"""Show that a variance estimator can be consistent in probability and still ruin a stopping rule.

This is Example 4.2.10 of Whitt, "An Application to Simulation", in discrete time. At observation n
the estimator equals the sample variance, except that with probability 1/√n it is zero. At any fixed
large n it is therefore almost always right.

But the rule checks at every n, and stops as soon as the half-width plus the guard term 1/n is below
eps. It therefore stops at the first zero after n passes 1/eps. The stopping time grows like 1/eps
instead of 1/eps², and the interval almost never contains the true mean.
"""

import jax
import jax.numpy as jnp
from scipy import stats

import jaxstop as js


class Flickering(js.Variance):
    """The sample variance, except that at observation n it is zero with probability 1/√n."""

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
