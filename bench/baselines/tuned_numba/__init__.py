"""The baseline to beat: compiled scalar loops on every core, drawing from SFC64.

Each function takes a workload and a seed. Every shortcut here leaves the stopping law exact.
"""

from bench.baselines.tuned_numba.batch_means import custom
from bench.baselines.tuned_numba.brownian_motion import brownian
from bench.baselines.tuned_numba.chow_robbins import iid
from bench.baselines.tuned_numba.order_statistic import quantile
from bench.baselines.tuned_numba.single_server import mm1

__all__ = ["brownian", "custom", "iid", "mm1", "quantile"]
