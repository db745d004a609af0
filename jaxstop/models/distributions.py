"""Conversion of a SciPy distribution into a JAX sampler, with its true moments and quantiles.

Both of SciPy's interfaces are supported: the classic one, as in `stats.gamma(2)`, and the newer
one, as in `stats.Normal()`.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.samplers import ClosedForm, Gaussian, Sampler

from ..components.estimation import WIDEST_OUTPUT
from ..components.names import describe
from ..components.traits import Marginal, Traits, by_quadrature, known
from .base import matrix_root
from .binning import linear_table
from .quiet import quietly
from .tabulation import InaccurateTableError, Law, Tabulated, atom_table, quantile_table

_CLOSED_FORMS = {
    "norm": "normal",
    "expon": "exponential",
    "uniform": "uniform",
    "lognorm": "lognormal",
    "pareto": "pareto",
    "weibull_min": "weibull",
    "bernoulli": "bernoulli",
}
# For each heavy-tailed family, a function from its shape parameters to the tail index, which is the
# α in P(X > x) ~ x^−α.
_TAIL_INDICES: dict[str, Callable[..., float]] = {
    **dict.fromkeys(("pareto", "lomax", "t", "fisk", "invgamma", "invweibull"), lambda a: a),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda: 1.0),
    "levy": lambda: 0.5,
    "burr12": lambda c, d: c * d,
    "f": lambda _, denominator: denominator / 2,
    "genpareto": lambda c: 1 / c if c > 0 else math.inf,
}


def is_distribution(value: object) -> bool:
    """Return whether the value looks like a SciPy distribution, classic or newer."""
    return any(hasattr(value, method) for method in ("rvs", "icdf"))


def distribution_traits(dist: Any) -> Traits:
    """Describe a model whose observations are independent draws from a SciPy distribution.

    A few common families are sampled by formula, and any other from a table.
    """
    # Checking a table evaluates the far tails, where SciPy warns of overflow and slow integrals.
    with quietly():
        if type(dist).__name__ == "multivariate_normal_frozen":
            return _normal_vector(dist)
        distribution, sampler, index = _newer(dist) if hasattr(dist, "icdf") else _classic(dist)
        quantile = distribution.quantile
        above: Callable[[float], Any] = functools.partial(
            by_quadrature, distribution.upper_quantile
        )
        if sampler is None:
            table = _tabulate(distribution)
            sampler, quantile = table.sampler, table.quantile or quantile
            mean, variance = _moments(distribution, table)
            above = functools.partial(_whatever_the_level, table.points, table.masses)
        else:
            mean, variance = distribution.mean(), distribution.variance()
            # Bernoulli is the only discrete distribution that is sampled by formula.
            if distribution.density is None:
                probability = float(mean - distribution.support[0])
                masses = np.array([1 - probability, probability])
                above = functools.partial(
                    _whatever_the_level, np.array(distribution.support), masses
                )
    support = (
        distribution.support[0] + distribution.shift,
        distribution.support[1] + distribution.shift,
    )
    return Traits(
        Independent(sampler),
        independent=True,
        mean=known(mean, 1),
        covariance=known(variance, 2),
        marginal=Marginal(
            lambda level: quantile(level) + distribution.shift,
            distribution.density,
            support,
            index,
            above=above,
        ),
    )


def _whatever_the_level(points: np.ndarray, masses: np.ndarray, level: float) -> Any:
    """Return `points` and `masses` unchanged, as a quadrature rule for a whole distribution.

    `Marginal.above(level)` must give a rule for integrating above the quantile at `level`. A rule
    that covers the whole support serves for every level, so `level` is ignored.
    """
    return points, masses


def _tabulate(distribution: Law) -> Tabulated:
    """Build a table to sample the distribution from, trying each suitable kind of table in turn."""
    if distribution.density is None:
        return atom_table(distribution)
    if distribution.only_density:
        with contextlib.suppress(InaccurateTableError):
            return linear_table(distribution, from_density=True)
    # A table of cubic polynomials is faster to sample from than a table of bins, so try it first.
    with contextlib.suppress(InaccurateTableError):
        return quantile_table(distribution)
    return linear_table(distribution)


def _moments(distribution: Law, table: Tabulated) -> tuple[Any, Any]:
    """Return the distribution's mean and variance, with NaN for one that appears not to exist.

    SciPy's values are used unless they disagree with the moments of the sampling table. SciPy can
    be wrong because its integrals miss distant modes, and because E[X²] − E[X]² loses all its
    digits for values such as 1e9 ± 1.
    """
    mean, variance, deviation = table.moments(far_share=1e-6)
    # If a moment is infinite, a quarter or more of its sum over the table lies in the far tails.
    exists = ~np.isnan(table.moments(far_share=0.1)[:2]) | (not distribution.integrated)

    def checked(stated: Callable[[], Any], found: float, slack: float) -> Any:
        if distribution.only_density and math.isfinite(found):
            return found
        try:
            value = stated()
        except (ValueError, RuntimeError):
            return found
        agrees = abs(value - found) <= slack + 4 * np.spacing(abs(found))
        return value if agrees or math.isnan(found) or np.isinf(value) else found

    sd = deviation if math.isnan(variance) else math.sqrt(variance)
    return (
        checked(distribution.mean, mean, table.accuracy * sd) if exists[0] else math.nan,
        checked(distribution.variance, variance, 10 * table.accuracy * variance)
        if exists[1]
        else math.nan,
    )


def _normal_vector(dist: Any) -> Traits:
    if dist.dim > WIDEST_OUTPUT:
        raise ValueError(
            f"dist has {dist.dim} dimensions, but a model can have at most {WIDEST_OUTPUT} "
            "outputs. Keep only the dimensions that you want to estimate."
        )
    mean, covariance = np.array(dist.mean, float), np.array(dist.cov, float)
    path = Independent(Gaussian(mean, matrix_root(covariance)))
    return Traits(path, width=dist.dim, independent=True, mean=mean, covariance=covariance)


def _support(dist: Any) -> tuple[float, float]:
    """Return the two ends of the support, or raise an error if the parameters are not valid."""
    low, high = dist.support()
    if np.size(low) != 1 or np.size(high) != 1:
        raise ValueError(
            f"The distribution {describe(dist)} has array parameters, so it stands for several "
            "distributions. To compare them, pass a list with one IID model for each. For a "
            "model with vector output, pass IID a JAX function of a key."
        )
    if np.isnan(low) or np.isnan(high):
        raise ValueError(
            f"The distribution {describe(dist)} has parameters outside their range, so SciPy "
            "cannot evaluate it. Check them against SciPy's documentation. For example, a scale "
            "must be positive."
        )
    return np.asarray(low, float).item(), np.asarray(high, float).item()


def _classic(dist: Any) -> tuple[Law, Sampler | None, float | None]:
    """Prepare to sample a distribution of SciPy's classic interface, such as `stats.gamma(2)`.

    Return three things: a `Law` that holds its quantile function, cdf and other functions; a
    sampler, or None if the family has no sampling formula; and its tail index, or None unless the
    family is known to be heavy-tailed.
    """
    from scipy import stats

    if isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        if dist.numargs:
            raise TypeError(
                f"The distribution {dist.name} needs its parameters: write "
                f"stats.{dist.name}({dist.shapes}), with a number in place of each name."
            )
        dist = dist()
    family = getattr(dist, "dist", dist)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"IID cannot sample from {describe(dist)}. Among SciPy's distributions it supports "
            "only univariate ones and multivariate_normal(mean, cov). Pass a JAX function of a "
            "key that draws one observation instead."
        )
    density = getattr(dist, "pdf", None) if isinstance(family, stats.rv_continuous) else None
    distribution = Law(
        describe(dist), _support(dist), dist.ppf, dist.isf, dist.cdf, density, dist.mean, dist.var
    )
    shape_names = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*shape_names, "loc", "scale"], dist.args, strict=False)) | dist.kwds
    loc, scale = (
        np.asarray(given.get("loc", 0.0)).item(),
        np.asarray(given.get("scale", 1.0)).item(),
    )
    # A user's subclass may keep the name of a SciPy family but define another distribution.
    is_scipys_own = type(family) is type(getattr(stats, str(family.name), None))
    name = family.name if is_scipys_own else None
    arguments = [given[shape] for shape in shape_names]
    if density is None and name not in _CLOSED_FORMS:
        return _unshifted(distribution, family(*arguments), loc), None, None
    if isinstance(family, stats.rv_histogram) and hasattr(family, "_hbins"):
        distribution = dataclasses.replace(
            distribution, edges=np.unique(loc + scale * family._hbins.astype(float))
        )
    elif name is None and _inherits(family, "_cdf", "_ppf"):
        density = _on_arrays(dist.pdf, lambda x: family._pdf((x - loc) / scale, *arguments) / scale)
        distribution = dataclasses.replace(distribution, density=density, only_density=True)
    if name is None and _inherits(family, "_stats", "_munp"):
        distribution = dataclasses.replace(distribution, integrated=True)
    if name not in _CLOSED_FORMS and name not in _TAIL_INDICES:
        return distribution, None, None
    shapes = [float(np.asarray(argument).item()) for argument in arguments]
    index = _TAIL_INDICES[name](*shapes) if name in _TAIL_INDICES else None
    if name not in _CLOSED_FORMS:
        return distribution, None, index
    return (
        distribution,
        ClosedForm(_CLOSED_FORMS[name], (*shapes, 0.0)[0], float(loc), float(scale)),
        index,
    )


def _inherits(family: Any, *methods: str) -> bool:
    """Return whether a SciPy distribution's class overrides none of the named `methods`.

    For methods such as "_cdf", SciPy then falls back on its generic numerical versions.
    """
    from scipy.stats import rv_continuous

    return all(getattr(type(family), name) is getattr(rv_continuous, name) for name in methods)


def _unshifted(distribution: Law, plain: Any, loc: float) -> Law:
    """Represent a discrete distribution as `plain`, its version with loc=0, plus a shift of `loc`.

    Keeping the shift separate avoids rounding errors in SciPy's subtraction of `loc`.
    """
    from scipy.stats import rv_discrete

    family = plain.dist
    return dataclasses.replace(
        distribution,
        support=_support(plain),
        quantile=plain.ppf,
        upper_quantile=plain.isf,
        cdf=plain.cdf,
        atoms=(family.xk, family.pk) if hasattr(family, "xk") and hasattr(family, "pk") else None,
        shift=float(loc),
        masses=plain.pmf if type(family)._cdf is rv_discrete._cdf else None,
    )


def _on_arrays(density: Callable[[Any], Any], at_one: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a version of a user's density that accepts arrays.

    A density that is written with `if` or `math` fails on an array. In that case `at_one` is called
    for each element.
    """

    def guarded(x: Any) -> float:
        try:
            return at_one(x)
        except OverflowError:
            return math.nan

    def on_arrays(x: Any) -> Any:
        try:
            return density(x)
        except (ValueError, TypeError):
            return np.reshape([guarded(one) for one in np.ravel(x)], np.shape(x))

    return on_arrays


def _newer(dist: Any) -> tuple[Law, Sampler | None, float | None]:
    """Prepare to sample a distribution of SciPy's newer interface, such as `stats.Normal()`.

    Return three things: a `Law` that holds its quantile function, cdf and other functions; a
    sampler, or None if the family has no sampling formula; and the tail index, which is always None
    because it is not known for these distributions.
    """
    from scipy import stats

    if isinstance(dist, type):
        raise TypeError(
            "dist must be an instance of a distribution, but it is the class itself. Write "
            f"{dist.__name__}(...), with any parameters in the parentheses."
        )
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
    density, support = None if discrete else dist.pdf, _support(dist)
    distribution = Law(
        describe(dist), support, dist.icdf, dist.iccdf, dist.cdf, density, dist.mean, dist.variance
    )
    if isinstance(dist, stats.Normal):
        return distribution, ClosedForm("normal", 0.0, float(dist.mu), float(dist.sigma)), None
    if isinstance(dist, stats.Uniform):
        return distribution, ClosedForm("uniform", 0.0, support[0], support[1] - support[0]), None
    base = dist
    # Find the original distribution inside one that has been shifted, truncated or transformed.
    while hasattr(base, "_dist"):
        base = base._dist
    if not discrete and hasattr(base, "_overrides"):
        formulas = ("cdf", "ccdf", "logcdf", "logccdf", "icdf", "iccdf")
        written = any(base._overrides(f"_{name}_formula") for name in formulas)
        distribution = dataclasses.replace(distribution, only_density=not written)
    elif discrete and hasattr(dist, "_overrides") and not dist._overrides("_cdf_formula"):
        distribution = dataclasses.replace(distribution, masses=dist.pmf)
    return distribution, None, None
