"""Control variates: a mean that is adjusted by other outputs whose true means are known."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxstop_kernels.structs import Traced, kernel

from ..console.messages import listed
from ..inference.arrays import first_true, matrix_product, namespace, stored
from ..inference.assessment import ROUNDING, Criteria
from ..inference.diagnoses import Diagnosis
from ..inference.intervals import FEWEST, IntervalEstimate, independent_critical_value
from ..inference.joint import Columns, Errors, Fit, Joint, along, inverse, spread_along
from ..inference.statistic import Statistic
from ..inputs import checks
from ..public import public
from .base import Target

if TYPE_CHECKING:
    from ..components.binding import Context, Estimand

MOST_CONTROLS = 50
# A residual variance below this share of the total is no more than the rounding error of 32-bit
# numbers.
_NOTHING_LEFT = 1e-10
# Before a rule may stop, it needs this many extra independent values for each control.
_VALUES_A_CONTROL = 5
# Skewed controls bias the estimate, by a share of its standard error that grows with controls/n.
# The half-width is multiplied by 1 + this allowance × controls/n.
_ALLOWANCE_A_CONTROL = 2.5
# A control's stated mean is doubted if its average is more than this many standard errors away.
# With a correct mean, that happens once in 1,000.
_DOUBTED = 3.3
# The stated mean counts as wrong at twice that distance, once there are this many values.
_ENOUGH_TO_TELL = 100
# A rule waits while the average of any control is more skewed than this. The skewness is 1 if the
# control has had one rare event, and 0.7 if it has had two.
_MOST_SKEWNESS = 0.7


def _inverted(correlation: Traced) -> tuple[Traced, Traced]:
    """Return the inverse of the controls' correlation matrix, and whether any are collinear.

    A control that is constant, or is a linear function of earlier controls, is left out of the
    inverse. The method is the sweep operator. It is written out here because a native CPU kernel
    cannot call LAPACK.
    """
    xp, size = namespace(correlation), len(correlation)
    matrix, collinear = correlation, xp.bool_(False)
    for place, here in enumerate(np.eye(size, dtype=bool)):
        useful = matrix[place, place] > _NOTHING_LEFT
        scale = xp.where(useful, inverse(matrix[place, place]), 0)
        row = xp.where(here, -1, matrix[place])
        rest = xp.where(here | here[:, None], 0, matrix)
        matrix, collinear = stored(rest - row * row[:, None] * scale), collinear | ~useful
    return -matrix, collinear


@kernel
class ControlledStatistic(Joint):
    """The control variates estimate of the first output's mean, with its interval and checks.

    The first output is regressed on the other outputs (the controls), each minus its true mean. The
    estimate is the intercept. See Lavenberg and Welch (1981), "A Perspective on the Use of Control
    Variables to Increase the Efficiency of Monte Carlo Simulations".
    """

    means: Traced

    estimates_the_mean = True

    def _gaps(self, columns: Columns) -> Traced:
        """Return (average − true mean)/standard deviation for each control."""
        return (columns.mean[1:] - self.means) * inverse(columns.sd[1:])

    def fit(self, columns: Columns) -> Fit:
        """Regress the first output on the controls, and return the adjusted mean and its errors.

        The estimate is mean(Y) − βᵀ·(mean(C) − μ), where β holds the least-squares coefficients of
        the output Y on the controls C, and μ holds their true means. An observation's contribution
        to the error is its leave-one-out residual, times its weight in the intercept.
        """
        xp, n, gaps = namespace(columns.mean), columns.n, self._gaps(columns)
        precision, collinear = _inverted(columns.correlation[1:, 1:])
        coefficients = along(columns.correlation[0, 1:], precision)
        slopes = stored(columns.sd[0] * xp.concatenate([xp.ones(1), -coefficients]))
        value = columns.mean[0] - columns.sd[0] * (coefficients * gaps).sum()

        def term(scores: Traced) -> Traced:
            solved = matrix_product(precision, scores[1:])
            leverage = (1 + (solved * scores[1:]).sum(0)) / n
            # Ordinary residuals are too small, because each observation pulls the fit toward
            # itself. Dividing by 1 − leverage gives the leave-one-out residuals.
            residuals = along(slopes, scores) / xp.maximum(1 - leverage, 1e-6)
            return (1 - along(gaps, solved)) * residuals

        left = spread_along(slopes, columns.correlation)
        size = abs(slopes * inverse(columns.sd) * columns.mean).sum()
        exact = left <= xp.maximum(math.sqrt(_NOTHING_LEFT) * columns.sd[0], ROUNDING * size)
        diagnoses = [
            # A constant or non-finite output gets the diagnosis that it would get without controls.
            (~(columns.sd[0] > 0) | ~xp.isfinite(columns.mean).all(), Diagnosis.NONE),
            (n < len(slopes) + 2, Diagnosis.CORRELATED),
            (collinear, Diagnosis.COLLINEAR_CONTROLS),
            (exact, Diagnosis.EXACT_FIT),
        ]
        output = columns.sd * (np.arange(len(slopes)) == 0)
        return Fit(value, slopes, term, output, first_true(diagnoses, Diagnosis.NONE))

    def _excess(self, fit: Fit, columns: Columns, errors: Errors, criteria: Criteria) -> Traced:
        """Return a test statistic that exceeds 1 if the controls' stated means look wrong.

        Each control's average is compared with its stated mean, in standard errors. So is the
        combination of controls by which the estimate is adjusted. The result is the largest of
        these distances, divided by a limit that correct means exceed about once in 1,000.
        """
        xp, count, gaps = namespace(fit.slopes), len(self.means), self._gaps(columns)
        covariance, skewness = errors.covariance[1:, 1:], abs(errors.skewness[1:])
        each = abs(gaps) * inverse(xp.sqrt((covariance * np.eye(count)).sum(0)))
        joint = abs((fit.slopes[1:] * gaps).sum()) * inverse(
            spread_along(fit.slopes[1:], covariance)
        )
        limit = math.sqrt(_DOUBTED**2 + 2 * math.log(count + (count > 1))) / criteria.student.z
        each /= independent_critical_value(errors.sample_size, skewness, criteria)
        joint /= independent_critical_value(errors.sample_size, skewness.max(), criteria)
        return xp.maximum(each.max(), joint) / limit

    def revised(
        self,
        interval: IntervalEstimate,
        fit: Fit,
        columns: Columns,
        errors: Errors,
        criteria: Criteria,
    ) -> IntervalEstimate:
        """Widen the control variates interval for bias, and check the controls' stated means.

        Skewed controls bias the estimate, so the widening grows with the number of controls per
        observation. The diagnosis says if a control's average is too far from the true mean that
        the user stated. The result also records the share of the variance that the controls
        removed.
        """
        xp, n = namespace(fit.slopes), columns.n
        excess = self._excess(fit, columns, errors, criteria)
        # A drift or an unfinished warm-up also moves the controls' averages. In that case report
        # the drift, and do not blame the stated means.
        steady = (interval.diagnosis <= Diagnosis.TOO_EARLY_TO_STOP) | (
            interval.diagnosis == Diagnosis.SKEWED
        )
        diagnoses = [
            (~steady, interval.diagnosis),
            ((excess > 2) & (n >= _ENOUGH_TO_TELL), Diagnosis.WRONG_CONTROL),
            (excess > 1, Diagnosis.DOUBTED_CONTROL),
            (abs(errors.skewness[1:]).max() > _MOST_SKEWNESS, Diagnosis.SKEWED),
            (interval.diagnosis == Diagnosis.SKEWED, Diagnosis.SKEWED),
            (n < FEWEST + _VALUES_A_CONTROL * len(self.means), Diagnosis.TOO_EARLY_TO_STOP),
        ]
        after, before = (spread_along(x, errors.covariance) for x in (fit.slopes, fit.output))
        return interval._replace(
            half_width=interval.half_width * (1 + _ALLOWANCE_A_CONTROL * len(self.means) / n),
            diagnosis=first_true(diagnoses, interval.diagnosis),
            removed=xp.where(before > 0, 1 - (after * inverse(before)) ** 2, xp.nan),
        )


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Controlled(Target):
    """The mean of an output, estimated with control variates to reduce its variance.

    A control is another output whose true mean you know. The output is regressed on the controls,
    each minus its true mean, and the estimate is the intercept. The result's `note` says how much
    of the variance the controls removed. If a control's average is far from the mean that you gave,
    the status is "wrong_control". This target works only with the rule `Auto`.

    Args:
        means: The controls' true means. If the outputs have names, give a dict from each control's
            name to its mean. Otherwise give a list. The first output is then the one to estimate,
            and the other outputs are the controls, in the order of the list.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> def path(seed):
        ...     u = np.random.default_rng(seed).random()
        ...     return {"payoff": np.exp(u), "u": u}
        >>> table = js.replicate(path, eps={"payoff": 0.01}, target=js.Controlled({"u": 0.5}))
        >>> round(table["payoff"].value, 1), table["payoff"].note
        (1.7, 'the controls removed 98.3% of the variance')

    References:
        Lavenberg and Welch (1981), "A Perspective on the Use of Control Variables to Increase the
            Efficiency of Monte Carlo Simulations".
    """

    means: Sequence[float] | Mapping[str, Any]

    _needs_auto = True

    def __post_init__(self) -> None:
        given: Any = self.means
        if isinstance(given, Mapping):
            arrays = {str(k): checks.finite_array(f"means[{k!r}]", x) for k, x in given.items()}
            found: Any = {name: array.tolist() for name, array in arrays.items()}
        else:
            found = tuple(np.atleast_1d(checks.finite_array("means", given)).tolist())
        object.__setattr__(self, "means", found)
        _check_count(len(found))

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def _by_name(self) -> dict[str, Any]:
        return self.means if isinstance(self.means, dict) else {}

    @property
    def _statistic(self) -> Statistic:
        return ControlledStatistic(np.hstack(list(self._by_name.values() or self.means)))

    def _check_width(self, width: int) -> None:
        """Raise an error unless the controls' true means suit a model with `width` unnamed outputs.

        The means must be a list, with one entry for each output after the first.
        """
        if self._by_name:
            raise ValueError(
                "Controlled was given a dict of means by name, but these outputs have no names. "
                "Give it a list of means instead, such as Controlled([0.5]). The first output is "
                "then the one to estimate, and the other outputs are the controls, in the order "
                "of the list."
            )
        if width != len(self.means) + 1:
            raise ValueError(
                f"Controlled has {len(self.means)} mean(s), so it needs {len(self.means) + 1} "
                "outputs: first the one to estimate, and then each control. The number of "
                f"outputs here is {width}. Give exactly one mean for each output after the first."
            )

    def _among(self, names: Sequence[str]) -> tuple[Statistic, list[int]]:
        """Return the control variates statistic, and the controls' positions in `names`."""
        if not self._by_name:
            if len(names) <= len(self.means):
                self._check_width(len(names))
            return self._statistic, list(range(len(names) - len(self.means), len(names)))
        places, means = list[int](), list[float]()
        for name, mean in self._by_name.items():
            own = [i for i, x in enumerate(names) if x == name or x.startswith(f"{name}[")]
            if not own:
                raise ValueError(
                    f"Controlled names {name!r} as a control, but there is no such output. The "
                    f"outputs are {listed(names)}. Use one of those names."
                )
            if np.size(mean) not in (1, len(own)):
                raise ValueError(
                    f"Controlled has {np.size(mean)} means for the output {name!r}, which has "
                    f"{len(own)} element(s). Give one mean for each element, or a single mean for "
                    "all of them."
                )
            places, means = places + own, means + list(np.broadcast_to(mean, len(own)))
        _check_count(len(means))
        return ControlledStatistic(np.array(means)), places

    def _of_columns(self, names: Sequence[str] | int) -> tuple[Statistic, list[int]]:
        """Return the statistic for `analyze`, and the positions of the columns that it uses.

        The output to estimate comes first, and then the controls. `names` holds the columns' names,
        or is their number if they have no names.
        """
        if isinstance(names, int) or not self._by_name:
            self._check_width(width := names if isinstance(names, int) else len(names))
            return self._statistic, list(range(width))
        statistic, controls = self._among(names)
        if len(rest := [i for i in range(len(names)) if i not in controls]) != 1:
            raise ValueError(
                "analyze estimates exactly one column besides the controls, but the data have "
                f"{len(rest)} such columns. Pass only that column and the controls. To estimate "
                "several columns, use summary."
            )
        return statistic, rest + controls

    def _bind(self, context: "Context") -> "Estimand":
        from .estimators.controlled import estimand

        self._check_width(context.traits.width)
        return estimand(context)


def _check_count(count: int) -> None:
    if not 1 <= count <= MOST_CONTROLS:
        raise ValueError(
            f"Controlled takes the true means of 1 to {MOST_CONTROLS} controls, but was given "
            f"{count}. Pass one mean for each control, as in Controlled([0.5])."
        )
