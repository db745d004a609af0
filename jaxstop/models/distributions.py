"""Reading SciPy distributions, in either of their styles."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.samplers import ClosedForm, Gaussian, Sampler

from ..pieces import describe
from ..tracing import WIDEST_OUTPUT
from .base import Facts, Marginal, known, matrix_root
from .tabulation import Law, atom_table, quantile_table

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


def is_distribution(value: Any) -> bool:
    return any(hasattr(value, method) for method in ("rvs", "icdf"))


def distribution_facts(dist: Any) -> Facts:
    # SciPy warns of overflow and slow integrals far out in the tails, where the tables are checked.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if type(dist).__name__ == "multivariate_normal_frozen":
            return _normal_vector(dist)
        law, sampler, index = _newer(dist) if hasattr(dist, "icdf") else _classic(dist)
        if sampler is None:
            sampler = atom_table(law) if law.density is None else quantile_table(law)
        return Facts(
            Independent(sampler),
            independent=True,
            mean=known(law.mean(), 1),
            covariance=known(law.variance(), 2),
            marginal=Marginal(law.quantile, law.density, law.support, index),
        )


def _normal_vector(dist: Any) -> Facts:
    if dist.dim > WIDEST_OUTPUT:
        raise ValueError(f"dist has {dist.dim} dimensions; the limit is {WIDEST_OUTPUT}.")
    mean, covariance = np.array(dist.mean, float), np.array(dist.cov, float)
    path = Independent(Gaussian(mean, matrix_root(covariance)))
    return Facts(path, width=dist.dim, independent=True, mean=mean, covariance=covariance)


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
    if hasattr(family, "xk"):
        return dataclasses.replace(law, atoms=family.xk + loc), None, None
    # A subclass may borrow a name and change the law.
    is_scipys_own = type(family) is type(getattr(stats, str(family.name), None))
    name = family.name if is_scipys_own else None
    if name not in _CLOSED_FORMS and name not in _TAIL_INDICES:
        return law, None, None
    shapes = [float(np.asarray(given[shape]).item()) for shape in shape_names]
    index = _TAIL_INDICES[name](*shapes) if name in _TAIL_INDICES else None
    if name not in _CLOSED_FORMS:
        return law, None, index
    return law, ClosedForm(_CLOSED_FORMS[name], (*shapes, 0.0)[0], float(loc), float(scale)), index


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
    return law, None, None
