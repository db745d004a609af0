"""Plots, with the `plot` extra. Each draws on `ax`, or on a new figure, and returns the Axes."""

from .paths import half_widths, welch
from .replications import replications
from .results import coverage, ellipse, stopping_times, variance_study

__all__ = [
    "coverage",
    "ellipse",
    "half_widths",
    "replications",
    "stopping_times",
    "variance_study",
    "welch",
]
