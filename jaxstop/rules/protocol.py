"""The input (`RuleLook`) and the output (`Decision`) of a user's rule at each check."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop_kernels.numerics import Student

from ..public import public

# A rule is traced again for every row of a table. With `jit`, JAX traces this function only once.
_student_quantile = jax.jit(Student.between)


class Figures(NamedTuple):
    time: Array
    estimate: Array
    half_width: Array
    standard_error: Array
    tolerance: Array


class NeedsBatchesError(Exception):
    """A signal that a rule read `look.batch_means` while it was traced without batch means.

    Batch means are kept only for rules that read them, so the caller traces the rule again.
    """


class NeedsSectionsError(Exception):
    """A signal that a rule read `look.section_estimates` while it was traced with only one path."""


class RuleLook(Figures):
    """The figures that a rule's `decide` or `step` receives at a check, as the argument `look`.

    If the rule sets `sections`, each replication runs that many independent paths side by side.

    Attributes:
        time: The run length so far, after any warm-up. With sections, it is the length of each one.
        estimate: The current estimate of the target. With sections, it is the mean of their
            estimates.
        half_width: The half-width of the confidence set from the rule's variance estimator. With
            sections, it is the half-width of Student's interval on their estimates.
        standard_error: The standard error from which `half_width` was computed.
        tolerance: The half-width to reach, in the output's units. It is eps, or eps × |estimate|
            with `relative=True`, or eps × the output's standard deviation with `relative="sd"`.
    """

    _batch_means: Array | None
    _section_estimates: Array | None
    _confidence: float
    _student: Student

    @property
    def batch_means(self) -> Array:
        """The means of the output over consecutive batches that together make up the run so far.

        `Rule.batches` sets the number of batches. For vector output there is a row for each batch.
        If the rule runs sections, the array has an extra first axis for them. The means are NaN
        while the run has fewer observations than batches.
        """
        if self._batch_means is None:
            raise NeedsBatchesError
        return self._batch_means

    @property
    def section_estimates(self) -> Array:
        """The target's estimate from each of the rule's sections, which are independent paths."""
        if self._section_estimates is None:
            raise NeedsSectionsError
        return self._section_estimates

    @property
    def confidence(self) -> float:
        """The confidence level of the study, such as 0.95, as a plain number.

        You can pass it to SciPy's functions as well as to JAX's. Numbers that you compute from it
        become inputs of the compiled program, so changing the level needs no new compilation.
        """
        return self._confidence

    def student(self, dof: ArrayLike) -> Array:
        """Return the two-sided quantile of Student's t distribution at the study's confidence.

        `dof` is the number of degrees of freedom. Pass `jnp.inf` to get the normal quantile.
        """
        return _student_quantile(self._student, jnp.asarray(dof, jnp.float64))


@public
class Decision(NamedTuple):
    """A rule's answer at a check: whether to stop, and which interval to report.

    Give the interval either by `half_width`, or by `low` and `high`.

    Args:
        stop: Whether the run ends at this check.
        half_width: The half-width to report.
        offset: How far the interval's centre lies above the estimate. Use it only with
            `half_width`.
        next_check: The time of the next check. If you leave it out, or it is not later than the
            present time, the usual schedule applies.
        deleted: The length of the start of the run that the rule leaves out of its estimate. It is
            reported as warm-up. If it is positive, `offset` moves the estimate as well as the
            interval, so set `offset` to the change in the estimate that the deletion causes.
        low: The interval's lower end. It may be `-jnp.inf`, for a one-sided interval.
        high: The interval's upper end. It may be `jnp.inf`, if `low` is finite.
        estimate: The point estimate to report, if it differs from `look.estimate`.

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
