"""Working out which rows a table of estimates has, and which statistic each row estimates.

`summary` and `replicate` both use this, for their arguments `target`, `relative` and `derived`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..components.estimation import Relative, TargetBase
from ..console.messages import listed
from ..inference.statistic import MEAN, Statistic
from ..inputs import checks
from ..targets import mean
from ..targets.derived import Derived, checked_derived


def statistic_of(target: object) -> Statistic:
    """Return the `Statistic` that computes a target from recorded values, or raise TypeError."""
    if not isinstance(target, TargetBase) or target._statistic is None:
        raise TypeError(
            "target must be Mean(), Quantile(p), StandardDeviation(), ExpectedShortfall(p), "
            f"Controlled(means) or FunctionOfMeans(g), not {target!r}."
        )
    return target._statistic


def targets_of(target: object) -> dict[str | None, Any]:
    """Return the argument `target` as a dict from each row's label to that row's target.

    Targets in a list are labelled by their `repr`. A single target has the label None.
    """
    if not isinstance(target, list | tuple):
        return {None: target}
    if not target:
        raise ValueError("target is empty. Give at least one target, such as js.Mean().")
    return {repr(one): one for one in target}


def setting_of(name: str, setting: Any, default: Any) -> Any:
    """Return the value of a setting for the output `name`.

    The setting is either one value for all outputs, or a dict. A dict may have an entry for the
    output ("theta[0]") or for its whole array ("theta"). If it has neither, `default` is returned.
    """
    if not isinstance(setting, Mapping):
        return setting
    return setting.get(name, setting.get(name.partition("[")[0], default))


def check_names(argument: str, setting: Any, names: Sequence[str]) -> None:
    """Raise ValueError if `setting` is a dict with a key that names no output and no array."""
    known = {part for name in names for part in (name, name.partition("[")[0])}
    if isinstance(setting, Mapping) and (unknown := [x for x in setting if x not in known]):
        raise ValueError(
            f"{argument} names {unknown[0]!r}, but the outputs are {listed(names)}. Correct that "
            "name."
        )


def with_text_keys(setting: Any) -> Any:
    """Return a dict with its keys converted to strings, or any other setting unchanged."""
    return {str(k): x for k, x in setting.items()} if isinstance(setting, Mapping) else setting


def _each(setting: Any) -> list[Any]:
    """Return a list of a setting's values: those of a dict, or else just the setting itself."""
    return list(setting.values()) if isinstance(setting, Mapping) else [setting]


class Row(NamedTuple):
    """The description of one row in a table of estimates: its name, statistic and inputs."""

    # The name of the output, or of the derived quantity.
    name: str
    # The label of the row's target, if the output has a list of targets.
    label: str | None
    # A derived row's statistic depends on which means its function reads, and is found later.
    statistic: Statistic | Derived
    # The indices of the outputs that the statistic needs, with the row's own output first. The list
    # is empty for a derived row.
    inputs: list[int]
    relative: Relative
    # The text for the table's column of targets, or None if all rows have the same target.
    target: str | None = None
    # The output is a control variate, so a single eps for all outputs does not apply to it.
    is_control: bool = False


class Request:
    """The checked arguments `target`, `relative` and `derived`, which decide a table's rows."""

    def __init__(self, target: Any, relative: Any, derived: Any = None) -> None:
        self.target, self.relative = with_text_keys(target), with_text_keys(relative)
        self.derived = checked_derived(derived)
        statistics = [
            statistic_of(one) for given in _each(self.target) for one in targets_of(given).values()
        ]
        # At least one row estimates something other than a mean, such as a quantile.
        self.is_of_spread = not all(one.estimates_the_mean for one in statistics)
        for one in _each(self.relative):
            checks.relative(one, None)

    def relative_of(self, name: str) -> Relative:
        return checks.relative(setting_of(name, self.relative, False), None)

    def check(self, names: Sequence[str]) -> None:
        """Raise ValueError if the arguments do not fit outputs that have these names.

        A key of `target` or `relative` must name an output, and a derived quantity must have a new
        name. `relative` may also name a derived quantity.
        """
        derived = [one.name for one in self.derived]
        arrays = {name.partition("[")[0] for name in names}
        if taken := [name for name in derived if name in names or name in arrays]:
            raise ValueError(
                f"derived names {taken[0]!r}, which is an output already. Give the derived "
                "quantity a name that no output has."
            )
        if isinstance(self.target, Mapping) and (both := self.target.keys() & set(derived)):
            raise ValueError(
                f"target names {min(both)!r}, which is a derived function of the outputs' means "
                "and so takes no target. Remove it from target. To estimate a statistic such as "
                "a quantile of this quantity, compute it for each run or draw, and make it an "
                "ordinary output."
            )
        check_names("target", self.target, names)
        check_names("relative", self.relative, [*names, *derived])

    def _of_outputs(self, names: Sequence[str]) -> Iterator[Row]:
        """Yield a row for each output and each of that output's targets."""
        among: dict[int, tuple[Statistic, list[int]]] = {}
        for place, name in enumerate(names):
            for label, target in targets_of(setting_of(name, self.target, mean.MEAN)).items():
                if id(target) not in among:
                    among[id(target)] = target._among(names)
                statistic, others = among[id(target)]
                shown = repr(target) if isinstance(self.target, Mapping) else label
                if place in others:  # A control variate's own row shows its ordinary mean.
                    statistic, others, shown = MEAN, [], shown and repr(mean.MEAN)
                yield Row(name, label, statistic, [place, *others], self.relative_of(name), shown)

    def rows(self, names: Sequence[str]) -> list[Row]:
        """Return the table's rows: one for each output and target, and then the derived rows."""
        rows = list(self._of_outputs(names))
        controls = {place for row in rows for place in row.inputs[1:]}
        return [row._replace(is_control=row.inputs[0] in controls) for row in rows] + [
            Row(one.name, None, one, [], self.relative_of(one.name)) for one in self.derived
        ]
