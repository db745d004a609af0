"""Which of several systems are still in the running for the largest mean, on JAX or NumPy.

Arrays have an axis for each system or pair of them, and then a last axis of replications of the
whole procedure. A pair's difference is its first system's output less its second's.
"""

from typing import NamedTuple

from jaxstop_kernels.structs import Traced

from .arrays import namespace
from .intervals import FEWEST
from .textbook import PATIENCE
from .thresholds import squared_boundary
from .tuning import TUNING, Tuning

# A difference that varies by this share of its systems' size is rounding.
_SAME = 1e-12
# Of the error that is allowed, the share for dropping a system that is plainly behind.
_HOPELESS_SHARE = 0.1
_RUNS_IN_STEP = 200


class Sums(NamedTuple):
    """Of powers about each system's first value, in a unit near eps."""

    origin: Traced  # [k, L], in the output's own units
    total: Traced  # [k, L]
    own_squares: Traced  # [k, L]
    squares: Traced  # [k, k, L]: of the differences
    cubes: Traced

    @classmethod
    def empty(cls, zeros: Traced) -> "Sums":
        return cls(zeros, zeros, zeros, _gaps(zeros), _gaps(zeros))

    def with_run(self, values: Traced, is_first: Traced, unit: Traced) -> "Sums":
        origin = namespace(values).where(is_first, values, self.origin)
        x = (values - origin) / unit
        d = _gaps(x)
        parts = self.total + x, self.own_squares + x * x, self.squares + d * d
        return Sums(origin, *parts, self.cubes + d * d * d)

    def means(self, n: Traced, unit: Traced) -> Traced:
        return self.origin + self.total / n * unit

    def leads(self, n: Traced, unit: Traced) -> Traced:
        """The mean differences. Equal sums of whole numbers give exactly 0."""
        return (_gaps(self.origin) / unit * n + _gaps(self.total)) / n

    def variances(self, n: Traced) -> Traced:
        return namespace(n).maximum(self.squares - _gaps(self.total) ** 2 / n, 0) / (n - 1)


def _gaps(x: Traced) -> Traced:
    return x[:, None] - x[None]


def h_squared(n: Traced, systems: int, confidence: Traced) -> Traced:
    """Kim and Nelson's constant, for variances from n runs."""
    share = namespace(n).minimum(2 * (1 - confidence) / (systems - 1), 1)
    return (n - 1) * (share ** (-2 / (n - 1)) - 1)


def allowances(scaled_variances: Traced, n: Traced, delta: Traced) -> Traced:
    """How far a system may trail another and stay in, given h² times their variance."""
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
    """Ours: the variances follow the run, and allow for a tail that it has yet to meet."""
    xp, variances, shift = namespace(n), sums.variances(n), _gaps(sums.total) / n
    means = sums.means(n, unit)
    sds = xp.sqrt(xp.maximum(sums.own_squares - sums.total**2 / n, 0) / n)
    sd, size = (xp.maximum(x[:, None], x[None]) for x in (sds, abs(means) / unit + sds))
    # Sums of squares lose half their digits to a constant difference.
    same = variances <= (_SAME * size) ** 2 + _SAME * sums.squares / n
    # On common seeds, two stocks or prices move in exact step until a demand falls between them.
    in_step = same | (variances * (n - 1) / n - _gaps(sds) ** 2 <= _SAME * sd * sd)
    cubes = sums.cubes - 3 * shift * sums.squares + 2 * n * shift**3
    squares = xp.where(same, 1, variances * (n - 1))
    skewness = xp.where(same, 0, cubes / (squares * xp.sqrt(squares)))
    # A leader with a long bad tail looks better and steadier than it is, until that tail comes.
    allowance = xp.where(skewness < 0, tuning.bad_tail_allowance, tuning.good_tail_allowance)
    widening = 1 + (allowance * skewness) ** 2
    # A difference that has never varied is given a few unseen jumps of the outputs' own size.
    is_event = abs((sds * unit) ** 2 + means**2 - abs(means)) <= _SAME * abs(means)
    of_events = is_event[:, None] & is_event[None]
    jump = xp.maximum(tuning.unseen_jump * sd, of_events / unit)
    variances = xp.where(same, 3 * jump * jump / n, variances * widening**2)
    h2 = h_squared(n, systems, confidence) * (1 + tuning.selection_allowance / n)
    # A system that has never varied may hide a rare event of any size, whatever its rival does.
    still = (sds <= _SAME * abs(means) / unit) & (n < PATIENCE)
    unsure = (abs(skewness) > tuning.most_skewness) | still[:, None] | still[None]
    unsure |= in_step & ~of_events & (n < _RUNS_IN_STEP)
    # The triangle shrinks as 1/n, so at first it keeps even a hopeless system if delta is small.
    level = squared_boundary(n / FEWEST, _HOPELESS_SHARE * (1 - confidence) / (systems - 1))
    hopeless = xp.sqrt(xp.expm1(level / (n - 1)) * variances)
    allowed = xp.minimum(allowances(h2 * variances, n, delta), hopeless)
    return xp.where(unsure | (n < FEWEST), xp.inf, allowed)


def survivors(alive: Traced, leads: Traced, allowed: Traced, ranks: Traced) -> Traced:
    """Those that trail no other by more than is allowed. Once nothing is allowed any more, a tie
    goes to the highest rank."""
    xp, pairs = namespace(alive), alive[:, None] & alive[None] & (_gaps(ranks) != 0)
    ended = ~(pairs & (allowed > 0)).any((0, 1))
    beats = xp.where(ended & (leads == 0), _gaps(ranks) > 0, leads > allowed)
    return alive & ~(pairs & beats).any(0)
