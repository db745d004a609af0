"""The progress bar, and the notice that a program is being compiled."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

_DELAY_SECONDS = 2
# An entry for each call under way with progress=False. Its programs compile in other threads.
_quiet: list[None] = []


class _Display:
    """A file-like object that shows the progress bar in a notebook, and updates it in place.

    Text that is sent to stderr instead would leave a blank area behind in the notebook.
    """

    encoding = "utf-8"

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        if not text.strip():
            return
        content = {"text/plain": text.strip()}
        if self._handle is None:
            display = sys.modules["IPython.display"].display
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def flush(self) -> None:
        pass

    def close(self) -> None:
        if self._handle is not None:
            # An update with no content at all is not sent.
            self._handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _in_notebook() -> bool:
    return hasattr(getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def compiling_notice() -> Iterator[None]:
    """Show a notice if the enclosed code takes over two seconds, in a terminal or a notebook."""
    if _quiet or not _is_watched():
        yield
        return
    done = threading.Event()

    def show() -> None:
        if not done.wait(_DELAY_SECONDS):
            with progress_bar(True, 1, 0, "Compiling this model and rule..."):
                done.wait()

    thread = threading.Thread(target=show, name="jaxstop-notice", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int, done: int, layout: str | None = None, title: str | None = None
) -> Iterator[Any]:
    """Yield a tqdm progress bar, or None if no bar is to be shown.

    If `wanted` is None, the bar appears only in a terminal or a notebook, and only after two
    seconds.
    """
    if not (_is_watched() if wanted is None else wanted):
        _quiet.append(None)
        try:
            yield None
        finally:
            _quiet.pop()
        return
    # The plain bar needs no widgets in a notebook.
    from tqdm import tqdm

    settings: dict[str, Any] = {
        "unit": " runs",
        "bar_format": layout,
        "desc": title,
        "leave": False,
        "miniters": 0,
    }
    with contextlib.ExitStack() as stack:
        if _in_notebook() and "IPython.display" in sys.modules:
            settings |= {"file": stack.enter_context(contextlib.closing(_Display())), "ncols": 80}
        delay = 0 if wanted else _DELAY_SECONDS
        yield stack.enter_context(tqdm(total=total, initial=done, delay=delay, **settings))
