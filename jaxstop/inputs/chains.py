"""Reading the values that a user passes to `analyze` as one or more chains of an output."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .axes import chain_orientation
from .clocks import names_a_clock, names_an_index
from .observations import Observations, column_names, read_run, real_array
from .questions import Question

MOST_CHAINS, MOST_OUTPUTS = 10_000, 1_000_000


@dataclasses.dataclass(frozen=True)
class Chains:
    """All the chains of one output, concatenated into one array.

    `values` and any `durations` have one entry for each observation. `lengths` holds the number of
    observations in each chain.
    """

    values: np.ndarray
    lengths: np.ndarray
    durations: np.ndarray | None = None

    @classmethod
    def of(cls, runs: list[Observations], output: int = 0) -> "Chains":
        """Build the chains from a list of runs, taking the column `output` of each run."""
        whole = Observations.join(runs)
        return cls(whole.values[:, output], np.array(list(map(len, runs))), whole.durations)

    @property
    def whole(self) -> Observations:
        """Return all the chains as one series of observations, one chain after another."""
        return Observations(self.values[:, None], self.durations)

    @property
    def evenly_spaced(self) -> bool:
        """Return whether there are no durations, or all durations are equal up to rounding."""
        return self.durations is None or np.ptp(self.durations) <= 1e-6 * self.durations.max()

    def runs(self) -> list[Observations]:
        """Return a separate series of observations for each chain."""
        return list(self._runs)

    @functools.cached_property
    def _runs(self) -> list[Observations]:
        whole, ends = self.whole, self.lengths.cumsum()
        return [whole[end - length : end] for length, end in zip(self.lengths, ends, strict=True)]

    def after(self, time: float) -> "Chains":
        """Return the chains with the first `time` units of each one deleted."""
        return Chains.of([run.after(time) for run in self.runs()]) if time else self


class Output(NamedTuple):
    """One scalar output that was read from the user's data, with all that its analysis needs."""

    variable: str
    name: str  # with its indices, if the variable is an array
    chains: Chains
    weights: np.ndarray | None = None  # one for each value
    question: Question | None = None
    # The label of the output's group, if a table's rows were grouped with `by=`.
    group: str | None = None
    # Whether the values are an MCMC sampler's draws. None means to assume so for several chains.
    of_sampler: bool | None = None
    # If the output is an element of an array, the largest range (max − min) of any element.
    range_of_array: float = 0.0
    # The values of any further outputs that the statistic needs, aligned with `chains.values`.
    others: tuple[np.ndarray, ...] = ()
    # The weights are exact likelihood ratios, and are not to be divided by their sum.
    has_ratios: bool = False


def check_size(name: str, lengths: np.ndarray, outputs: int, layout: str) -> None:
    """Raise ValueError if there are too few draws in a chain, or too many chains or outputs.

    `lengths` holds each chain's number of draws. `layout` is a sentence for the error, which says
    what shape the data should have.
    """
    if not 1 <= len(lengths) <= MOST_CHAINS or lengths.min() < 2 or outputs > MOST_OUTPUTS:
        raise ValueError(
            f"{name} was read as {len(lengths):,} chain(s) of {min(lengths, default=0):,} draw(s) "
            f"of {outputs:,} output(s). It needs at least 2 draws in each of 1 to {MOST_CHAINS:,} "
            f"chains, and at most {MOST_OUTPUTS:,} outputs. {layout}"
        )


def _is_list_of_runs(data: Any) -> bool:
    return isinstance(data, list | tuple) and len(data) > 0 and np.size(data[0]) > 1


def _question_if_transposed(chains: np.ndarray, axis: int) -> Question | None:
    """Return a warning if a matrix's chains and steps seem to have been swapped, or else None.

    `chains` is [chains, steps] as it was read, and `axis` is the axis of the user's matrix that was
    taken for the chains.
    """
    if chain_orientation(chains) >= 0:
        return None
    read, other = ("rows", "columns") if axis == 0 else ("columns", "rows")
    return Question(
        "the axes of the chains and the steps may be swapped",
        f"{{subject}} was read as {len(chains):,} chains, one for each of the matrix's {read}. "
        f"But successive {read} are correlated, as the successive steps of a chain would be. If "
        "the axes were swapped, the interval may be wrong.",
        f"If the {other} are the chains, pass chain_axis={1 - axis}. If the {read} really are the "
        f"chains, pass chain_axis={axis}.",
    )


def _question_if_table_of_outputs(frame: Any) -> Question | None:
    """Return a warning if a frame that was read as chains has a column named like an index.

    A column such as "time" or "draw" suggests that the columns are different outputs, and not
    chains.
    """
    for name in map(str, getattr(frame, "columns", ())):
        if names_a_clock(name) or names_an_index(name):
            return Question(
                "the columns may not be chains",
                f"{{subject}} was read from a table whose columns were pooled as chains of one "
                f"output. But one column is named {name!r}, like a clock or an index, so the "
                "estimate may be mixing different quantities.",
                "If the columns are different outputs, use summary instead of analyze. If they "
                "really are chains of one output, pass chain_axis=1.",
            )
    return None


def checked_weights(name: str, weights: np.ndarray, *, logs: bool = False) -> np.ndarray:
    """Return the weights, checking that they are finite, not negative and not all zero.

    If `logs` is true, the array holds logarithms, and is first converted to exp(logs − max(logs)).
    """
    with np.errstate(invalid="ignore"):
        weights = np.exp(weights - weights.max()) if logs else weights
    if not (valid := np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            f"{name} must be finite, 0 or more, and not all 0, but one is "
            f"{weights[valid.argmin()]}. For logarithms of weights, "
            + (
                "pass --weights 'exp(COLUMN)'."
                if name.startswith("--")
                else "pass weights=np.exp(logs - logs.max())."
            )
        )
    return weights


def aligned(weights: Any, values: Any) -> Any:
    """Return `weights` reordered to match the index of `values`, if both are pandas objects.

    If either has no pandas index, or their labels are not the same, `weights` is returned
    unchanged.
    """
    if not (hasattr(weights, "iloc") and hasattr(values, "iloc")) or len(weights) != len(values):
        return weights
    same = weights.index.is_unique and values.index.isin(weights.index).all()
    return weights.loc[values.index] if same else weights


def _split(name: str, data: Any, axis: int | None) -> tuple[list[Any], int | None]:
    """Return the data as a list of chains, and the axis that was taken to index the chains.

    The axis is None where no other reading is possible, as for a dict, a single series or runs of
    unequal length.
    """
    if isinstance(data, Mapping):
        if axis is not None:
            raise ValueError(
                f"{name} is a dict, so each of its entries is one chain and chain_axis has no "
                "meaning. Leave out chain_axis."
            )
        return list(data.values()), None
    if _is_list_of_runs(data) and axis != 1:
        return list(data), 0 if len(set(map(np.size, data))) == 1 else None
    array = real_array(name, data)
    if array.ndim > 2:
        raise ValueError(
            f"{name} has shape {array.shape}, but analyze takes one output, as one series or as a "
            "matrix or list of chains. For an array of shape (chains, draws, outputs), use "
            "summary instead."
        )
    if array.ndim < 2:
        return [array], None
    if axis is None:
        axis = int(hasattr(data, "columns") or len(array) > array.shape[1])
    return list(np.moveaxis(array, axis, 0)), axis


def read_chains(values: Any, durations: Any, weights: Any, chain_axis: int | None) -> Output:
    """Read one output's values, with any durations or weights, as one or more chains.

    If `chain_axis` is None, the chains are the items of a list or a dict, the columns of a data
    frame, or the shorter axis of a matrix. If that guess looks wrong, the result carries a
    `Question` that warns the user.
    """
    durations, weights = aligned(durations, values), aligned(weights, values)
    chains, axis = _split("values", values, chain_axis)
    if not 1 <= len(chains) <= MOST_CHAINS:
        raise ValueError(
            f"values must hold 1 to {MOST_CHAINS:,} chains, but was read as {len(chains):,}. If "
            "each row is a step and each column is a chain, pass chain_axis=1."
        )
    spans = [None] if durations is None else _split("durations", durations, chain_axis)[0]
    if len(spans) not in (1, len(chains)):
        raise ValueError(
            f"durations holds {len(spans)} chains, but values holds {len(chains)}. Give durations "
            "the same shape as values, or give one series of durations for all the chains."
        )
    runs = [
        read_run(chain, spans[i % len(spans)], name=f"values[{i}]" if len(chains) > 1 else "values")
        for i, chain in enumerate(chains)
    ]
    if any(run.layout[0] != 1 for run in runs):
        raise ValueError(
            "A chain in values has several columns, but each chain must be one series of numbers. "
            "Call analyze on one column at a time, or use summary for several outputs."
        )
    found, question = Chains.of(runs), None
    if chain_axis is None and axis is not None:
        question = _question_if_table_of_outputs(values) or _question_if_transposed(
            np.array([real_array("values", c).ravel() for c in chains]), axis
        )
    if weights is None:
        return Output("x", "x", found, None, question)
    if names_a_clock(str(getattr(weights, "name", ""))) and (np.diff(weights) > 0).all():
        raise ValueError(
            "weights is named like a clock and always rises, so it seems to hold time stamps, "
            "which would make the later values count far too much. For an average over time, call "
            "analyze(values[:-1], durations=np.diff(stamps))."
        )
    if durations is not None:
        raise ValueError(
            "Give durations or weights, and not both. To combine them, pass weights=weights * "
            "durations and leave out durations."
        )
    parts = [real_array("weights", x).ravel() for x in _split("weights", weights, axis)[0]]
    if list(map(len, parts)) != found.lengths.tolist():
        raise ValueError(
            "weights must have the same shape as values, with one weight for each value."
        )
    return Output("x", "x", found, checked_weights("weights", np.concatenate(parts)), question)


def read_outputs(values: Any, chain_axis: int | None) -> tuple[list[str] | None, list[Any]]:
    """Split data that holds several outputs, and return their names and each one's values.

    The outputs are the columns of a table, the entries of a dict, or else the last axis of an
    array. The names are None for an array.
    """
    names = values.keys() if isinstance(values, Mapping) else column_names(values)
    if names is not None:
        return list(map(str, names)), [values[name] for name in names]
    if _is_list_of_runs(values) and np.ndim(values[0]) == 2 and not chain_axis:
        runs = [real_array("values", run).T for run in values]
        if len(set(map(len, runs))) > 1:
            raise ValueError(
                "The chains in values have different numbers of columns. Give every chain the "
                "same columns, one for each output."
            )
        return None, [list(output) for output in zip(*runs, strict=True)]
    array = real_array("values", values)
    if array.ndim < 2 or (array.ndim == 2 and chain_axis is not None):
        return None, [array]
    if array.ndim > 3 or array.shape[-1] > max(array.shape[:-1]):
        raise ValueError(
            f"values has shape {array.shape}, but this target needs the shape (draws, outputs) or "
            "(chains, draws, outputs), with more draws than outputs. If each row is an output, "
            "pass values.T."
        )
    return None, list(np.moveaxis(array, -1, 0))
