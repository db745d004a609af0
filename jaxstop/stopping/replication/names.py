"""Which outputs a study has. The first run fixes their names, and later runs must match them."""

import math

from ...results.row_names import quoted
from .goal import Goal
from .outputs import (
    LONE,
    MOST_ELEMENTS,
    RESERVED,
    UNDEFINED,
    Outputs,
    array_of,
    number_in,
    whole_names,
)


def _parts(name: str, outputs: Outputs) -> list[str]:
    """Return the names of the elements of the array or dict `name`, such as "x[0]" or "x.a"."""
    return [part for part in outputs if part.startswith((f"{name}[", f"{name}."))]


def is_undefined(name: str, outputs: Outputs) -> bool:
    """Return whether a run gave None for this output, or for the array or dict that contains it."""
    if name in outputs:
        return outputs[name] == UNDEFINED
    return any(x == UNDEFINED and _parts(whole, {name: 0}) for whole, x in outputs.items())


def _numbers(outputs: Outputs) -> list[str]:
    """Return the names of a run's numeric outputs, except the reserved "seed" and "scenario"."""
    return [name for name, x in outputs.items() if x is not None and name not in RESERVED]


def _no_number(outputs: Outputs) -> str:
    """Return the error message for a run that has no output that could be estimated."""
    if not (names := [name for name in outputs if name not in RESERVED]):
        return (
            "{subject} returned a dict with nothing to estimate. Return at least one number in "
            "it, under a name other than 'seed' or 'scenario', which the table uses itself."
        )
    return (
        f"{{subject}} returned only {quoted(names)}, and no number or array of 1 to "
        f"{MOST_ELEMENTS:,} numbers, so there is nothing to estimate. If {names[0]!r} is a list of "
        f"values, such as every customer's wait, pass pooled=[{names[0]!r}] to replicate to "
        "estimate a statistic of them all. Otherwise return a number, such as their mean."
    )


def _not_finite(name: str, value: float | None) -> str:
    """Return the error message for a run whose output `name` is NaN, infinite or not a number."""
    shown = "no number" if value is None else "NaN" if math.isnan(value) else value
    return (
        f"{{subject}} returned {shown} for {name!r}. Dropping that run would bias the mean, so "
        "make the model return a finite number in every run. With replicate, you can instead "
        "return None in runs where the output has no meaning, or pass eps as a dict that leaves "
        f"{name!r} out."
    )


class Names:
    """The names of a study's outputs, and the check that each run returns those outputs."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.outputs: list[str] = []
        self.left_out: list[str] = []
        # The outputs that were left out because their length changed from one run to another.
        self.varying_arrays: list[str] = []
        # The outputs of the latest run. While further runs have the same, nothing needs revising.
        self._usual: list[str] = []

    def begin(self, first: Outputs) -> None:
        """Take the study's outputs from its first run, and check the arguments against them."""
        self.outputs = _numbers(first)
        others = (name for name in [*first, *self.left_out] if name not in (*self.outputs, "seed"))
        self.left_out = list(dict.fromkeys(others))
        self._goal.rows_for(self.outputs, first)

    def _is_new(self, name: str) -> bool:
        """Return whether `name` is an output that the study has not seen before in any form.

        An array element such as "x[3]" never counts as new. Nor does a part of a known output, or
        an array or dict that contains one.
        """
        known = (*self.outputs, *self.left_out)
        related = any(_parts(x, {name: 0}) or _parts(name, {x: 0}) for x in known)
        return array_of(name) is None and name not in known and not related

    def check(self, outputs: Outputs) -> None:
        """Raise an error unless a run gave a finite number, or None, for each output with an eps.

        The messages contain `{subject}`, which the caller replaces by the scenario and the seed.
        """
        self._goal.find_named_rows(outputs)
        numbers, eps = _numbers(outputs), self._goal.eps
        named = eps if isinstance(eps, dict) else self.outputs
        if outputs == {LONE: UNDEFINED} and any(not name.startswith(LONE) for name in named):
            raise TypeError(
                "{subject} returned None, but this study needs a dict of named outputs from every "
                "run. Return that dict in all cases. An output that has no meaning in a run can "
                "have the value None."
            )
        if not (numbers or eps == {}):
            raise ValueError(_no_number(outputs))
        if isinstance(eps, dict):
            named = [name for name in eps if not self._goal.derives(name)] + self._goal.inputs
            needed = [part for name in named for part in _parts(name, outputs) or [name]]
        else:
            needed = [x for x in self.outputs or numbers if x in outputs or array_of(x) is None]
        for name in needed:
            if is_undefined(name, outputs) or (name not in outputs and _parts(name, outputs)):
                continue
            if name not in outputs or name in RESERVED:
                raise ValueError(
                    f"{{subject}} returned no {name!r}, which the study needs from every run. Its "
                    f"outputs are {whole_names(numbers)}. Check the spelling of the names that you "
                    "passed, and that the model always returns this output."
                )
            if isinstance(outputs[name], bytes) and not math.isfinite(
                number_in(outputs, name) or 0
            ):
                raise ValueError(
                    f"{{subject}} returned NaN or infinity among the values of {name!r}, so no "
                    "statistic of them can be computed. Leave such a value out of the list if it "
                    "has no meaning, and otherwise replace it by a finite number."
                )
            if (value := number_in(outputs, name)) is None or not math.isfinite(value):
                raise ValueError(_not_finite(name, value))
        self._goal.check_ratio(outputs)
        unusual = self.outputs and not isinstance(eps, dict) and numbers != self.outputs
        if unusual and (new := list(filter(self._is_new, numbers))):
            raise ValueError(
                f"{{subject}} returned {min(new)!r}, an output that the first run did not return, "
                "so its mean over all runs cannot be estimated. Return it from every run, or pass "
                "eps as a dict that names only the outputs that you need."
            )

    def why_none_are_left(self) -> str:
        """Return the error message for a study whose only outputs are arrays of varying length."""
        name = self.varying_arrays[0]
        if len(set(self.left_out)) == 1:
            seen = (
                f"The model's only output, {name!r}, is an array whose length changes from run to "
                "run, so its elements have no means."
            )
        else:
            seen = (
                f"None of the model's outputs can be estimated. The output {name!r} is an array "
                "whose length changes from run to run, so its elements have no means."
            )
        return (
            f"{seen} To estimate a statistic of all its values, pass pooled=[{name!r}]. Otherwise "
            "return a number, such as the array's mean."
        )

    def revise(self, run: Outputs) -> bool:
        """Update the study's outputs for a new run, and return whether they have changed.

        They change in two cases. An output that has been None so far may turn out to be an array or
        a dict, and is replaced by its elements. Or an array may change its length, and is then left
        out, since its elements have no means.
        """
        if (names := _numbers(run)) == self._usual:
            return False
        before, self._usual = self.outputs, names
        self.outputs = [part for name in before for part in _parts(name, run) or [name]]
        for array in dict.fromkeys(filter(None, map(array_of, before))):
            if not is_undefined(array, run) and _parts(array, run) != _parts(
                array, dict.fromkeys(before)
            ):
                if isinstance(self._goal.eps, dict) and array in self._goal.eps:
                    raise ValueError(
                        f"eps names {array!r}, but that output is an array whose length changes "
                        "from run to run, so its elements have no means. To estimate a statistic "
                        f"of all its values, pass pooled=[{array!r}]. To estimate each element, "
                        "return an array of the same length from every run, with None for the "
                        "elements that a run lacks."
                    )
                self.outputs = [name for name in self.outputs if array_of(name) != array]
                self.left_out.append(array)
                self.varying_arrays.append(array)
        return self.outputs != before
