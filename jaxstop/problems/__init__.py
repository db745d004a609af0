"""Standard test problems: models that know their true mean, and their σ² where it is finite.

σ² is the asymptotic variance, the limit of n × the variance of the mean of n observations.

Each step or draw is written in plain `jax.numpy` and `jax.random`, so the source also shows how to
write a model. The functions are partial applications of top-level functions, so the models can be
pickled. Parameters are passed as arrays, so changing one needs no new compilation unless it sets
the shape of an array.
"""

from .autoregressions import ar_pareto, autoregression
from .chains import inventory, two_state
from .integrals import activity_network, asian_option, keister
from .queues import mg1, mmc, tandem
from .samplers import bivariate_gibbs, independence_sampler, metropolis, normal_gibbs

__all__ = [
    "activity_network",
    "ar_pareto",
    "asian_option",
    "autoregression",
    "bivariate_gibbs",
    "independence_sampler",
    "inventory",
    "keister",
    "metropolis",
    "mg1",
    "mmc",
    "normal_gibbs",
    "tandem",
    "two_state",
]
