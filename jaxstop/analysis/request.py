"""Which rows a table of named outputs has, and the statistic of each."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..components.estimation import Relative, TargetBase
from ..console.messages import listed
from ..inference.statistic import MEAN, Statistic
from ..inputs import checks
from ..targets import mean
from ..targets.derived import Derived, checked_derived


def statistic_of(target: object) -> Statistic:
    if not isinstance(target, TargetBase) or target._statistic is None:
        raise TypeError(
            "target must be Mean(), Quantile(p), StandardDeviation(), ExpectedShortfall(p), "
            f"Controlled(means) or FunctionOfMeans(g), not {target!r}."
        )
    return target._statistic


def targets_of(target: object) -> dict[str | None, Any]:
    """Return each target by the label of its rows, which is None if there is no list."""
    if not isinstance(target, list | tuple):
        return {None: target}
    if not target:
        raise ValueError("target is empty: give at least one.")
    return {repr(one): one for one in target}


def setting_of(name: str, setting: Any, default: Any) -> Any:
    """Return this output's setting. A dict may name the output, or the array that holds it."""
    if not isinstance(setting, Mapping):
        return setting
    return setting.get(name, setting.get(name.partition("[")[0], default))


def check_names(argument: str, setting: Any, names: Sequence[str]) -> None:
    known = {part for name in names for part in (name, name.partition("[")[0])}
    if isinstance(setting, Mapping) and (unknown := [x for x in setting if x not in known]):
        raise ValueError(f"{argument} names {unknown[0]!r}, but the outputs are {listed(names)}.")


def with_text_keys(setting: Any) -> Any:
    return {str(k): x for k, x in setting.items()} if isinstance(setting, Mapping) else setting


def _each(setting: Any) -> list[Any]:
    return list(setting.values()) if isinstance(setting, Mapping) else [setting]


class Row(NamedTuple):
    # That of the output, or of the derived quantity.
    name: str
    # Its target's, if the output has a list of them.
    label: str | None
    # A derived row's statistic depends on which means its function reads, and is found later.
    statistic: Statistic | Derived
    # The places of the outputs that the statistic takes, its own first. A derived row has none.
    inputs: list[int]
    relative: Relative
    # What to print as its target; None if all rows have the same.
    target: str | None = None
    # It is a control, which an eps for all outputs does not govern.
    is_control: bool = False


class Request:
    """The arguments `target`, `relative` and `derived`, checked."""

    def __init__(self, target: Any, relative: Any, derived: Any = None) -> None:
        self.target, self.relative = with_text_keys(target), with_text_keys(relative)
        self.derived = checked_derived(derived)
        statistics = [
            statistic_of(one) for given in _each(self.target) for one in targets_of(given).values()
        ]
        # Some row depends on how an output is spread, and not on its mean alone.
        self.is_of_spread = not all(one.estimates_the_mean for one in statistics)
        for one in _each(self.relative):
            checks.relative(one, None)

    def relative_of(self, name: str) -> Relative:
        return checks.relative(setting_of(name, self.relative, False), None)

    def check(self, names: Sequence[str]) -> None:
        """Raise if a setting names no output, or if a derived row has an output's name."""
        derived = [one.name for one in self.derived]
        arrays = {name.partition("[")[0] for name in names}
        if taken := [name for name in derived if name in names or name in arrays]:
            raise ValueError(f"derived names {taken[0]!r}, which is an output. Choose a new name.")
        if isinstance(self.target, Mapping) and (both := self.target.keys() & set(derived)):
            raise ValueError(
                f"target names {min(both)!r}, which is a function of means and takes no target. "
                "For a statistic of each run's own value, return that value as an output."
            )
        check_names("target", self.target, names)
        check_names("relative", self.relative, [*names, *derived])

    def _of_outputs(self, names: Sequence[str]) -> Iterator[Row]:
        among: dict[int, tuple[Statistic, list[int]]] = {}
        for place, name in enumerate(names):
            for label, target in targets_of(setting_of(name, self.target, mean.MEAN)).items():
                if id(target) not in among:
                    among[id(target)] = target._among(names)
                statistic, others = among[id(target)]
                shown = repr(target) if isinstance(self.target, Mapping) else label
                if place in others:  # A control has its plain mean.
                    statistic, others, shown = MEAN, [], shown and repr(mean.MEAN)
                yield Row(name, label, statistic, [place, *others], self.relative_of(name), shown)

    def rows(self, names: Sequence[str]) -> list[Row]:
        rows = list(self._of_outputs(names))
        controls = {place for row in rows for place in row.inputs[1:]}
        return [row._replace(is_control=row.inputs[0] in controls) for row in rows] + [
            Row(one.name, None, one, [], self.relative_of(one.name)) for one in self.derived
        ]
