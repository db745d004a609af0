"""Test problems that are Markov chains with finitely many states."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..models.markov import Markov
from .common import call_text, problem, start_at
from .rewards import long_run


def _is_at(state: np.ndarray, current: Array) -> Array:
    return current == jnp.asarray(state)[0]


def _chain_step(
    transitions: np.ndarray, values: np.ndarray, key: Array, x: Array
) -> tuple[Array, Array]:
    x = jax.random.choice(key, len(values), p=jnp.asarray(transitions)[x])
    return x, jnp.asarray(values)[x]


@problem
@checks.plain_arguments
def two_state(
    switch: float = 0.01, *, low: float = 5, high: float = 10, name: str | None = None
) -> Markov:
    """Return a Markov chain that switches between two values, and starts at the lower one.

    With switching probability p, the asymptotic variance is σ² = (high − low)²(1 − p)/(4p).

    Args:
        switch: The probability p of changing state at each step.
        low: The first state's value.
        high: The second state's value.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.two_state()
        >>> model.truth, round(model.variance, 2)
        (7.5, 618.75)
    """
    switch = checks.number("switch", switch, 0, 1)
    low = checks.number("low", low)
    high = checks.number("high", high, low, hint=("It must be greater than low."))
    transitions = np.array([[1 - switch, switch], [switch, 1 - switch]])
    first = np.array([0])
    return Markov(
        partial(start_at, first),
        partial(_chain_step, transitions, np.array([low, high])),
        truth=(low + high) / 2,
        variance=(high - low) ** 2 * (1 - switch) / (4 * switch),
        regeneration=partial(_is_at, first),
        name=call_text(two_state, switch, low, high, name=name),
    )


def _review(levels: np.ndarray, costs: np.ndarray, closing: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Apply the (s, S) ordering policy to the stock at the close of a period.

    Return the next period's opening stock, and this period's cost of ordering, holding and
    shortage.
    """
    reorder, order_up_to = xp.asarray(levels)
    setup, unit, holding, shortage = xp.asarray(costs)
    order = xp.where(closing < reorder, order_up_to - closing, 0)
    keeping = holding * xp.maximum(closing, 0) + shortage * xp.maximum(-closing, 0)
    return closing + order, setup * (order > 0) + unit * order + keeping


def _inventory_step(
    levels: np.ndarray, costs: np.ndarray, demand: np.ndarray, key: Array, stock: Array
) -> tuple[Array, Array]:
    return _review(levels, costs, stock - jax.random.poisson(key, jnp.asarray(demand)[0]))


@problem
@checks.plain_arguments
def inventory(
    reorder: int = 17,
    order_up_to: int = 57,
    *,
    demand: float = 25,
    setup: float = 32,
    unit: float = 3,
    holding: float = 1,
    shortage: float = 5,
    name: str | None = None,
) -> Markov:
    """Return an (s, S) inventory model, whose output is the cost of each period.

    The stock starts at S. Demand in each period is Poisson, and unmet demand is backlogged. If a
    period closes with a stock below s, an order brings the stock up to S at once, and that period
    pays for the order.

    Args:
        reorder: The level s, below which an order is placed.
        order_up_to: The level S, to which an order raises the stock.
        demand: The mean demand in a period.
        setup: The cost of placing an order.
        unit: The cost of each item ordered.
        holding: The cost of each item in closing stock.
        shortage: The cost of each item owed at the close.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.inventory()
        >>> round(model.truth, 5), round(model.variance, 3)
        (112.10763, 278.064)
    """
    from scipy import stats

    reorder = checks.whole("reorder", reorder, -(10**6), 10**6)
    order_up_to = checks.whole("order_up_to", order_up_to, reorder, reorder + 1000)
    demand = checks.number("demand", demand, 0, 2000)
    prices = {"setup": setup, "unit": unit, "holding": holding, "shortage": shortage}
    costs = np.array([checks.not_negative(name, price) for name, price in prices.items()])
    levels, full = np.array([reorder, order_up_to]), np.array([order_up_to])

    # Larger demands have a probability below 1e-20.
    demands = np.arange(math.ceil(demand + 10 * math.sqrt(demand)) + 20)
    stocks = np.arange(order_up_to, reorder - 1, -1)
    following, cost = _review(levels, costs, stocks[:, None] - demands, np)
    chain = long_run(order_up_to - following, stats.poisson.pmf(demands, demand), cost)
    return Markov(
        partial(start_at, full),
        partial(_inventory_step, levels, costs, np.array([demand])),
        truth=chain.mean,
        variance=chain.variance,
        regeneration=partial(_is_at, full),
        name=call_text(inventory, reorder, order_up_to, demand, *costs, name=name),
    )
