"""A way to silence SciPy's warnings in one thread, without hiding other threads' warnings.

`warnings.catch_warnings` is not suitable, because it replaces the filters of the whole process. If
two threads overlap inside it, they restore the filters in the wrong order, and all warnings stay
ignored from then on.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator

import numpy as np

# SciPy and users' distributions may call `catch_warnings` themselves, so this lock lets only one
# thread call them at a time.
_TURN = threading.RLock()
_THREAD = threading.local()


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return getattr(_THREAD, "quiet", False)


class _InQuietThread(Warning, metaclass=_ByThread):
    """A category that matches every warning, but only in a thread that is inside `quietly`."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Ignore this thread's warnings and NumPy's floating-point errors within a `with` block."""
    entry = ("ignore", None, _InQuietThread, None, 0)
    with _TURN, np.errstate(all="ignore"):
        was_quiet, filters = getattr(_THREAD, "quiet", False), warnings.filters
        try:
            _THREAD.quiet = True
            filters.insert(0, entry)  # type: ignore[attr-defined]
            yield
        finally:
            _THREAD.quiet = was_quiet
            # Another thread's `catch_warnings` may have copied the list of filters, so remove the
            # entry from both lists. An entry that is left in some other copy matches nothing.
            for held in [filters] if filters is warnings.filters else [filters, warnings.filters]:
                with contextlib.suppress(ValueError):
                    held.remove(entry)  # type: ignore[attr-defined]
