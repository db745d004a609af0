"""Converting a user's simulation output to float64 arrays, and checking it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..components.estimation import WIDEST_OUTPUT

# For continuous-time output, the typical length of a step is estimated from this many durations.
TIME_SCALE_SAMPLE = 32


@dataclasses.dataclass(frozen=True)
class Observations:
    """A series of n observations of k outputs, from one run or a part of one run.

    In continuous time, `durations` says how long each observation lasted. For a regenerative
    process, `renews` marks the observations that begin a new cycle.
    """

    values: np.ndarray  # [n, k]
    durations: np.ndarray | None = None  # [n], all positive
    renews: np.ndarray | None = None  # [n]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "Observations":
        parts = (self.values, self.durations, self.renews)
        return Observations(*(None if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    @property
    def layout(self) -> tuple[int, bool]:
        """Return the number of outputs, and whether the observations have durations."""
        return self.values.shape[1], self.durations is not None

    @property
    def time(self) -> float:
        """Return the total duration, or in discrete time the number of observations."""
        return float(len(self) if self.durations is None else self.durations.cumsum()[-1:].sum())

    @property
    def time_scale(self) -> float | None:
        """Return a power of two near the typical duration of a step, or None in discrete time."""
        if self.durations is None:
            return None
        return power_of_two_below(self.durations[:TIME_SCALE_SAMPLE].mean())

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.durations is None else self.durations

    def sd(self) -> float:
        """Return the first output's standard deviation, weighted by any durations (divisor n)."""
        values = self.values[:, 0] - self.values[-1, 0]
        size = np.abs(values).max() or 1.0
        x = values / size
        x -= np.average(x, weights=self.durations)
        return float(size * np.sqrt(np.average(x * x, weights=self.durations)))

    def after(self, time: float) -> "Observations":
        """Return the observations that remain when the first `time` units are deleted.

        An observation that straddles that time keeps the part of its duration that lies after it.
        """
        if self.durations is None:
            return self[int(time) :]
        spans = np.minimum(self.durations, np.cumsum(self.durations) - time)
        return Observations(self.values[spans > 0], spans[spans > 0])

    def first_not_finite(self) -> int | None:
        """Return the index of the first observation with a NaN or an infinity, or None."""
        finite = np.isfinite(self.values).all(1)
        return None if finite.all() else int(finite.argmin())

    @staticmethod
    def join(chunks: Sequence["Observations"]) -> "Observations":
        for chunk in chunks:
            check_layout(chunk.layout, chunks[0].layout)
        columns = zip(*((c.values, c.durations, c.renews) for c in chunks), strict=True)
        return Observations(*(None if c[0] is None else np.concatenate(c) for c in columns))  # type: ignore[arg-type]


def check_layout(found: tuple[int, bool], earlier: tuple[int, bool]) -> None:
    """Raise ValueError if a chunk of values has a different form from the earlier chunks.

    Each argument is a pair: the number of outputs, and whether there are durations.
    """
    if found[0] != earlier[0]:
        raise ValueError(
            f"values has {found[0]} output(s), but the earlier values had {earlier[0]}. Give the "
            "same outputs every time, with one row for each observation and one column for each "
            "output."
        )
    if found[1] != earlier[1]:
        raise ValueError(
            "Some values came with durations and others without. Give durations with all of the "
            "values, or with none of them."
        )


def real_array(name: str, data: Any) -> np.ndarray:
    """Convert the data to a float64 array, or raise an error that says how to convert it.

    The error calls the data `name`.
    """
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        place = "".join(f"[{i}]" for i in np.argwhere(np.ma.getmaskarray(data))[0])
        raise ValueError(
            f"{name}{place} is masked. Pass {name}.compressed() to leave masked values out, or "
            f"{name}.filled(...) to replace them."
        )
    if isinstance(data, Mapping):
        first = next(iter(data), "name")
        raise TypeError(
            f"{name} is a dict, but numbers are needed here. Pass one output, such as "
            f"{name}[{first!r}]. For a Monitor to take a dict of outputs, create it with an eps "
            f"for each, as in eps={{{first!r}: 0.1, ...}}. For a Monitor to take a sampler's dict "
            "of chains, create it with chain_axis=."
        )
    if hasattr(data, "collect"):
        raise TypeError(
            f"{name} is a lazy frame, whose values are not yet computed. Pass {name}.collect()."
        )
    if hasattr(data, "__next__"):
        raise TypeError(f"{name} is an iterator, which may never end. Pass list({name}).")
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O" and hasattr(data, "iloc"):
            array = data.to_numpy(dtype=np.float64, na_value=np.nan)
        if array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, in rows of equal length.") from None
    raise TypeError(f"{name} must be real numbers, not {array.dtype}.")


def column_names(data: object) -> Any:
    """Return the column names of a pandas, polars or Arrow table or a structured array, or None."""
    if isinstance(data, np.ndarray | np.void):
        return data.dtype.names
    return getattr(data, "column_names", None) or getattr(data, "columns", None)


def read_chunk(
    values: object, durations: object = None, regenerations: object = None, *, chains: int = 1
) -> Observations:
    """Convert a chunk of values, with any durations and regeneration flags, to `Observations`.

    Values with a duration of 0 are left out. NaN and infinite values are kept, for the caller to
    deal with. With several `chains`, a row holds the outputs of one chain after another.
    """
    array = real_array("values", values)
    if array.ndim > 2 or (array.ndim == 2 and not 1 <= array.shape[1] <= chains * WIDEST_OUTPUT):
        raise ValueError(
            f"values has shape {array.shape}. Give one row for each observation, and one column "
            f"for each of at most {WIDEST_OUTPUT} outputs."
        )
    array = array if array.ndim == 2 else array.reshape(-1, 1)
    renews = None if regenerations is None else _column("regenerations", regenerations, array) != 0
    if durations is None:
        return Observations(array, None, renews)
    spans = _column("durations", durations, array)
    valid = np.isfinite(spans) & (spans >= 0)
    if not valid.all():
        index = valid.argmin()
        raise ValueError(
            f"durations must be finite and 0 or more, but durations[{index}] is {spans[index]}."
        )
    if renews is not None:
        # If a cycle begins at a value of zero duration, move its flag to the next value that is
        # kept.
        begun = renews.cumsum()[spans > 0]
        renews = np.diff(begun, prepend=0) > 0
    return Observations(array[spans > 0], spans[spans > 0], renews)


def read_run(
    values: object, durations: object = None, regenerations: object = None, name: str = "values"
) -> Observations:
    """Convert a whole recorded run to `Observations`, checking that every value is finite.

    The run must have at least 2 observations.
    """
    whole = read_chunk(real_array(name, values))
    if (bad := whole.first_not_finite()) is not None:
        raise ValueError(
            f"{name}[{bad}] is {np.squeeze(whole.values[bad])}. Every value must be finite, so fix "
            "the simulator, or pass only the values before that point."
        )
    run = read_chunk(whole.values, durations, regenerations)
    if len(run) < 2:
        raise ValueError(
            f"{name} has {len(run)} observation(s), but an interval needs at least 2 observations."
        )
    return run


def _column(name: str, data: object, values: np.ndarray) -> np.ndarray:
    """Return `data` with one number for each row of `values`, repeating a single number."""
    column = real_array(name, data)
    if column.ndim and column.shape != (len(values),):
        raise ValueError(
            f"{name} has shape {column.shape}, but there are {len(values)} values. Give one entry "
            "for each value, or a single number for all of them."
        )
    return np.broadcast_to(column, len(values))


def power_of_two_below(value: float) -> float:
    """Return the largest power of two that does not exceed this positive value."""
    return math.ldexp(0.5, math.frexp(value)[1])
