"""The target `FunctionOfMeans`, a smooth function of the means of several outputs."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.statistic import Statistic
from ..inputs import checks
from ..public import public
from .base import Target
from .smooth import NumericalSmooth, is_out_of_domain

if TYPE_CHECKING:
    from jax import Array

    from ..components.binding import Context, Estimand


@public
@dataclasses.dataclass(frozen=True, repr=False)
class FunctionOfMeans(Target):
    """A differentiable function g of the vector of the outputs' means, such as a ratio of means.

    The estimate is g of the sample means. Its variance comes from the delta method: it is ∇gᵀ·C·∇g,
    where C is the covariance of the sample means. The rule `Auto` also allows for the curvature of
    g, and does not stop while a denominator might be 0.

    That estimate has a bias of order 1/n, which `jackknife=True` removes. The estimate is then

        n·g(mean) − (n − 1)·(the average over i of g(mean without observation i)).

    The jackknife keeps every observation, and passes over all of them at each check.

    Args:
        g: A function, written in JAX, from the vector of means to a number or a 1-D array. In
            `analyze`, it may use plain NumPy, and must return one number.
        jackknife: Whether to use the jackknife estimate.

    Examples:
        >>> import jaxstop as js
        >>> ratio = js.FunctionOfMeans(lambda means: means[0] / means[1])
        >>> model = js.BrownianMotion(drift=[1, 2])
        >>> round(js.run(model, js.Sectioning(), eps=0.01, target=ratio).value, 1)
        0.5

    References:
        Whitt (2002), "An Application to Simulation", Examples 4.2.3 and 4.2.4.
    """

    g: Callable[["Array"], "Array"]
    _: dataclasses.KW_ONLY
    jackknife: bool = False

    def __post_init__(self) -> None:
        checks.function("g", self.g, "g(means) -> number")
        checks.flag("jackknife", self.jackknife)

    def _number(self, means: np.ndarray) -> float:
        """Return g at these means as one float, or NaN where g is undefined."""
        try:
            try:
                found: Any = np.asarray(self.g(means), np.float64)  # type: ignore[arg-type]
            except AttributeError:  # g may use something that only JAX arrays have
                import jax.numpy as jnp

                found = np.asarray(self.g(jnp.asarray(means)), float)
        except Exception as error:
            if is_out_of_domain(error):
                return math.nan
            raise ValueError(
                f"The function g of FunctionOfMeans failed with {type(error).__name__}: {error}. "
                "It is called with one argument, a vector that holds the mean of each column. "
                f"That vector has the length {len(means)} here."
            ) from error
        if found.size != 1:
            raise ValueError(
                "The function g of FunctionOfMeans must give one number here, but it gave "
                f"{found.size}. Estimate each number separately, with a function of its own."
            )
        return found.item()

    @property
    def _statistic(self) -> Statistic | None:
        return None if self.jackknife else NumericalSmooth(self._number)

    def _among(self, names: Sequence[str]) -> tuple[Statistic, list[int]]:
        raise TypeError(
            "FunctionOfMeans takes outputs by position, but these outputs have names. In place "
            "of this target, pass a function of the named means in derived=, as in "
            "derived={'ratio': lambda m: m['a'] / m['b']}."
        )

    def _of_columns(self, names: Sequence[str] | int) -> tuple[Statistic, list[int]]:
        width = names if isinstance(names, int) else len(names)
        self._check_indices(width)
        return self._statistic, list(range(width))  # type: ignore[return-value]

    def _check_indices(self, width: int) -> None:
        """Raise an error if g reads an index beyond the `width` means that it will be given.

        The trial call uses a NumPy array, because JAX would silently clamp such an index.
        """
        try:
            with np.errstate(all="ignore"):
                self.g(np.ones(width))  # type: ignore[arg-type]
        except IndexError as error:
            raise ValueError(
                f"The function g reads more means than the model's {width} output(s). In "
                "FunctionOfMeans(g), g gets one mean for each output, so its indices must run "
                f"from 0 to {width - 1}."
            ) from error
        except Exception:
            return  # g may need a JAX array, or other means than these

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.function_of_means import estimand

        self._check_indices(context.traits.width)
        return estimand(self.g, context, jackknife=self.jackknife)
