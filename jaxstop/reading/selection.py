"""Choose columns by name or number."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from .series import ReadError, quoted


@dataclass(frozen=True)
class Request:
    """The columns as the user named them."""

    columns: tuple[str, ...]
    time: str | None
    by: tuple[str, ...]

    @property
    def keys(self) -> tuple[str, ...]:
        return self.columns + self.by + (() if self.time is None else (self.time,))

    @property
    def needs_several_columns(self) -> bool:
        return len(set(self.keys)) > 1 or bool(self.by) or self.time is not None

    def is_named_in(self, cells: Iterable[str]) -> bool:
        """Whether the row has a name that was asked for, which makes it the header."""
        names = {_fold(key) for key in self.keys if not key.strip().isdecimal()}
        return bool(names) and any(_fold(cell) in names for cell in cells)


@dataclass(frozen=True)
class Selection:
    """The columns as 0-based positions."""

    values: list[int]
    time: int | None
    by: list[int]
    labels: list[str]  # of every column in the file

    def describe(self, column: int) -> str:
        label, number = self.labels[column], str(column + 1)
        return f"column {number}" + ("" if label == number else f" ({quoted(label)})")


def select(
    request: Request,
    names: Sequence[str],
    why_skip: Callable[[int], str | None],
    notes: list[str],
) -> Selection:
    """Resolve a request. `why_skip` says why a column is not read by default, if it is not."""
    labels = _labels(names)
    time = None if request.time is None else _find(request.time, names, "--time")
    by = list(dict.fromkeys(_find(key, names, "--by") for key in request.by))
    values = list(dict.fromkeys(_find(key, names, "--column") for key in request.columns))
    if not values:
        skipped: dict[str, list[str]] = {}
        for i, name in enumerate(names):
            if i == time or i in by:
                continue
            if reason := why_skip(i):
                skipped.setdefault(reason, []).append(quoted(name) if name else str(i + 1))
            else:
                values.append(i)
        reasons = [
            f"skipped column{'s' * (len(which) > 1)} {_listing(which)}: {reason}"
            for reason, which in skipped.items()
        ]
        if not values:
            besides = " besides those of --time and --by" * bool(request.keys)
            raise ReadError("; ".join([f"there is no numeric column{besides}", *reasons]))
        notes += reasons
    return Selection(values, time, by, labels)


def group_name(key: Iterable[str]) -> str:
    return ", ".join(key)


def _labels(names: Sequence[str]) -> list[str]:
    labels = [name or str(i) for i, name in enumerate(names, 1)]
    counts = Counter(labels)
    return [x if counts[x] == 1 else f"{x} (column {i})" for i, x in enumerate(labels, 1)]


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(key: str, names: Sequence[str], flag: str) -> int:
    key = key.strip()
    found = [i for i, name in enumerate(names) if name and name == key]
    found = found or [i for i, name in enumerate(names) if name and _fold(name) == _fold(key)]
    if len(found) == 1:
        return found[0]
    if found:
        numbers = _listing([str(i + 1) for i in found])
        raise ReadError(f"{flag} {quoted(key)} matches columns {numbers}; give the number instead")
    if key.isdecimal() and len(key) < 10 and 1 <= int(key) <= len(names):
        return int(key) - 1
    if any(names):
        known = _listing([f"{i} {quoted(name)}" for i, name in enumerate(names, 1)])
        raise ReadError(f"{flag} {quoted(key)} is not a column; the columns are {known}")
    raise ReadError(
        f"{flag} {quoted(key)} is not a column; the file has no header, "
        f"so give a number from 1 to {len(names)}"
    )


def _listing(items: Collection[str], limit: int = 40) -> str:
    more = f" and {len(items) - limit} more" * (len(items) > limit)
    return ", ".join(list(items)[:limit]) + more
