"""Estimates of how expensive a SciPy distribution is to tabulate.

The cost is counted in Python function calls and not in seconds, so that whether a distribution is
accepted does not depend on the speed or load of the machine.
"""

import concurrent.futures
import contextlib
import contextvars
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

# The budget of calls for one table. For scale, a mixture of two normal distributions, whose
# quantiles must be found numerically, uses a fifth of it.
MOST_CALLS = 6e7
# A function may also use this many calls for its set-up, however few points it is given.
_OVERHEAD = 1e7
_SAMPLE = 16


class _TooManyCalls(BaseException):
    """An exception that aborts a function when the function has made too many calls.

    It derives from BaseException so that `except Exception` in the function does not catch it.
    """


def _calls(run: Callable[[], object], most: float) -> float:
    """Return the number of function calls that `run()` makes, or infinity if it exceeds `most`."""
    count = 0

    def on_call(frame: Any, event: str, argument: Any) -> None:
        nonlocal count
        count += event.endswith("call")
        if count > most:
            raise _TooManyCalls

    def counted() -> None:
        sys.setprofile(on_call)
        try:
            with contextlib.suppress(ValueError, RuntimeError, OverflowError):
                run()
        finally:
            sys.setprofile(None)

    # Count in a separate thread, since the user may have a profiler installed in this one.
    with concurrent.futures.ThreadPoolExecutor(1) as thread, contextlib.suppress(_TooManyCalls):
        thread.submit(contextvars.copy_context().run, counted).result()
        return count
    return math.inf


def affordable_points(function: Callable[[np.ndarray], object], points: np.ndarray) -> float:
    """Estimate at how many points `function` can be evaluated in `MOST_CALLS` Python calls.

    That budget limits the work of tabulating one distribution. The cost per point is measured on a
    sample of 16 of `points`. The result is 0 if even that sample shows that evaluating all of
    `points` would exceed the budget.
    """
    many = points[np.linspace(0, len(points) - 1, _SAMPLE).astype(int)]
    few, each = many[_SAMPLE // 4 :: _SAMPLE // 2], MOST_CALLS / len(points)
    # Measure twice and keep the second count, since the first call may import modules or fill
    # caches.
    for _ in range(2):
        if (fixed := _calls(lambda: function(few), _OVERHEAD + len(few) * each)) == math.inf:
            return 0
    extra = _calls(lambda: function(many), fixed + _SAMPLE * each) - fixed
    return MOST_CALLS * (_SAMPLE - len(few)) / max(extra, 1)
