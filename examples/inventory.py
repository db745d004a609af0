"""Estimate the long-run daily cost of an (s, S) inventory policy, written as a step in JAX."""

import jax
import jax.numpy as jnp

import jaxstop as js

REORDER_BELOW, ORDER_UP_TO = 5, 20
ORDER_COST, HOLDING_COST, LOST_SALE_COST = 30, 1, 8


def step(key, stock):
    orders = stock < REORDER_BELOW
    stock = jnp.where(orders, ORDER_UP_TO, stock)
    demand = jax.random.randint(key, (), 0, 9)
    left, lost = jnp.maximum(stock - demand, 0), jnp.maximum(demand - stock, 0)
    return left, ORDER_COST * orders + HOLDING_COST * left + LOST_SALE_COST * lost


# Whenever an order is due, the stock is refilled to the same level, so the future does not depend
# on the past. Those days are the regeneration points that the Regenerative estimator needs.
model = js.Markov(lambda key: ORDER_UP_TO, step, regeneration=lambda stock: stock < REORDER_BELOW)

precise = js.run(model, eps=0.0005, relative=True, seed=1)
print(f"daily cost: {precise}\n")

# Treat that precise estimate as the true value, and measure how often each rule's interval contains
# it when we ask for a precision of only 2%.
rules = [js.Auto(), js.GlynnWhitt(js.Regenerative())]
print(js.coverage(model, rules, eps=0.02, relative=True, truth=precise.value))
