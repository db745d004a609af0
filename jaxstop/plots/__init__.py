"""Plots of jaxstop's results. They need Matplotlib, which the `plot` extra installs.

Each function draws on the Axes given as `ax`, or else on a new figure, and returns the Axes.
"""

from .contours import contour
from .estimates import estimates
from .paths import half_widths, welch
from .replications import replications
from .results import ellipse, intervals
from .studies import cost, coverage, variance_study
from .times import stopping_times
from .trace import trace

__all__ = [
    "contour",
    "cost",
    "coverage",
    "ellipse",
    "estimates",
    "half_widths",
    "intervals",
    "replications",
    "stopping_times",
    "trace",
    "variance_study",
    "welch",
]
