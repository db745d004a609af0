"""Finding named outputs in arrays, dicts, data frames, and xarray and ArviZ objects.

None of those libraries is imported: an object is known by its attributes.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from . import checks
from .ambiguity import weighing
from .axes import lean
from .chains import Chains, Output, check_size, checked_weights
from .columns import Column, names_log_weights, weights_named
from .divergences import count_divergences, note_on_divergences
from .frames import ARGUMENTS, as_frame, read_frame, read_series
from .observations import column_names, real_array
from .questions import Question

# This many of an array's outputs are looked at for signs that its axes were misread.
_EXAMINED = 8
_FRAMES = Question(
    "frames were read as plain arrays",
    "is from one of several frames, which were read without their columns' names",
    "Join them with pd.concat and keys=, and name that level in by= or chain=",
)


def _elements(
    name: str, array: np.ndarray, layout: str, labels: Sequence[Sequence[object]] | None = None
) -> Iterator[Output]:
    """Of an array [chains, draws, ...]."""
    (chains, draws), shape = array.shape[:2], array.shape[2:]
    lengths = np.full(chains, draws)
    check_size(name, lengths, int(np.prod(shape)), layout)
    rows = array.reshape(chains * draws, -1).T
    widest = float(np.ptp(rows, axis=1).max(initial=0)) if np.isfinite(rows).all() else 0.0
    for index, row in zip(itertools.product(*(labels or map(range, shape))), rows, strict=True):
        suffix = f"[{', '.join(map(str, index))}]" if index else ""
        yield Output(
            name, name + suffix, Chains(np.ascontiguousarray(row), lengths), range_of_array=widest
        )


def _labelled(name: str, data: Any) -> Iterator[Output]:
    """An xarray variable."""
    if "sample" in data.dims and "draw" not in data.dims and "draw" in data.coords:
        given, data = data.size, data.unstack("sample")
        if given < data.size:
            raise ValueError(f"{name} holds only some draws of its chains. Pass all of them.")
    layout = "Name its dimensions 'chain' and 'draw'."
    if "draw" not in data.dims:
        raise ValueError(f"{name} has the dimensions {data.dims}. {layout}")
    if "draw" in data.coords and data["draw"].dtype.kind in "iu":
        data = data if data.indexes["draw"].is_monotonic_increasing else data.sortby("draw")
    data = (data if "chain" in data.dims else data.expand_dims("chain")).transpose(
        "chain", "draw", ...
    )
    labels = [data[dimension].values.tolist() for dimension in data.dims[2:]]
    outputs = _elements(name, real_array(name, data.values), layout, labels)
    return (output._replace(of_sampler=True) for output in outputs)


def _entry(
    name: str, data: Any, axis: int | None, steps: set[int], indexed: bool = False
) -> Iterator[Output]:
    """A dict's value: (draws,) or (chains, draws, ...), or a list of unequal chains.

    `steps` has the lengths of the one-dimensional values beside it. If `indexed`, the index of a
    Series may order it.
    """
    if (fields := fields_of(data)) is not None:
        flat = (part for part in fields.values() if getattr(part, "ndim", None) == 1)
        steps = {len(part) for part in flat}
        for key, part in fields.items():
            yield from _entry(f"{name}.{key}" if name else str(key), part, axis, steps, indexed)
        return
    if hasattr(data, "dims") and hasattr(data, "coords"):
        yield from _labelled(name, data)
        return
    layout = "A dict's values are (draws,) or (chains, draws, ...)."
    if indexed and (series := read_series(name, data)):
        yield series
        return
    if isinstance(data, list | tuple) and data and np.ndim(data[0]) == 1 and not axis:
        runs = [real_array(name, run).ravel() for run in data]
        lengths = np.array(list(map(len, runs)))
        check_size(name, lengths, 1, layout)
        if len(set(lengths)) > 1:
            yield Output(name, name, Chains(np.concatenate(runs), lengths))
            return
    array = real_array(name, data)
    of_sampler = True if array.ndim > 1 else None
    array = array.swapaxes(0, 1) if axis and array.ndim > 1 else np.atleast_2d(array)
    outputs, question = list(_elements(name, array, layout)), None
    if axis is None and len(array) > 1:
        question = check_axis_order(
            array, f"{layout} If it is (draws, ...), pass it with [None]", len(array) in steps
        )
    question = _FRAMES if axis is None and hasattr(data, "columns") else question
    yield from (output._replace(question=question, of_sampler=of_sampler) for output in outputs)


def check_axis_order(array: np.ndarray, other_way: str, suspect: bool = False) -> Question | None:
    """Of [chains, draws, ...], if its first axis may be that of the steps."""
    chains, draws = array.shape[:2]
    flat = array.reshape(chains, draws, -1)
    leaning = sum(lean(flat[..., i]) for i in range(min(flat.shape[2], _EXAMINED)))
    if leaning >= 0 and not suspect:
        return None
    why = (
        "as many as the draws beside it"
        if suspect
        else "but successive ones are alike, as steps would be"
    )
    return Question(
        "the first axis may be the draws",
        f"was read as {chains:,} chains of {draws:,} draws, {why}",
        f"{other_way}. If it is (draws, chains, ...), as emcee's are, pass chain_axis=1; and if it "
        "was read rightly, chain_axis=0",
    )


def fields_of(data: Any) -> Mapping[Any, Any] | None:
    """Return the named parts of a dict, a named tuple or an xarray dataset, or else None."""
    if hasattr(data, "data_vars"):
        return data.data_vars
    return (
        data._asdict() if hasattr(data, "_asdict") else data if isinstance(data, Mapping) else None
    )


def _array(data: Any, axis: int | None) -> list[Output]:
    layout = "An array is (draws,), (draws, outputs) or (chains, draws, outputs...)."
    array, question = np.atleast_1d(real_array("draws", data)), None
    if axis is not None and array.ndim > 1:
        array = array.swapaxes(0, axis)
    elif array.ndim < 3:
        array = array[None]
    name = getattr(data, "name", None)
    outputs = list(_elements("x" if name in (None, "") else str(name), array, layout))
    if axis is None and np.ndim(data) == 2 and array.shape[2] > array.shape[1]:
        question = Question(
            "the rows may be chains",
            f"was read as {array.shape[1]:,} draws of {array.shape[2]:,} outputs",
            f"{layout} If the rows are chains, pass chain_axis=0; and if not, draws[None]",
        )
    elif axis is None:
        question = check_axis_order(array, "If it is one chain, pass draws[None]")
    first = data[0] if isinstance(data, list | tuple) and data else None
    if hasattr(first, "columns") and any(x.question for x in read_frame(first, None, [], None, [])):
        question = _FRAMES
    return [output._replace(question=question) for output in outputs]


def _with_weights(outputs: list[Output], weights: Any, axis: int | None) -> list[Output]:
    logs = False
    if isinstance(weights, str):
        if weights.startswith("exp("):
            weights, logs = weights_named(weights, ARGUMENTS.weights)
        if (named := next((x for x in outputs if x.name == weights), None)) is None:
            raise ValueError(
                f"weights={weights!r} is not among draws. Pass the weights themselves."
            )
        sizes, outputs = named.chains, [output for output in outputs if output is not named]
    else:
        (given,) = _entry("weights", weights, axis or 0, set())
        sizes = given.chains
    if not all(np.array_equal(output.chains.lengths, sizes.lengths) for output in outputs):
        raise ValueError("weights must have one weight for each draw: (draws,) or (chains, draws).")
    values = checked_weights("weights", sizes.values, logs=logs)
    return [output._replace(weights=values) for output in outputs]


def _asking_of_weights(outputs: list[Output], draws: Any) -> list[Output]:
    for output in (output for output in outputs if output.name == output.variable):
        if hasattr(draws, "dims") and not names_log_weights(output.name):
            continue  # a parameter, as of a mixture
        column = Column(output.name, output.chains.values, repr(output.name))
        if question := weighing(column, slice(None), ARGUMENTS):
            return [
                x if x is output else x._replace(question=x.question or question) for x in outputs
            ]
    return outputs


def read_draws(
    draws: Any,
    notes: list[str],
    chain: str | None = None,
    by: str | Sequence[str] | None = None,
    weights: Any = None,
    chain_axis: int | None = None,
    **asked: bool,
) -> list[Output]:
    """`notes` gains what was used or left out unasked."""
    if isinstance(draws, list) and draws and isinstance(draws[0], Mapping):
        raise TypeError("draws is a list of dicts. Pass pd.DataFrame(draws).")
    if hasattr(draws, "collect"):
        raise TypeError("draws is a lazy frame. Pass draws.collect().")
    frame = None if chain_axis is not None and column_names(draws) is None else as_frame(draws)
    framed = frame is not None
    for name in ("chain",) * (chain is not None) + ("by",) * (by is not None):
        if not framed:
            raise ValueError(
                f"{name}= names a column of a data frame. Leave it out for other draws."
            )
    axis = None if chain_axis is None else checks.whole("chain_axis", chain_axis, 0, 1)
    if framed and axis is not None:
        raise ValueError("chain_axis is for arrays. Name a frame's column of chains with chain=.")
    if framed:
        keys = [] if by is None else by if isinstance(by, list | tuple) else [by]
        outputs = read_frame(frame, chain, list(map(str, keys)), weights, notes, **asked)
    elif hasattr(draws, "posterior") and hasattr(draws, "groups"):
        outputs = list(_entry("", draws.posterior, axis, set()))
    elif fields_of(draws) is not None:
        outputs = list(
            _entry("", draws, axis, set(), weights is None and not asked.get("independent"))
        )
        outputs = outputs if weights is not None else _asking_of_weights(outputs, draws)
    elif hasattr(draws, "dims") and not all(str(d).startswith("dim_") for d in draws.dims):
        outputs = list(_labelled("x" if draws.name is None else str(draws.name), draws))
    else:
        outputs = _array(draws, axis)
    flags = [(output.variable, output.chains.values) for output in outputs]
    if not framed and "diverging" in (records := getattr(draws, "sample_stats", ())):
        flags = [("diverging", np.asarray(records["diverging"]))]  # type: ignore[call-overload]
    notes += note_on_divergences(*count_divergences(flags))
    if not framed and weights is not None and weights is not False:
        outputs = _with_weights(outputs, weights, axis)
    if not outputs:
        raise ValueError("draws holds no numeric output. Of an ArviZ object, pass one group.")
    return outputs
