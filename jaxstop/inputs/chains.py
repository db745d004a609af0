"""Finding the chains in what a user passes."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .axes import lean
from .clocks import names_a_clock, names_an_index
from .observations import Observations, column_names, read_run, real_array
from .questions import Question

MOST_CHAINS, MOST_OUTPUTS = 10_000, 1_000_000


@dataclasses.dataclass(frozen=True)
class Chains:
    """The chains of one output, end to end."""

    values: np.ndarray
    lengths: np.ndarray
    durations: np.ndarray | None = None

    @classmethod
    def of(cls, runs: list[Observations], output: int = 0) -> "Chains":
        whole = Observations.join(runs)
        return cls(whole.values[:, output], np.array(list(map(len, runs))), whole.durations)

    @property
    def whole(self) -> Observations:
        return Observations(self.values[:, None], self.durations)

    @property
    def evenly_spaced(self) -> bool:
        """The durations, if any, differ by no more than a clock's rounding."""
        return self.durations is None or np.ptp(self.durations) <= 1e-6 * self.durations.max()

    def runs(self) -> list[Observations]:
        return list(self._runs)

    @functools.cached_property
    def _runs(self) -> list[Observations]:
        whole, ends = self.whole, self.lengths.cumsum()
        return [whole[end - length : end] for length, end in zip(self.lengths, ends, strict=True)]

    def after(self, time: float) -> "Chains":
        return Chains.of([run.after(time) for run in self.runs()]) if time else self


class Output(NamedTuple):
    variable: str
    name: str  # with its indices, if the variable is an array
    chains: Chains
    weights: np.ndarray | None = None  # one for each value
    question: Question | None = None
    # Of a table in long form.
    group: str | None = None
    # Whether it is a sampler's draws. None means that it is if it has several chains.
    of_sampler: bool | None = None
    # The widest range of values among the elements of its array.
    range_of_array: float = 0.0
    # The values of any further outputs that its statistic takes, in step with its own.
    others: tuple[np.ndarray, ...] = ()
    # The weights are exact likelihood ratios, and are not to be divided by their sum.
    has_ratios: bool = False


def check_size(name: str, lengths: np.ndarray, outputs: int, layout: str) -> None:
    if not 1 <= len(lengths) <= MOST_CHAINS or lengths.min() < 2 or outputs > MOST_OUTPUTS:
        raise ValueError(
            f"{name} was read as {len(lengths):,} chain(s) of {min(lengths, default=0):,} draw(s) "
            f"of {outputs:,} output(s). It needs at least 2 draws in each of 1 to {MOST_CHAINS:,} "
            f"chains, and at most {MOST_OUTPUTS:,} outputs. {layout}"
        )


def _is_list_of_runs(data: Any) -> bool:
    return isinstance(data, list | tuple) and len(data) > 0 and np.size(data[0]) > 1


def _sideways(chains: np.ndarray, axis: int) -> Question | None:
    if lean(chains) >= 0:
        return None
    read, other = ("rows", "columns") if axis == 0 else ("columns", "rows")
    return Question(
        "the chains may be the other axis",
        f"has {len(chains):,} {read} that were read as chains, but successive {read} are alike, "
        "as successive steps would be",
        f"If the {other} are the chains, pass chain_axis={1 - axis}; if not, chain_axis={axis}",
    )


def _of_outputs(frame: Any) -> Question | None:
    for name in map(str, getattr(frame, "columns", ())):
        if names_a_clock(name) or names_an_index(name):
            return Question(
                "the columns may not be chains",
                f"has columns that were read as chains of one output, and one is named {name!r}",
                "For a table of outputs use summary. If they are chains, pass chain_axis=1",
            )
    return None


def checked_weights(name: str, weights: np.ndarray, *, logs: bool = False) -> np.ndarray:
    """Return the weights. `logs` says that these are their logarithms."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(weights - weights.max()) if logs else weights
    if not (valid := np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            f"{name} must be finite, 0 or more, and not all 0, but one is "
            f"{weights[valid.argmin()]}. For logarithms of weights, pass np.exp(logs - logs.max())."
        )
    return weights


def aligned(weights: Any, values: Any) -> Any:
    """By label, as pandas would, if the two have the same labels in another order."""
    if not (hasattr(weights, "iloc") and hasattr(values, "iloc")) or len(weights) != len(values):
        return weights
    same = weights.index.is_unique and values.index.isin(weights.index).all()
    return weights.loc[values.index] if same else weights


def _split(name: str, data: Any, axis: int | None) -> tuple[list[Any], int | None]:
    """The chains, and the axis that counts them where that could be in doubt."""
    if isinstance(data, Mapping):
        if axis is not None:
            raise ValueError(f"{name} is a dict, whose entries are the chains. Drop chain_axis.")
        return list(data.values()), None
    if _is_list_of_runs(data) and axis != 1:
        return list(data), 0 if len(set(map(np.size, data))) == 1 else None
    array = real_array(name, data)
    if array.ndim > 2:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one output, or a list of its chains. For "
            "(chains, draws, outputs) use summary."
        )
    if array.ndim < 2:
        return [array], None
    if axis is None:
        axis = int(hasattr(data, "columns") or len(array) > array.shape[1])
    return list(np.moveaxis(array, axis, 0)), axis


def read_chains(values: Any, durations: Any, weights: Any, chain_axis: int | None) -> Output:
    """Without an axis: the runs of a list, a frame's columns, or a matrix's shorter axis."""
    durations, weights = aligned(durations, values), aligned(weights, values)
    chains, axis = _split("values", values, chain_axis)
    if not 1 <= len(chains) <= MOST_CHAINS:
        raise ValueError(
            f"values must hold 1 to {MOST_CHAINS:,} chains, not {len(chains):,}. If a row is a "
            "step and a column a chain, pass chain_axis=1."
        )
    spans = [None] if durations is None else _split("durations", durations, chain_axis)[0]
    if len(spans) not in (1, len(chains)):
        raise ValueError(f"durations is for {len(spans)} chains, but values has {len(chains)}.")
    runs = [
        read_run(chain, spans[i % len(spans)], name=f"values[{i}]" if len(chains) > 1 else "values")
        for i, chain in enumerate(chains)
    ]
    if any(run.layout[0] != 1 for run in runs):
        raise ValueError("Each chain of values must be one series. Analyze each output by itself.")
    found, question = Chains.of(runs), None
    if chain_axis is None and axis is not None:
        question = _of_outputs(values) or _sideways(
            np.array([real_array("values", c).ravel() for c in chains]), axis
        )
    if weights is None:
        return Output("x", "x", found, None, question)
    if names_a_clock(str(getattr(weights, "name", ""))) and (np.diff(weights) > 0).all():
        raise ValueError("weights is a clock. Pass values[:-1], and its np.diff as durations.")
    if durations is not None:
        raise ValueError("Give durations or weights, and not both. To combine them, multiply.")
    parts = [real_array("weights", x).ravel() for x in _split("weights", weights, axis)[0]]
    if list(map(len, parts)) != found.lengths.tolist():
        raise ValueError("weights must have the shape of values: one weight for each value.")
    return Output("x", "x", found, checked_weights("weights", np.concatenate(parts)), question)


def read_outputs(values: Any, chain_axis: int | None) -> tuple[list[str] | None, list[Any]]:
    """Split values into the chains of each output, with the outputs' names if they have any.

    The outputs are the columns of a table, the entries of a dict, or else the last axis.
    """
    names = values.keys() if isinstance(values, Mapping) else column_names(values)
    if names is not None:
        return list(map(str, names)), [values[name] for name in names]
    if _is_list_of_runs(values) and np.ndim(values[0]) == 2 and not chain_axis:
        runs = [real_array("values", run).T for run in values]
        if len(set(map(len, runs))) > 1:
            raise ValueError("Each chain of values must have the same outputs, as its columns.")
        return None, [list(output) for output in zip(*runs, strict=True)]
    array = real_array("values", values)
    if array.ndim < 2 or (array.ndim == 2 and chain_axis is not None):
        return None, [array]
    if array.ndim > 3 or array.shape[-1] > max(array.shape[:-1]):
        raise ValueError(
            f"values has shape {array.shape}. For this target give (draws, outputs) or (chains, "
            "draws, outputs). If each row is an output, pass values.T."
        )
    return None, list(np.moveaxis(array, -1, 0))
