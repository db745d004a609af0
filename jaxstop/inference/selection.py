"""Sequential selection of the system with the largest mean, on JAX or NumPy.

A system is dropped once its mean trails another's by more than an allowance, which shrinks as runs
are added (Kim and Nelson, "A Fully Sequential Procedure for Indifference-Zone Selection in
Simulation").

Arrays have one axis for the k systems, or two for their pairs, and then a last axis for L
replications of the whole procedure. The difference of the pair [i, j] is system i's output minus
system j's.
"""

from typing import NamedTuple

from jaxstop_kernels.structs import Traced

from .arrays import namespace
from .intervals import FEWEST
from .textbook import PATIENCE
from .thresholds import squared_boundary
from .tuning import TUNING, Tuning

# A difference counts as constant if it varies by less than this share of the outputs' size.
_SAME = 1e-12
# The share of the error probability that is spent on dropping systems that are far behind.
_HOPELESS_SHARE = 0.1
# Two systems are not compared for this many runs, while one is an exact linear function of the
# other.
_RUNS_IN_STEP = 200


class Sums(NamedTuple):
    """Running sums of powers of each system's outputs, and of the differences of each pair.

    Each output is taken relative to its system's first value, and is divided by a unit near eps.
    """

    # [k, L]: each system's first value, in the output's own units.
    origin: Traced
    # [k, L]: the sums of each system's values and of their squares.
    total: Traced
    own_squares: Traced
    # [k, k, L]: the sums of the squares and of the cubes of each pair's differences.
    squares: Traced
    cubes: Traced

    @classmethod
    def empty(cls, zeros: Traced) -> "Sums":
        return cls(zeros, zeros, zeros, _gaps(zeros), _gaps(zeros))

    def with_run(self, values: Traced, is_first: Traced, unit: Traced) -> "Sums":
        """Return the sums after one more run, whose output for each system is in `values`."""
        origin = namespace(values).where(is_first, values, self.origin)
        x = (values - origin) / unit
        d = _gaps(x)
        parts = self.total + x, self.own_squares + x * x, self.squares + d * d
        return Sums(origin, *parts, self.cubes + d * d * d)

    def means(self, n: Traced, unit: Traced) -> Traced:
        return self.origin + self.total / n * unit

    def leads(self, n: Traced, unit: Traced) -> Traced:
        """Return the difference between the means of each pair of systems, in multiples of `unit`.

        Two systems with whole-number outputs and equal totals give exactly 0.
        """
        return (_gaps(self.origin) / unit * n + _gaps(self.total)) / n

    def variances(self, n: Traced) -> Traced:
        """Return the sample variance of each pair's differences, after `n` runs."""
        return namespace(n).maximum(self.squares - _gaps(self.total) ** 2 / n, 0) / (n - 1)


def _gaps(x: Traced) -> Traced:
    """Return the differences x[i] − x[j] for all pairs of systems, along two leading axes."""
    return x[:, None] - x[None]


def h_squared(n: Traced, systems: int, confidence: Traced) -> Traced:
    """Return the constant h² of Kim and Nelson's procedure, for variances estimated from `n` runs.

    With k systems and α = 1 − confidence, h² = (n − 1)·((2α/(k − 1))^(−2/(n − 1)) − 1).
    """
    share = namespace(n).minimum(2 * (1 - confidence) / (systems - 1), 1)
    return (n - 1) * (share ** (-2 / (n - 1)) - 1)


def allowances(scaled_variances: Traced, n: Traced, delta: Traced) -> Traced:
    """Return how far a system's mean may trail another's, after `n` runs, without being dropped.

    It is Kim and Nelson's max(0, h²S²/(2·delta·n) − delta/2). `scaled_variances` is h²S², where S²
    is the variance of the pair's differences. `delta` is the smallest difference that matters.
    """
    return namespace(n).maximum(scaled_variances / (2 * delta * n) - delta / 2, 0)


def careful_allowances(
    sums: Sums,
    n: Traced,
    delta: Traced,
    unit: Traced,
    confidence: Traced,
    systems: int,
    tuning: Tuning = TUNING,
) -> Traced:
    """Return how far each system's mean may trail each other's without being dropped by `select`.

    The result is [k, k, L], in multiples of `unit`. Entry [i, j] is the lead that system i needs to
    drop system j. It is Kim and Nelson's allowance, with these changes for output that is not
    normal:

    - The variances are estimated from all `n` runs so far, and are raised for skewness.
    - A difference that has never varied is given the variance of three unseen jumps.
    - The allowance is at most Robbins's boundary, so that a system far behind is dropped early.
    - The allowance is infinite before 20 runs, and while the pair's variance cannot be trusted.

    docs/the-default-rule.md gives the formulas.
    """
    xp, variances, shift = namespace(n), sums.variances(n), _gaps(sums.total) / n
    means = sums.means(n, unit)
    sds = xp.sqrt(xp.maximum(sums.own_squares - sums.total**2 / n, 0) / n)
    sd, size = (xp.maximum(x[:, None], x[None]) for x in (sds, abs(means) / unit + sds))
    # Find the differences that are constant. The second term allows for the digits that the sums of
    # squares lose to cancellation.
    same = variances <= (_SAME * size) ** 2 + _SAME * sums.squares / n
    # With common random numbers, one output may be an exact linear function of another until some
    # rare event separates them. Two stock levels are so until a demand falls between them.
    in_step = same | (variances * (n - 1) / n - _gaps(sds) ** 2 <= _SAME * sd * sd)
    cubes = sums.cubes - 3 * shift * sums.squares + 2 * n * shift**3
    squares = xp.where(same, 1, variances * (n - 1))
    skewness = xp.where(same, 0, cubes / (squares * xp.sqrt(squares)))
    # A leader with rare, very bad outcomes looks better and steadier than it is until one occurs.
    allowance = xp.where(skewness < 0, tuning.bad_tail_allowance, tuning.good_tail_allowance)
    widening = 1 + (allowance * skewness) ** 2
    # A difference that has never varied may yet do so. It is given the variance of three jumps,
    # each of twice the outputs' standard deviation, and of at least 1 if the outputs are 0 or 1.
    is_event = abs((sds * unit) ** 2 + means**2 - abs(means)) <= _SAME * abs(means)
    of_events = is_event[:, None] & is_event[None]
    jump = xp.maximum(tuning.unseen_jump * sd, of_events / unit)
    variances = xp.where(same, 3 * jump * jump / n, variances * widening**2)
    h2 = h_squared(n, systems, confidence) * (1 + tuning.selection_allowance / n)
    # A system that has never varied may hide a rare event of any size, so it is not yet compared.
    still = (sds <= _SAME * abs(means) / unit) & (n < PATIENCE)
    unsure = (abs(skewness) > tuning.most_skewness) | still[:, None] | still[None]
    unsure |= in_step & ~of_events & (n < _RUNS_IN_STEP)
    # If delta is small, Kim and Nelson's allowance starts so large that it keeps even a system that
    # is far behind. Robbins's boundary does not depend on delta, and drops such a system early.
    level = squared_boundary(n / FEWEST, _HOPELESS_SHARE * (1 - confidence) / (systems - 1))
    hopeless = xp.sqrt(xp.expm1(level / (n - 1)) * variances)
    allowed = xp.minimum(allowances(h2 * variances, n, delta), hopeless)
    return xp.where(unsure | (n < FEWEST), xp.inf, allowed)


def survivors(alive: Traced, leads: Traced, allowed: Traced, ranks: Traced) -> Traced:
    """Return a mask of the `alive` systems that trail no other alive one by more than `allowed`.

    Once all the allowances have shrunk to 0, an exact tie is won by the system with the higher
    entry in `ranks`.
    """
    xp, pairs = namespace(alive), alive[:, None] & alive[None] & (_gaps(ranks) != 0)
    ended = ~(pairs & (allowed > 0)).any((0, 1))
    beats = xp.where(ended & (leads == 0), _gaps(ranks) > 0, leads > allowed)
    return alive & ~(pairs & beats).any(0)
