"""Smooth functions of means, by the delta method or the jackknife."""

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
    """g(mean of the output), for a differentiable function of the vector of means.

    Standard errors follow by the delta method, ∇gᵀ·C·∇g. `Auto` also allows for the curvature of g,
    and does not stop while a denominator may be 0. With `jackknife=True` the estimate is
    n·g(mean) − (n − 1)·(the average over i of g(mean without i)), which removes the bias of order
    1/n. That keeps every observation, and passes over them at each check.

    Args:
        g: A JAX function from the vector of means to a number or a 1-D array. For `analyze` it may
            be plain NumPy, and must give one number.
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
                f"g failed on the means of {len(means)} output(s) with {type(error).__name__}: "
                f"{error}. It gets a vector with the mean of each column."
            ) from error
        if found.size != 1:
            raise ValueError(f"g must give one number here, and gave {found.size}.")
        return found.item()

    @property
    def _statistic(self) -> Statistic | None:
        return None if self.jackknife else NumericalSmooth(self._number)

    def _among(self, names: Sequence[str]) -> tuple[Statistic, list[int]]:
        raise TypeError(
            "FunctionOfMeans takes outputs by position. Here they have names, so pass "
            "derived={'ratio': lambda m: m['a'] / m['b']} in place of this target."
        )

    def _of_columns(self, names: Sequence[str] | int) -> tuple[Statistic, list[int]]:
        width = names if isinstance(names, int) else len(names)
        self._check_indices(width)
        return self._statistic, list(range(width))  # type: ignore[return-value]

    def _check_indices(self, width: int) -> None:
        """JAX would clamp `means[2]` of two outputs in silence; NumPy does not."""
        try:
            with np.errstate(all="ignore"):
                self.g(np.ones(width))  # type: ignore[arg-type]
        except IndexError as error:
            raise ValueError(f"g reads more means than the model's {width} output(s).") from error
        except Exception:
            return  # g may need a JAX array, or other means than these

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.function_of_means import estimand

        self._check_indices(context.traits.width)
        return estimand(self.g, context, jackknife=self.jackknife)
