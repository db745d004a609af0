"""The model of independent, identically distributed observations."""

import dataclasses
from typing import Any

from jaxstop_kernels.paths.independent import Independent
from jaxstop_kernels.samplers import FromFunction

from ..components import tracing
from ..components.names import Named
from ..components.traits import Traits
from ..inputs import checks
from ..public import public
from .base import ArrayLike, Model
from .distributions import distribution_traits, is_distribution
from .markov import stated_moments


@public
@dataclasses.dataclass(frozen=True, repr=False)
class IID(Model, Named):
    """A model of independent draws from a SciPy distribution, or from a JAX function of a key.

    It accepts SciPy's frozen distributions, such as `stats.gamma(2, scale=3)`, its newer kind, such
    as `stats.Normal()`, and `stats.multivariate_normal`. These supply their own true mean and
    variance, so `truth` and `variance` are needed only with a function.

    Args:
        dist: The distribution, or a function of a key that returns a number or a 1-D array.
        truth: The mean of one draw, if you know it.
        variance: The variance σ² of one draw, if you know it.
        name: What tables and plots call the model.

    Examples:
        >>> from scipy import stats
        >>> import jaxstop as js
        >>> estimate = js.run(js.IID(stats.expon(scale=2)), js.ChowRobbins(), eps=0.02)
        >>> estimate.converged, round(estimate.value, 1)
        (True, 2.0)
    """

    dist: Any
    _: dataclasses.KW_ONLY
    truth: ArrayLike | None = None
    variance: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_distribution(self.dist):
            given = [getattr(self.dist, name, ()) for name in ("args", "kwds")]
            checks.untraced("A SciPy distribution", given)
            # Building the sampler's table may take a second, so do it once here and not for each
            # row of a study.
            object.__setattr__(self, "_tabulated", distribution_traits(self.dist))
        elif not callable(self.dist):
            raise TypeError(
                "dist must be a SciPy distribution such as stats.expon(), or a JAX function of a "
                f"key, not {self.dist!r}. For data that is already recorded, use analyze."
            )
        stated_moments(self.truth, self.variance)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def _function_traits(self, make_key: tracing.KeyMaker) -> Traits:
        draw, shape = tracing.traced(
            "dist",
            lambda word: tracing.as_vector("What dist returns", self.dist(make_key(word))),
            tracing.WORD,
        )
        return Traits(Independent(FromFunction(draw)), width=shape.shape[0], independent=True)

    def _traits(self) -> Traits:
        traits = self.__dict__.get("_tabulated") or tracing.with_fastest_keys(self._function_traits)
        mean, covariance = stated_moments(self.truth, self.variance, traits.width)
        return dataclasses.replace(
            traits,
            mean=traits.mean if mean is None else mean,
            covariance=traits.covariance if covariance is None else covariance,
            parameters=(mean, covariance),
        )
