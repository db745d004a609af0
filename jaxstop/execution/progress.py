"""The progress bar."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

_DELAY_SECONDS = 2


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int, done: int, layout: str | None = None
) -> Iterator[Any]:
    """A tqdm bar, or None. Left open, it is shown where someone is watching a long job."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield None
        return
    # The plain bar needs no widgets in a notebook.
    from tqdm import tqdm

    settings = {"unit": " runs", "bar_format": layout, "leave": False, "miniters": 0}
    with tqdm(total=total, initial=done, delay=0 if wanted else _DELAY_SECONDS, **settings) as bar:
        yield bar
