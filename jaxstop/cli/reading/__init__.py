"""The private package with which `jaxstop analyze` reads .npy files and delimited text."""

from .reader import read_series
from .series import ReadError, Series

__all__ = ["ReadError", "Series", "read_series"]
