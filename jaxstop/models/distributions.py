"""Reading SciPy distributions, in either of their styles."""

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
# α in P(X > x) ~ x^−α, from the shape parameters.
_TAIL_INDICES: dict[str, Callable[..., float]] = {
    **dict.fromkeys(("pareto", "lomax", "t", "fisk", "invgamma", "invweibull"), lambda a: a),
    **dict.fromkeys(("cauchy", "halfcauchy"), lambda: 1.0),
    "levy": lambda: 0.5,
    "burr12": lambda c, d: c * d,
    "f": lambda _, denominator: denominator / 2,
    "genpareto": lambda c: 1 / c if c > 0 else math.inf,
}


def is_distribution(value: object) -> bool:
    return any(hasattr(value, method) for method in ("rvs", "icdf"))


def distribution_traits(dist: Any) -> Traits:
    # SciPy warns of overflow and slow integrals far out in the tails, where the tables are checked.
    with quietly():
        if type(dist).__name__ == "multivariate_normal_frozen":
            return _normal_vector(dist)
        law, sampler, index = _newer(dist) if hasattr(dist, "icdf") else _classic(dist)
        quantile = law.quantile
        above: Callable[[float], Any] = functools.partial(by_quadrature, law.upper_quantile)
        if sampler is None:
            table = _tabulate(law)
            sampler, quantile = table.sampler, table.quantile or quantile
            mean, variance = _moments(law, table)
            above = functools.partial(_whatever_the_level, table.points, table.masses)
        else:
            mean, variance = law.mean(), law.variance()
            if law.density is None:  # a coin
                chance = float(mean - law.support[0])
                masses = np.array([1 - chance, chance])
                above = functools.partial(_whatever_the_level, np.array(law.support), masses)
    support = (law.support[0] + law.shift, law.support[1] + law.shift)
    return Traits(
        Independent(sampler),
        independent=True,
        mean=known(mean, 1),
        covariance=known(variance, 2),
        marginal=Marginal(
            lambda level: quantile(level) + law.shift, law.density, support, index, above=above
        ),
    )


def _whatever_the_level(points: np.ndarray, masses: np.ndarray, level: float) -> Any:
    return points, masses


def _tabulate(law: Law) -> Tabulated:
    if law.density is None:
        return atom_table(law)
    if law.only_density:
        with contextlib.suppress(InaccurateTableError):
            return linear_table(law, from_density=True)
    # Cubics are faster to draw from.
    with contextlib.suppress(InaccurateTableError):
        return quantile_table(law)
    return linear_table(law)


def _moments(law: Law, table: Tabulated) -> tuple[Any, Any]:
    """SciPy's mean and variance, unless the table shows them to be wrong.

    Its integrals miss far modes, and its E[X²] − E[X]² cancels for data at 1e9 ± 1.
    """
    mean, variance, deviation = table.moments(far_share=1e-6)
    # A moment that diverges has a quarter or more of its sum in the far tails.
    exists = ~np.isnan(table.moments(far_share=0.1)[:2]) | (not law.integrated)

    def checked(stated: Callable[[], Any], found: float, slack: float) -> Any:
        if law.only_density and math.isfinite(found):
            return found
        try:
            value = stated()
        except (ValueError, RuntimeError):
            return found
        agrees = abs(value - found) <= slack + 4 * np.spacing(abs(found))
        return value if agrees or math.isnan(found) or np.isinf(value) else found

    sd = deviation if math.isnan(variance) else math.sqrt(variance)
    return (
        checked(law.mean, mean, table.accuracy * sd) if exists[0] else math.nan,
        checked(law.variance, variance, 10 * table.accuracy * variance) if exists[1] else math.nan,
    )


def _normal_vector(dist: Any) -> Traits:
    if dist.dim > WIDEST_OUTPUT:
        raise ValueError(f"dist has {dist.dim} dimensions; the limit is {WIDEST_OUTPUT}.")
    mean, covariance = np.array(dist.mean, float), np.array(dist.cov, float)
    path = Independent(Gaussian(mean, matrix_root(covariance)))
    return Traits(path, width=dist.dim, independent=True, mean=mean, covariance=covariance)


def _support(dist: Any) -> tuple[float, float]:
    low, high = dist.support()
    if np.size(low) != 1 or np.size(high) != 1:
        raise ValueError(
            f"dist {describe(dist)} has array parameters. Pass a list of models to compare "
            "several, or a JAX function for vector output."
        )
    if np.isnan(low) or np.isnan(high):
        raise ValueError(f"dist {describe(dist)} has parameters outside their range.")
    return np.asarray(low, float).item(), np.asarray(high, float).item()


def _classic(dist: Any) -> tuple[Law, Sampler | None, float | None]:
    from scipy import stats

    if isinstance(dist, stats.rv_continuous | stats.rv_discrete):
        if dist.numargs:
            raise TypeError(f"dist needs its parameters: write stats.{dist.name}({dist.shapes}).")
        dist = dist()
    family = getattr(dist, "dist", dist)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"dist {describe(dist)} is not a univariate distribution or a frozen "
            "multivariate_normal. Write its sampler as a JAX function of a key instead."
        )
    density = getattr(dist, "pdf", None) if isinstance(family, stats.rv_continuous) else None
    law = Law(
        describe(dist), _support(dist), dist.ppf, dist.isf, dist.cdf, density, dist.mean, dist.var
    )
    shape_names = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*shape_names, "loc", "scale"], dist.args, strict=False)) | dist.kwds
    loc, scale = (
        np.asarray(given.get("loc", 0.0)).item(),
        np.asarray(given.get("scale", 1.0)).item(),
    )
    # A subclass may borrow a name and change the law.
    is_scipys_own = type(family) is type(getattr(stats, str(family.name), None))
    name = family.name if is_scipys_own else None
    arguments = [given[shape] for shape in shape_names]
    if density is None and name not in _CLOSED_FORMS:
        return _unshifted(law, family(*arguments), loc), None, None
    if isinstance(family, stats.rv_histogram) and hasattr(family, "_hbins"):
        law = dataclasses.replace(law, edges=np.unique(loc + scale * family._hbins.astype(float)))
    elif name is None and _inherits(family, "_cdf", "_ppf"):
        density = _on_arrays(dist.pdf, lambda x: family._pdf((x - loc) / scale, *arguments) / scale)
        law = dataclasses.replace(law, density=density, only_density=True)
    if name is None and _inherits(family, "_stats", "_munp"):
        law = dataclasses.replace(law, integrated=True)
    if name not in _CLOSED_FORMS and name not in _TAIL_INDICES:
        return law, None, None
    shapes = [float(np.asarray(argument).item()) for argument in arguments]
    index = _TAIL_INDICES[name](*shapes) if name in _TAIL_INDICES else None
    if name not in _CLOSED_FORMS:
        return law, None, index
    return law, ClosedForm(_CLOSED_FORMS[name], (*shapes, 0.0)[0], float(loc), float(scale)), index


def _inherits(family: Any, *methods: str) -> bool:
    from scipy.stats import rv_continuous

    return all(getattr(type(family), name) is getattr(rv_continuous, name) for name in methods)


def _unshifted(law: Law, plain: Any, loc: float) -> Law:
    """A discrete law as `plain`, which has no `loc`, and a shift."""
    from scipy.stats import rv_discrete

    family = plain.dist
    return dataclasses.replace(
        law,
        support=_support(plain),
        quantile=plain.ppf,
        upper_quantile=plain.isf,
        cdf=plain.cdf,
        atoms=(family.xk, family.pk) if hasattr(family, "xk") and hasattr(family, "pk") else None,
        shift=float(loc),
        masses=plain.pmf if type(family)._cdf is rv_discrete._cdf else None,
    )


def _on_arrays(density: Callable[[Any], Any], at_one: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A user's density may be written with `if` or `math`, for one number at a time."""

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
    from scipy import stats

    if isinstance(dist, type):
        raise TypeError(f"dist must be an instance: write {dist.__name__}(...).")
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
    density, support = None if discrete else dist.pdf, _support(dist)
    law = Law(
        describe(dist), support, dist.icdf, dist.iccdf, dist.cdf, density, dist.mean, dist.variance
    )
    if isinstance(dist, stats.Normal):
        return law, ClosedForm("normal", 0.0, float(dist.mu), float(dist.sigma)), None
    if isinstance(dist, stats.Uniform):
        return law, ClosedForm("uniform", 0.0, support[0], support[1] - support[0]), None
    base = dist
    while hasattr(base, "_dist"):  # shifted, truncated and so on
        base = base._dist
    if not discrete and hasattr(base, "_overrides"):
        formulas = ("cdf", "ccdf", "logcdf", "logccdf", "icdf", "iccdf")
        written = any(base._overrides(f"_{name}_formula") for name in formulas)
        law = dataclasses.replace(law, only_density=not written)
    elif discrete and hasattr(dist, "_overrides") and not dist._overrides("_cdf_formula"):
        law = dataclasses.replace(law, masses=dist.pmf)
    return law, None, None
