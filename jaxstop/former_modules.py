"""Stand-ins for modules that were moved or removed, so that old pickles can still be loaded."""

import functools
import pkgutil
import sys
import types


class _Retired:
    """A placeholder that receives the attributes of a pickled object whose class was removed."""


def _public(*names: str) -> dict[str, object]:
    return {name: f"jaxstop:{name}" for name in names}


# Text gives a member's present place, which is imported when a pickle asks for the member.
_FORMER_MODULES: dict[str, dict[str, object]] = {
    "entry": {},
    "entry.monitor": {
        **_public("Monitor"),
        "_Watch": _Retired,
        "_unpickled": lambda cls, version: cls._unpickled(version),
    },
    "job": {"Job": "jaxstop.execution.job:Job"},
    "observations": {"Observations": "jaxstop.inputs.observations:Observations"},
    "recorded": {},
    "recorded.resampled": _public("Resampled"),
    "execution.feed": {"Feed": _Retired},
    "execution.tape": {"Tape": _Retired},
    "execution.batch": {"Batch": _Retired},
    "targets.means": _public("Mean", "FunctionOfMeans"),
    "targets.order": _public("Quantile", "InterquantileRange", "TailIndex"),
    "variance.batches": _public("BatchMeans", "OverlappingBatchMeans"),
    "variance.direct": _public("SampleVariance", "JackknifeVariance", "KnownVariance"),
    "variance.stable": _public("StableScale"),
    "rules.planned": _public("TwoStage", "FixedSample"),
}


def _member(module: str, name: str) -> object:
    if (found := _FORMER_MODULES[module].get(name)) is None:
        raise AttributeError(f"The module {__package__}.{module} has no attribute {name!r}.")
    return pkgutil.resolve_name(found) if isinstance(found, str) else found


def register() -> None:
    for name in _FORMER_MODULES:
        module = sys.modules[f"{__package__}.{name}"] = types.ModuleType(f"{__package__}.{name}")
        vars(module)["__getattr__"] = functools.partial(_member, name)
