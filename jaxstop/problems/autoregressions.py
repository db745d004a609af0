"""Two autoregressive test problems: one with normal values, and one with Pareto values."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from ..inputs import checks
from ..models.markov import Markov
from .common import call_text, problem, start_at

# The number of terms in the Hermite series, and the half-range and spacing of the grid on which its
# coefficients are integrated. Hermite function k is negligible beyond 2√k, and the first one
# underflows beyond 54.
_TERMS, _HALF_RANGE, _SPACING = 600, 54, 0.02


def _autoregression_step(parameters: np.ndarray, key: Array, x: Array) -> tuple[Array, Array]:
    phi, mean = jnp.asarray(parameters)
    x = mean + phi * (x - mean) + jax.random.normal(key)
    return x, x


@problem
@checks.plain_arguments
def autoregression(
    phi: float = 0.995, *, mean: float = 100, start: float = 0, name: str | None = None
) -> Markov:
    """Return an AR(1) process with standard normal noise, which starts far from its mean.

    The asymptotic variance of the sample mean is σ² = 1/(1 − φ)².

    Args:
        phi: The lag-1 correlation φ.
        mean: The steady-state mean.
        start: The value before the first observation.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.autoregression()
        >>> model.truth, round(model.variance)
        (100.0, 40000)
    """
    phi = checks.number("phi", phi, -1, 1)
    mean, start = checks.number("mean", mean), checks.number("start", start)
    return Markov(
        partial(start_at, np.array([start])),
        partial(_autoregression_step, np.array([phi, mean])),
        truth=mean,
        variance=1 / (1 - phi) ** 2,
        name=call_text(autoregression, phi, mean, start, name=name),
    )


def _pareto_step(parameters: np.ndarray, key: Array, z: Array) -> tuple[Array, Array]:
    from jax.scipy.special import ndtr  # slow to import

    phi, shape = jnp.asarray(parameters)
    z = phi * z + jnp.sqrt(1 - phi**2) * jax.random.normal(key)
    return z, ndtr(-z) ** (-1 / shape)


def _pareto_variance(phi: float, shape: float) -> float | None:
    """Return the asymptotic variance σ² of `ar_pareto`, or None if its series converges too slowly.

    Write the output as a series of normalised Hermite polynomials in Z, with coefficients cₖ. The
    autocovariance at lag j is then Σₖ cₖ²·φ^(jk). Summing over the lags gives

      σ² = Var X + 2 Σₖ cₖ²·φᵏ/(1 − φᵏ).

    The result is None unless the omitted terms are bounded by a millionth of σ².
    """
    z = np.arange(-_HALF_RANGE, _HALF_RANGE, _SPACING)
    # The logarithm of the square root of the standard normal density.
    log_root = -(z**2) / 4 - math.log(2 * math.pi) / 4
    weighted = np.exp(log_root - special.log_ndtr(-z) / shape) * _SPACING
    variance = unexplained = shape / ((shape - 1) ** 2 * (shape - 2))
    previous, hermite = np.zeros_like(z), np.exp(log_root)
    for k in range(1, _TERMS + 1):
        previous, hermite = hermite, (z * hermite - math.sqrt(k - 1) * previous) / math.sqrt(k)
        share = float(weighted @ hermite) ** 2
        variance += 2 * share * phi**k / (1 - phi**k)
        unexplained -= share
    most_left_out = 2 * unexplained * phi**_TERMS / (1 - phi**_TERMS)
    return variance if most_left_out < 1e-6 * variance else None


@problem
@checks.plain_arguments
def ar_pareto(
    phi: float = 0.995, *, shape: float = 2.1, start: float = 3.4, name: str | None = None
) -> Markov:
    """Return a process whose values are autocorrelated and have a heavy Pareto tail.

    The output is (1 − Φ(Z))^(−1/shape), where Z is a normal AR(1) process with variance 1 and Φ is
    the standard normal distribution function. The asymptotic variance σ² is computed from a Hermite
    series. It is None if the series converges too slowly, which happens only for a shape below
    2.03.

    Args:
        phi: The lag-1 correlation of Z.
        shape: The tail index. Moments of this order and above are infinite.
        start: The value of Z before the first observation.
        name: The model's label in tables and plots. By default it is the text of this call.

    Examples:
        >>> import jaxstop as js
        >>> model = js.problems.ar_pareto()
        >>> round(model.truth, 4), round(model.variance, 2)
        (1.9091, 1689.67)
    """
    phi = checks.number("phi", phi, -1, 1)
    shape = checks.number(
        "shape", shape, 2, 1e6, "With a shape of 2 or less, the output's variance is infinite."
    )
    start = checks.number("start", start, -30, 30)
    return Markov(
        partial(start_at, np.array([start])),
        partial(_pareto_step, np.array([phi, shape])),
        truth=shape / (shape - 1),
        variance=_pareto_variance(phi, shape),
        name=call_text(ar_pareto, phi, shape, start, name=name),
    )
