"""The decorator that makes a class appear as `jaxstop.<name>`, wherever it is defined."""

import sys
from typing import TypeVar

T = TypeVar("T")


def public(cls: type[T]) -> type[T]:
    """Register a class as `jaxstop.<name>`, so that its pickles still load if its file moves.

    This is done where the class is defined, and so does not depend on how it was first imported.
    """
    cls.__module__ = "jaxstop"
    setattr(sys.modules["jaxstop"], cls.__name__, cls)
    return cls
