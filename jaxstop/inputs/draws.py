"""Reading the argument of `summary` as named outputs, whatever kind of container it is.

The containers are arrays, dicts, data frames, and xarray and ArviZ objects. Each is recognised by
its attributes, so that pandas, polars, xarray and ArviZ need not be imported.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from . import checks
from .ambiguity import question_about_weights
from .axes import chain_orientation
from .chains import Chains, Output, check_size, checked_weights
from .columns import Column, names_log_weights, weights_named
from .divergences import count_divergences, note_on_divergences
from .frames import ARGUMENTS, as_frame, read_frame, read_series
from .observations import column_names, real_array
from .questions import Question

# This many of an array's outputs are tested for signs that its axes were misread.
_EXAMINED = 8
_FRAMES = Question(
    "data frames were read as plain arrays",
    "{subject} comes from a data frame inside a list or a dict. Such frames are read as plain "
    "arrays, without their column names, so a clock or a column of labels or weights would be "
    "misread.",
    "Join the frames into one, with pd.concat(frames, names=['run']) for a dict or "
    "pd.concat(dict(enumerate(frames)), names=['run']) for a list. Then pass chain='run' if they "
    "are runs of one model, or by='run' to estimate each separately.",
)


def _elements(
    name: str, array: np.ndarray, layout: str, labels: Sequence[Sequence[object]] | None = None
) -> Iterator[Output]:
    """Yield one scalar output for each element of an array of shape [chains, draws, ...].

    The outputs have names such as "theta[0, 1]". `labels` may give the coordinates to use in place
    of those indices. `layout` is a sentence on the expected shape, for errors.
    """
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


def _outputs_of_xarray(name: str, data: Any) -> Iterator[Output]:
    """Return one scalar output for each element of an xarray variable.

    The variable must have the dimension "draw", and may have "chain". ArviZ's stacked dimension
    "sample" is first unstacked into those two.
    """
    if "sample" in data.dims and "draw" not in data.dims and "draw" in data.coords:
        given, data = data.size, data.unstack("sample")
        if given < data.size:
            raise ValueError(
                f"{name} holds only some of the draws of its chains, so the chains cannot be put "
                "back together. Pass all the draws, without taking a subset of 'sample'."
            )
    layout = "Name its dimensions 'chain' and 'draw'."
    if "draw" not in data.dims:
        raise ValueError(
            f"{name} has the dimensions {data.dims}, and none is called 'draw'. Use .rename() to "
            "call the dimension of the steps 'draw', and any dimension of chains 'chain'."
        )
    if "draw" in data.coords and data["draw"].dtype.kind in "iu":
        data = data if data.indexes["draw"].is_monotonic_increasing else data.sortby("draw")
    data = (data if "chain" in data.dims else data.expand_dims("chain")).transpose(
        "chain", "draw", ...
    )
    labels = [data[dimension].values.tolist() for dimension in data.dims[2:]]
    outputs = _elements(name, real_array(name, data.values), layout, labels)
    return (output._replace(of_sampler=True) for output in outputs)


def _outputs_of_entry(
    name: str, data: Any, axis: int | None, steps: set[int], indexed: bool = False
) -> Iterator[Output]:
    """Yield the scalar outputs in one entry of a dict of draws, descending into nested dicts.

    An entry has the shape (draws,) or (chains, draws, ...), or is a list of chains of unequal
    length. `axis` is the user's `chain_axis`.

    `steps` holds the lengths of the one-dimensional entries in the same dict. An array whose first
    axis has one of those lengths may be a single chain, and gets a warning. If `indexed` is true, a
    pandas Series may be sorted by its index.
    """
    if (fields := fields_of(data)) is not None:
        flat = (part for part in fields.values() if getattr(part, "ndim", None) == 1)
        steps = {len(part) for part in flat}
        for key, part in fields.items():
            yield from _outputs_of_entry(
                f"{name}.{key}" if name else str(key), part, axis, steps, indexed
            )
        return
    if hasattr(data, "dims") and hasattr(data, "coords"):
        yield from _outputs_of_xarray(name, data)
        return
    layout = "Each array in a dict must have the shape (draws,) or (chains, draws, ...)."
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
        one_chain = (
            "If the array is a single chain of shape (draws, ...), put array[None] in the dict "
            "instead."
        )
        question = check_axis_order(array, one_chain, len(array) in steps)
    question = _FRAMES if axis is None and hasattr(data, "columns") else question
    yield from (output._replace(question=question, of_sampler=of_sampler) for output in outputs)


def check_axis_order(array: np.ndarray, other_way: str, suspect: bool = False) -> Question | None:
    """Return a warning if an array read as (chains, draws, ...) seems to have the draws first.

    The evidence is correlation along the first axis. Alternatively the caller sets `suspect`, to
    say that the first axis is as long as the one-dimensional arrays in the same dict. `other_way`
    is a sentence that says what to pass if the array is a single chain.
    """
    chains, draws = array.shape[:2]
    flat = array.reshape(chains, draws, -1)
    orientation = sum(chain_orientation(flat[..., i]) for i in range(min(flat.shape[2], _EXAMINED)))
    if orientation >= 0 and not suspect:
        return None
    if suspect:
        cause = (
            f"{{subject}} was read as {chains:,} chains of {draws:,} draws. But another entry of "
            f"the dict has {chains:,} draws, so this array's first axis may be the draws too."
        )
    else:
        cause = (
            f"{{subject}} was read as {chains:,} chains of {draws:,} draws. But neighbouring "
            "chains are correlated, as successive draws would be, so the first axis may be the "
            "draws."
        )
    return Question(
        "the first axis may be the draws, and not the chains",
        f"{cause} Misread axes give a wrong interval.",
        f"{other_way} If the shape is (draws, chains, ...), as emcee gives it, pass chain_axis=1. "
        "If the first axis really is the chains, pass chain_axis=0.",
    )


def fields_of(data: Any) -> Mapping[Any, Any] | None:
    """Return the named parts of a dict, a named tuple or an xarray dataset, or else None."""
    if hasattr(data, "data_vars"):
        return data.data_vars
    return (
        data._asdict() if hasattr(data, "_asdict") else data if isinstance(data, Mapping) else None
    )


def _outputs_of_array(data: Any, axis: int | None) -> list[Output]:
    """Return the scalar outputs in an array that has no names, with a warning if it looks misread.

    If `axis` (the user's `chain_axis`) is None, the shape is taken to be (draws,), (draws, outputs)
    or (chains, draws, outputs...).
    """
    layout = (
        "An array must have the shape (draws,), (draws, outputs) or (chains, draws, outputs...)."
    )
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
            f"{{subject}} comes from a matrix that was read as {array.shape[1]:,} draws of "
            f"{array.shape[2]:,} outputs. More outputs than draws is unusual, so the rows may "
            "instead be chains of one output.",
            "If each row is a chain, pass chain_axis=0. If each row really is one draw of all the "
            "outputs, pass draws[None] in place of draws.",
        )
    elif axis is None:
        one_chain = "If the array is a single chain, pass draws[None] in place of draws."
        question = check_axis_order(array, one_chain)
    first = data[0] if isinstance(data, list | tuple) and data else None
    if hasattr(first, "columns") and any(x.question for x in read_frame(first, None, [], None, [])):
        question = _FRAMES
    return [output._replace(question=question) for output in outputs]


def _with_weights(outputs: list[Output], weights: Any, axis: int | None) -> list[Output]:
    """Return the outputs with the user's weights attached to each.

    `weights` is an array, or the name of one of the outputs, which is then removed from the list.
    """
    logs = False
    if isinstance(weights, str):
        if weights.startswith("exp("):
            weights, logs = weights_named(weights, ARGUMENTS.weights)
        if (named := next((x for x in outputs if x.name == weights), None)) is None:
            raise ValueError(
                f"weights={weights!r} is not the name of an entry of draws. Correct the name, or "
                "pass an array with one weight for each draw."
            )
        sizes, outputs = named.chains, [output for output in outputs if output is not named]
    else:
        (given,) = _outputs_of_entry("weights", weights, axis or 0, set())
        sizes = given.chains
    if not all(np.array_equal(output.chains.lengths, sizes.lengths) for output in outputs):
        raise ValueError(
            "weights must have one weight for each draw. Give it the shape (draws,) for one "
            "chain, or (chains, draws) for several."
        )
    values = checked_weights("weights", sizes.values, logs=logs)
    return [output._replace(weights=values) for output in outputs]


def _with_question_about_weights(outputs: list[Output], draws: Any) -> list[Output]:
    """Return the outputs, with warnings attached if one of them seems to hold weights.

    That output is recognised mainly by its name. Every other output gets the warning, since its
    estimate may need to be weighted.
    """
    for output in (output for output in outputs if output.name == output.variable):
        if hasattr(draws, "dims") and not names_log_weights(output.name):
            continue  # In an xarray dataset, "weight" is more likely a parameter of a mixture.
        column = Column(output.name, output.chains.values, repr(output.name))
        if question := question_about_weights(column, slice(None), ARGUMENTS):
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
    **options: bool,
) -> list[Output]:
    """Return the scalar outputs in an array, dict, data frame, xarray object or ArviZ object.

    `chain`, `by`, `weights` and `chain_axis` are the arguments of `summary`, and `options` are
    further fields of `Table`. Sentences are appended to `notes` to tell the user which columns were
    used or left out automatically.
    """
    if isinstance(draws, list) and draws and isinstance(draws[0], Mapping):
        raise TypeError(
            "draws is a list of dicts, which cannot be read directly. If each dict is one draw, "
            "pass pd.DataFrame(draws)."
        )
    if hasattr(draws, "collect"):
        raise TypeError(
            "draws is a lazy frame, whose values are not yet computed. Pass draws.collect()."
        )
    frame = None if chain_axis is not None and column_names(draws) is None else as_frame(draws)
    framed = frame is not None
    for name in ("chain",) * (chain is not None) + ("by",) * (by is not None):
        if not framed:
            raise ValueError(
                f"{name}= names a column of a data frame, but draws is not a data frame. Leave "
                f"out {name}=, or pass a data frame."
            )
    axis = None if chain_axis is None else checks.whole("chain_axis", chain_axis, 0, 1)
    if framed and axis is not None:
        raise ValueError(
            "chain_axis is for arrays, but draws is a table with named columns. Leave out "
            "chain_axis. If a column says which chain each row is from, pass its name as chain=."
        )
    if framed:
        keys = [] if by is None else by if isinstance(by, list | tuple) else [by]
        outputs = read_frame(frame, chain, list(map(str, keys)), weights, notes, **options)
    elif hasattr(draws, "posterior") and hasattr(draws, "groups"):
        outputs = list(_outputs_of_entry("", draws.posterior, axis, set()))
    elif fields_of(draws) is not None:
        outputs = list(
            _outputs_of_entry(
                "", draws, axis, set(), weights is None and not options.get("independent")
            )
        )
        outputs = outputs if weights is not None else _with_question_about_weights(outputs, draws)
    elif hasattr(draws, "dims") and not all(str(d).startswith("dim_") for d in draws.dims):
        outputs = list(_outputs_of_xarray("x" if draws.name is None else str(draws.name), draws))
    else:
        outputs = _outputs_of_array(draws, axis)
    flags = [(output.variable, output.chains.values) for output in outputs]
    if not framed and "diverging" in (records := getattr(draws, "sample_stats", ())):
        flags = [("diverging", np.asarray(records["diverging"]))]  # type: ignore[call-overload]
    notes += note_on_divergences(*count_divergences(flags))
    if not framed and weights is not None and weights is not False:
        outputs = _with_weights(outputs, weights, axis)
    if not outputs:
        raise ValueError(
            "draws holds no numeric output. Pass at least one array or column of numbers. For an "
            "ArviZ object that has no posterior, pass one of its groups, such as data.prior."
        )
    return outputs
