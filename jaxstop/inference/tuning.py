"""The constants of the default rule, `Auto`, whose values were chosen by simulation.

`python -m bench.tuning name=value ...` measures the coverage and cost of other values, both on the
test models that these were chosen on and on held-out ones. docs/the-default-rule.md shows each
constant in its formula.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A set of values for the constants of `Auto`. The defaults are the values in use."""

    # The total prior weights of three families of spectra (see spectra.py): white noise, one
    # correlation time, and the sum of a fast process and a slow one.
    white: float = 0.25
    one_scale: float = 0.4
    two_scales: float = 0.58
    # The prior weight of the spectra with three time scales, as a multiple of the weight of those
    # with two. Only several chains can tell them apart, so one chain does not use them.
    three_to_two: float = 0.25

    # The ranges of the spectra's parameters, each as the exponents of two powers of 2. A "time" is
    # a correlation time, as a share of the run. A "size" is the variance of a process's mean over a
    # very long run, as a multiple of that of the faster processes that it is added to.
    single_time: tuple[float, float] = (-10, 2)
    slow_time: tuple[float, float] = (-7.5, 2)
    slow_size: tuple[float, float] = (-1, 11)
    # In this share of the two-scale spectra, the fast process is white noise. In the others, its
    # correlation time is the slow one's times a power of 2 from the range `fast_to_slow`.
    fast_is_white: float = 0.6
    fast_to_slow: tuple[float, float] = (-2, -6)
    # The two correlated processes that the three-scale spectra add to white noise.
    middle_time: tuple[float, float] = (-8.5, -4.5)
    middle_size: tuple[float, float] = (0, 6)
    slowest_time: tuple[float, float] = (-4, 1)
    slowest_size: tuple[float, float] = (-0.5, 4.5)

    # One chain can never rule out a process that is slower than its run, so the prior must make
    # such processes unlikely. With k chains, the differences between their means can rule them out.
    # So a two-scale spectrum's weight is proportional to time^(−against_slow/k) × size^(for_large −
    # against_large/k), and the family's total weight is two_scales × k^−with_chains.
    against_slow: float = 0.5
    for_large: float = 0.3
    against_large: float = 0.25
    with_chains: float = 0.5
    # The means of a few chains often lie far apart by accident. So if there are fewer than
    # `ample_chains`, and the observations show no correlation at all, the weights of the spectra
    # with a slow process are multiplied by (max(k − 1, 3)/(ample_chains − 1))^against_few_white.
    ample_chains: int = 8
    against_few_white: float = 2
    # The longer a run is, the less likely it is that some process is slower still. So the weights
    # of the spectra with a slow process are multiplied by min(b, oldest)^−ageing, where b is the
    # number of observations in a batch.
    ageing: float = 0.35
    oldest: float = 4096
    # No candidate spectrum is exact, so no band of frequencies should decide too much. A band of N
    # coefficients above frequency zero counts as N/(1 + N/most_a_band) coefficients.
    most_a_band: float = 40

    # A run tends to stop when its error happens to look small, and the more so the less certain
    # that error is. So the half-width is multiplied by exp(stopping_allowance × min(v,
    # most_doubt)), where v is the variance of the logarithm of the standard error over the
    # candidate spectra.
    stopping_allowance: float = 2.5
    most_doubt: float = 0.1
    # If the mean has the skewness γ, the half-width is multiplied by 1 + (1 + z²)(this × γ)². The
    # factor is large because the runs that have missed the tail both underestimate γ and stop
    # early.
    skewness_allowance: float = 1.5
    # The same factor for independent values. A sample that has missed the tail also has too low a
    # variance.
    independent_skewness_allowance: float = 1.3
    # The half-width for n independent values is also multiplied by 1 + this/n.
    small_sample_allowance: float = 7
    # For a standard deviation, it is further multiplied by 1 + this/n, since squares are more
    # skewed than the values themselves.
    allowance_for_squares: float = 25

    # In `select`, the standard deviation of a difference with the skewness γ is multiplied by 1 +
    # (allowance × γ)². The first allowance applies if the long tail is against the leader, and the
    # second if it is in the leader's favour.
    bad_tail_allowance: float = 9
    good_tail_allowance: float = 4.5
    # Kim and Nelson's constant h² is multiplied by 1 + this/n after n runs.
    selection_allowance: float = 1
    # If two systems have always differed by the same amount, a jump in that difference is assumed
    # to be this many times the larger of their standard deviations.
    unseen_jump: float = 2

    # A run is trusted only if it is worth this many independent batches. With fewer, its
    # correlation is too poorly known.
    least_effective_batches: float = 56
    # An estimate is trusted only if its skewness is at most this. At 0.5, a mean rests on about
    # four rare events, and is far from normal.
    most_skewness: float = 0.5
    # A sampler that has yet to change mode looks settled, and a first visit to another mode looks
    # like a warm-up. So a rule does not stop until the run is worth `least_effective_size`
    # independent observations or, if a warm-up was deleted, is `run_over_warmup` times as long as
    # that warm-up.
    least_effective_size: float = 120
    run_over_warmup: float = 16

    # No warm-up is deleted from fewer batches than this, since so short a stationary path too often
    # starts with its most extreme batch.
    least_warmup_batches: int = 20
    # A warm-up is deleted only if the first batch is this many standard deviations from the mean of
    # the kept ones. A nearer batch biases the mean by about a quarter of a standard error at most.
    atypical_start: float = 3
    # The warm-up ends by the time that the path has crossed its final level this often. After that,
    # MSER would only be deleting ordinary large values, which biases the mean of skewed output.
    crossings: int = 4
    # The start is taken to fade as a power of time if a power fits better than any exponential, by
    # this many times the long-run variance of the residuals. A value of 1 would make the run of an
    # M/M/c queue that starts full 3% longer.
    power_lead: float = 4
    # If more than this share of the run is deleted, the remaining bias is added to the half-width
    # even if the start fades exponentially.
    long_deletion: float = 0.2


TUNING = Tuning()
