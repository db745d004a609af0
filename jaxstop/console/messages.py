"""Helpers for messages: issuing a warning, listing names, and printing on any console."""

import inspect
import sys
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..public import public

_MOST_NAMED = 5
_IN_ASCII = {"±": "+/-", "²": "^2", "−": "-", "×": "x", "≤": "<=", "≥": ">=", "∞": "inf"}


@public
class JaxstopWarning(UserWarning):
    """The warning that jaxstop gives if a result cannot be trusted, or a job will take very long.

    Examples:
        >>> import warnings
        >>> import jaxstop as js
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", js.JaxstopWarning)
        ...     estimate = js.run(js.MM1(0.5), js.Sectioning(), eps=0.01, max_time=1000)
        >>> estimate.status, caught[-1].category.__name__
        ('max_time', 'JaxstopWarning')
    """


def warn(message: str) -> None:
    """Issue a `JaxstopWarning` that points at the user's own line of code, not at ours."""
    package, level, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxstopWarning, stacklevel=level)


def about(subject: str, message: str) -> str:
    """Put a name such as "The output 'wait'" into a message, wherever it says `{subject}`.

    The checks write their messages before it is known which run or output they are about.
    """
    return message.replace("{subject}", subject)


def listed(names: Sequence[str]) -> str:
    """Join names for a message, as in "a, b and c". Beyond the first few, give only a count."""
    shown = list(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        shown.append(f"{len(names) - _MOST_NAMED:,} more")
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def printable(text: str) -> str:
    """Spell out the signs that standard output cannot encode, as on Windows: σ becomes sigma."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(sign: str) -> str:
        if sign.encode(encoding, "ignore"):
            return sign
        kind, _, letter = unicodedata.name(sign, "").rpartition(" ")
        if kind in ("GREEK SMALL LETTER", "GREEK CAPITAL LETTER"):
            letter = letter.replace("LAMDA", "LAMBDA")  # Unicode's spelling
            return letter.lower() if sign.islower() else letter.title()
        return _IN_ASCII.get(sign) or sign.encode("ascii", "backslashreplace").decode()

    return text if text.isascii() else "".join(map(spelled, text))
