"""Every constant of `Auto`'s look that was set by simulation.

`python -m bench.tuning name=value ...` scores a setting, on the families that these were set on and
on others that are held out.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    # The prior odds of white noise, of one time scale, and of a fast part with a slow one.
    white: float = 0.25
    one_scale: float = 0.4
    two_scales: float = 0.58
    # Of three time scales, against two. Only several chains can tell them apart.
    three_to_two: float = 0.25

    # The models' ranges, as powers of two. Times are shares of the run, and a part's size is what
    # it adds to the variance of the mean, as a multiple of the faster parts'.
    single_time: tuple[float, float] = (-10, 2)
    slow_time: tuple[float, float] = (-7.5, 2)
    slow_size: tuple[float, float] = (-1, 11)
    # The fast part is white in this share of the models, and otherwise this much faster.
    fast_is_white: float = 0.6
    fast_to_slow: tuple[float, float] = (-2, -6)
    middle_time: tuple[float, float] = (-8.5, -4.5)
    middle_size: tuple[float, float] = (0, 6)
    slowest_time: tuple[float, float] = (-4, 1)
    slowest_size: tuple[float, float] = (-0.5, 4.5)

    # One chain can never rule out a part that is slower than its run, so such parts must be
    # unlikely from the start. k chains can, by their differences. A slow part's odds go as
    # time^(−against_slow/k) × size^(for_large − against_large/k) × k^−with_chains.
    against_slow: float = 0.5
    for_large: float = 0.3
    against_large: float = 0.25
    with_chains: float = 0.5
    # The means of a few chains often lie far apart by chance. So if the observations show no
    # correlation at all, those odds are also multiplied by this power of
    # max(k − 1, 3)/(ample_chains − 1).
    ample_chains: int = 8
    against_few_white: float = 2
    # A run that has lasted longer has outlived more time scales, so those odds also fall as this
    # power of the batch length, in observations, up to a limit.
    ageing: float = 0.35
    oldest: float = 4096
    # No model is exact, so a band above frequency zero counts as this many coefficients at most.
    most_a_band: float = 40

    # A run stops when its error happens to look small, and the more so the less certain the error
    # is. The interval is widened by exp(this × the variance of the error's logarithm, to a limit).
    stopping_allowance: float = 2.5
    most_doubt: float = 0.1
    # Sample skewness is lowest in just those runs that have missed the tail and want to stop early.
    skewness_allowance: float = 1.5
    # The same for independent values, whose sample variance is then too low as well.
    independent_skewness_allowance: float = 1.3
    small_sample_allowance: float = 7
    # And this much more for a standard deviation, whose squares hide their tail for longer.
    allowance_for_squares: float = 25

    # In choosing the best, a skewed lead must be larger, and most of all if its tail is a bad one.
    bad_tail_allowance: float = 9
    good_tail_allowance: float = 4.5
    selection_allowance: float = 1
    # The size of a difference that has not yet been seen, in the outputs' standard deviations.
    unseen_jump: float = 2

    # Below this many effectively independent batches, the correlation itself is poorly known.
    least_effective_batches: float = 56
    # An estimate this skewed rests on about four events, and is far from normal.
    most_skewness: float = 0.5
    # A sampler that has yet to change mode looks settled, and a first visit to another mode looks
    # like a warm-up. So a run goes on until it is worth this many observations, or, after a
    # deletion, is this many times as long as what was deleted.
    least_effective_size: float = 120
    run_over_warmup: float = 16

    # With fewer batches, a stationary path too often starts with its most extreme one.
    least_warmup_batches: int = 20
    # A first batch within this many standard deviations biases the mean by about a quarter of a
    # standard error at most, so it may stay.
    atypical_start: float = 3
    # A path that has crossed its final level this often has arrived. Beyond that point MSER would
    # only be deleting ordinary large values, which biases the mean of skewed output.
    crossings: int = 4
    # A start is taken to fade as a power if that fits better than any exponential by this many
    # times the batches' variance. At 1, an M/M/c queue that starts full costs 3% more.
    power_lead: float = 4
    # After a deletion of this share of the run, what is left of any start is allowed for.
    long_deletion: float = 0.2


TUNING = Tuning()
