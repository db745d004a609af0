"""Giving a class its public name."""

import sys
from typing import TypeVar

T = TypeVar("T")


def public(cls: type[T]) -> type[T]:
    """Make the class `jaxstop.<name>`, so that pickles do not name the present layout.

    This is done where the class is defined, and so does not depend on how it was first imported.
    """
    cls.__module__ = "jaxstop"
    setattr(sys.modules["jaxstop"], cls.__name__, cls)
    return cls
