"""What a user's rule sees at a check, and what it answers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop_kernels.numerics import Student

from ..public import public

# A rule is traced again for every row of a table, and JAX keeps the trace of this part.
_student_quantile = jax.jit(Student.between)


class Figures(NamedTuple):
    time: Array
    estimate: Array
    half_width: Array
    standard_error: Array
    tolerance: Array


class NeedsBatchesError(Exception):
    """The rule read batch means, which are kept only for a rule that reads them."""


class NeedsSectionsError(Exception):
    """The rule read the estimates of sections, which are run only for a rule that uses them."""


class RuleLook(Figures):
    """What a rule sees at a check.

    Attributes:
        time: the run length so far, after any warm-up. With sections, it is that of each section.
        estimate: the target's estimate. With sections, it is the mean of their estimates.
        half_width: the half-width of the variance estimator's confidence set. With sections, it is
            the half-width of Student's interval on their estimates.
        standard_error: the standard error behind `half_width`.
        tolerance: eps; in relative precision, eps times |estimate| or the standard deviation.
    """

    _batch_means: Array | None
    _section_estimates: Array | None
    _confidence: float
    _student: Student

    @property
    def batch_means(self) -> Array:
        """The output's means over `Rule.batches` consecutive batches that make up the run.

        Vector output has a row for each batch, and sections add a first axis. The means are NaN
        while the run has fewer observations than batches.
        """
        if self._batch_means is None:
            raise NeedsBatchesError
        return self._batch_means

    @property
    def section_estimates(self) -> Array:
        """The target's estimate from each of the `Rule.sections` independent paths."""
        if self._section_estimates is None:
            raise NeedsSectionsError
        return self._section_estimates

    @property
    def confidence(self) -> float:
        """The study's confidence level, such as 0.95, for use in JAX's functions or SciPy's.

        What you compute from it is an input of the compiled program, so a new level compiles
        nothing.
        """
        return self._confidence

    def student(self, dof: ArrayLike) -> Array:
        """The two-sided t quantile at the study's confidence, for `dof` degrees of freedom.

        With `jnp.inf` degrees of freedom it is the normal quantile.
        """
        return _student_quantile(self._student, jnp.asarray(dof, jnp.float64))


@public
class Decision(NamedTuple):
    """What a rule's `step` answers. Give the interval by `half_width`, or by `low` and `high`.

    Args:
        stop: whether the run ends here.
        half_width: the half-width to report.
        offset: how far the interval's centre lies above the estimate. It goes with `half_width`.
        next_check: the time of the next check. Left out, or not ahead, it is the usual one.
        deleted: time at the start that the rule leaves out, which is reported as warm-up. The
            offset is then added to the estimate itself, so give the offset that deletion causes.
        low: the interval's lower end. It may be `-jnp.inf`, for a one-sided interval.
        high: the interval's upper end. It may be `jnp.inf`, if `low` is finite.
        estimate: the point estimate to report, if it is not `look.estimate`.

    Examples:
        >>> import jaxstop as js
        >>> js.Decision(stop=False, half_width=0.3, next_check=2000).offset
        0
        >>> js.Decision(stop=True, low=0.9, high=1.4).high
        1.4
    """

    stop: ArrayLike
    half_width: ArrayLike | None = None
    offset: ArrayLike = 0
    next_check: ArrayLike | None = None
    deleted: ArrayLike = 0
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    estimate: ArrayLike | None = None
