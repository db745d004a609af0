"""Price a European call to within one cent, and compare with the Black-Scholes formula."""

import math

import jax
import jax.numpy as jnp
from scipy import stats

import jaxstop as js

SPOT, STRIKE, RATE, VOLATILITY, YEARS = 100, 110, 0.03, 0.25, 1
spread = VOLATILITY * math.sqrt(YEARS)
discount = math.exp(-RATE * YEARS)


def payoff(key):
    final = SPOT / discount * jnp.exp(spread * jax.random.normal(key) - spread**2 / 2)
    return discount * jnp.maximum(final - STRIKE, 0)


d1 = math.log(SPOT / (discount * STRIKE)) / spread + spread / 2
exact = SPOT * stats.norm.cdf(d1) - discount * STRIKE * stats.norm.cdf(d1 - spread)
print(f"simulated: {js.run(js.IID(payoff), eps=0.01)}")
print(f"exact:     {exact:.4f}")
