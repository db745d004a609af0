"""Stopping a simulator that is not written in JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypedDict, TypeVar, Unpack, overload

import numpy as np

from ..analysis.request import check_names, setting_of, with_text_keys
from ..components.estimation import WIDEST_OUTPUT, Relative
from ..console.messages import warn
from ..execution.job import Job
from ..inputs import checks
from ..inputs.chains import MOST_CHAINS
from ..inputs.draws import fields_of
from ..inputs.observations import column_names, read_chunk, real_array
from ..models.external import Recording
from ..public import public
from ..results.estimate import Estimate
from ..rules.auto import AUTO, Auto
from ..rules.base import Rule
from ..rules.risk_efficient import need_estimate, need_precision_rule
from ..targets.base import Target
from ..targets.controlled import Controlled
from ..targets.derived import DerivedFunctions, checked_derived
from ..targets.function_of_means import FunctionOfMeans
from ..targets.mean import MEAN, Mean
from . import migration
from .monitored_controls import by_position, with_controls
from .monitored_functions import MonitoredFunctions
from .monitored_output import MonitoredOutput
from .sampler_draws import ByName, SamplerDraws, by_element, chains_in, chains_second

PICKLE_VERSION = 5
_HARDLY_OUTPUTS = 500
_OF_SEVERAL = FunctionOfMeans, Controlled


def _with_chains(
    rule: Rule, chains: object, target: Target, relative: object
) -> tuple[Rule, int | None]:
    """The rule that will judge them, and their number."""
    own = rule._paths
    if own > 1 and not rule._pools_chains:
        if chains != own:
            raise ValueError(
                f"{rule!r} needs independent runs side by side, and a Monitor watches one unless "
                f"you pass chains={own}. Do that, or use Auto() or run(External(make_stream), ...)."
            )
        return rule, own
    if chains is None:
        return rule, own if own > 1 else None
    count = checks.whole("chains", chains, 1, MOST_CHAINS)
    if own not in (1, count):
        raise ValueError(f"chains is {count}, but the rule is {rule!r}. Give the number once.")
    if rule._pools_chains:
        return rule._changed(chains=count), count
    if count > 1 and (relative == "sd" or not isinstance(target, (Mean, *_OF_SEVERAL))):
        raise ValueError(
            f"{rule!r} sees only the mean of the chains at each step, which says nothing of a "
            "quantile or a standard deviation. Use Auto()."
        )
    return rule, count


def _add(outputs: list[MonitoredOutput], columns: list[Any], spans: list[Any]) -> None:
    parts = zip(outputs, columns, spans, strict=True)
    chunks = [(w, read_chunk(column, span, chains=w.chains)) for w, column, span in parts]
    chunks = [(output, chunk) for output, chunk in chunks if len(chunk)]
    for output, chunk in chunks:
        output.check(chunk)
    for output, chunk in chunks:
        output.add(chunk)


Estimates = TypeVar("Estimates", covariant=True)
Times = TypeVar("Times", covariant=True)


class _Options(TypedDict, total=False):
    relative: Relative | Mapping[Any, Relative]
    confidence: float
    target: Target | Mapping[Any, Target]
    derived: DerivedFunctions | None
    warmup: float | str | None
    max_time: float | None


@public
class Monitor(Generic[Estimates, Times]):
    """Watches output as it arrives, and says when it is precise enough.

    It runs the same estimators and rules as `coverage`, and the stop does not depend on how the
    output is cut into chunks. Values after the stop are ignored. A monitor can be pickled.

    For several outputs give `eps` as a list or a dict, and `values` likewise: columns of an array,
    or a dict or data frame with the same keys. Each output stops by itself, at its own confidence,
    and `estimate` and `remaining` follow the form of `eps`.

    With `chains`, a step is an array (chains,) and a chunk is (steps, chains). Either may have a
    last axis of outputs; `estimate` is then a list, even if one `eps` serves all.

    With `chains` or `chain_axis`, `update` also takes a sampler's dict or named tuple of arrays.
    Each element of an array is then an output, with a name such as "theta[0]", and `estimate` is a
    dict by those names. One `eps` serves all, and a dict of them may name arrays or elements.

    Args:
        rule: The stopping rule.
        eps: The half-width to reach, or a list or dict with one for each output.
        relative: True makes `eps` a share of the estimate's size, and "sd" a share of the output's
            standard deviation. A dict gives one for some outputs, and the others have False.
        confidence: The nominal coverage.
        target: What is estimated. A dict gives one for some outputs, and the others have their
            mean.
        warmup: A time to delete from the start of each path, or "auto" for MSER-5. `Auto` also
            deletes an atypical start that remains, unless you pass 0, which deletes nothing.
        max_time: The cap on the run after its warm-up. By default it is 200 times the expected run
            length, and at least 1e7 steps; or 1e8 steps where σ² is not known.
        chains: The number of chains that advance together. They may interact, as emcee's walkers
            do. Times are those of one chain. A rule with sections takes them as its sections,
            which must be independent; any other but `Auto` sees their mean at each step.
        chain_axis: 0 if chunks are (chains, steps, ...), as NumPyro's are, and 1 if they are
            (steps, chains, ...), which is the default. With it, the first chunk may be left to
            show the number of chains.
        derived: Further estimates, by name. Each is a function that takes a dict of the outputs'
            means and gives a number. `values` must then be a dict or a data frame, and the rule
            `Auto`. The monitor waits for those that a dict of eps names, or for all if eps is one
            number. It keeps up to 67 million values for them.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> rng, monitor = np.random.default_rng(0), js.Monitor(eps=0.05)
        >>> while not monitor.done:
        ...     monitor.update(rng.exponential(size=100))
        >>> monitor.estimate.half_width < 0.05
        True
    """

    # Pickles from earlier releases lack these.
    _chains: int | None = None
    _functions: MonitoredFunctions | None = None
    # The keys of the controls of each output that has any.
    _controls: Mapping[Any, list[str]] = {}
    _chain_axis: int | None = None
    # The arguments are kept until the first update, which may show further outputs or the chains.
    _arguments: dict[str, Any] | None = None
    _draws: SamplerDraws | None = None

    @overload
    def __init__(
        self: "Monitor[Any, Any]",
        rule: Rule = ...,
        *,
        eps: float | Sequence[float] | np.ndarray | Mapping[Any, float],
        chain_axis: int,
        chains: int | None = None,
        **options: Unpack[_Options],
    ) -> None: ...
    @overload
    def __init__(
        self: "Monitor[Estimate, float]",
        rule: Auto = ...,
        *,
        eps: float,
        chains: None = None,
        **options: Unpack[_Options],
    ) -> None: ...
    @overload
    def __init__(
        self: "Monitor[Estimate[float | np.ndarray], float]",
        rule: Rule,
        *,
        eps: float,
        chains: None = None,
        **options: Unpack[_Options],
    ) -> None: ...
    @overload
    def __init__(
        self: "Monitor[Estimate | list[Estimate], float | list[float]]",
        rule: Rule = ...,
        *,
        eps: float,
        chains: int,
        **options: Unpack[_Options],
    ) -> None: ...
    @overload
    def __init__(
        self: "Monitor[dict[Any, Estimate], dict[Any, float]]",
        rule: Rule = ...,
        *,
        eps: Mapping[Any, float],
        chains: int | None = None,
        **options: Unpack[_Options],
    ) -> None: ...
    @overload
    def __init__(
        self: "Monitor[list[Estimate], list[float]]",
        rule: Rule = ...,
        *,
        eps: Sequence[float] | np.ndarray,
        chains: int | None = None,
        **options: Unpack[_Options],
    ) -> None: ...
    def __init__(  # type: ignore[misc]
        self,
        rule: Rule = AUTO,
        *,
        eps: Any,
        relative: Relative | Mapping[Any, Relative] = False,
        confidence: float = 0.95,
        target: Target | Mapping[Any, Target] = MEAN,
        warmup: float | str | None = None,
        max_time: float | None = None,
        chains: int | None = None,
        chain_axis: int | None = None,
        derived: DerivedFunctions | None = None,
    ) -> None:
        need_precision_rule(rule)
        if chain_axis is not None:
            self._chain_axis = checks.whole("chain_axis", chain_axis, 0, 1)
        if chains is not None or chain_axis is not None or rule._paths > 1:
            self._arguments = {
                "rule": rule,
                "eps": eps,
                "relative": relative,
                "confidence": confidence,
                "target": target,
                "warmup": warmup,
                "max_time": max_time,
                "chains": rule._paths if chains is None and rule._paths > 1 else chains,
                "chain_axis": chain_axis,
                "derived": derived,
            }
        functions = {one.name: one for one in checked_derived(derived)}
        if functions and not isinstance(eps, Mapping):
            eps = dict.fromkeys(functions, checks.positive("eps", eps, "With derived, use a dict."))
        self._form = dict if isinstance(eps, Mapping) else list if np.ndim(eps) else None
        listed = checks.several("eps", list(eps.values()) if self._form is dict else eps)
        each = dict(zip(eps if self._form is dict else range(len(listed)), listed, strict=True))
        self._names = [name for name in each if name not in functions]
        target = self._by_output("target", target, self._names)
        relative = self._by_output("relative", relative, [*self._names, *functions])
        self._outputs: list[MonitoredOutput] = []
        for name in self._names:
            need_estimate(own := setting_of(str(name), target, MEAN))
            own, controls = by_position(own, name, self._form)
            if controls:
                self._controls = {**self._controls, name: controls}
            share = setting_of(str(name), relative, False)
            used, self._chains = _with_chains(rule, chains, own, share)
            settings = (share, confidence, own, None, 0, warmup, max_time)
            job = Job(Recording(1, None), used, each[name], *settings)
            self._outputs.append(
                MonitoredOutput(job, f"Output {name!r}" if self._form else "The run")
            )
        if not functions:
            return
        if not isinstance(rule, Auto):
            raise ValueError(
                f"derived needs the rule Auto, not {rule!r}. With that rule, pass "
                "target=FunctionOfMeans(g) and give the outputs as columns."
            )
        used, self._chains = _with_chains(rule, chains, MEAN, False)
        if used._paths != (self._chains or 1):
            raise ValueError("Independent observations need no chains. Give only one of the two.")
        job = Job(Recording(1, None), used, 1, False, confidence, MEAN, None, 0, warmup, max_time)
        level = rule._working_level(job.confidence)
        self._functions = MonitoredFunctions(rule, used._paths, level, job.warmup, job.max_time)
        for name, function in functions.items():
            self._functions.watch(function, each.get(name), setting_of(name, relative, False))

    def _by_output(self, argument: str, setting: Any, names: list[Any]) -> Any:
        if not isinstance(setting, Mapping):
            return setting
        if self._form is not dict:
            raise ValueError(f"{argument} is a dict, so eps must be one too, with the same keys.")
        setting = with_text_keys(setting)
        check_names(argument, setting, list(map(str, names)))
        return setting

    @property
    def done(self) -> bool:
        """Whether to stop. It is also true after a failure: see `converged`."""
        for output in self._outputs:
            if output.is_awaited and not output.done:
                return False
        return self._functions is None or self._functions.done

    @property
    def converged(self) -> bool:
        """Whether the monitor is done, and every output that has an eps has converged.

        Constant elements of an array that varies, such as the diagonal of a correlation matrix,
        are not waited for and do not count.
        """
        rows = self._functions.rows.values() if self._functions else ()
        return (
            self.done
            and all(output.estimate().converged for output in self._outputs if output.is_awaited)
            and all(row.result["status"] == "converged" for row in rows if row.result)
        )

    def _set_aside(self, constants: set[Any]) -> None:
        for name, output in zip(self._names, self._outputs, strict=True):
            output.is_awaited = name not in constants

    def _columns(self, values: Any) -> list[Any]:
        parts = zip(self._names, self._split("values", values, self._chains), strict=True)
        return [
            with_controls(values, name, column, self._controls[name], chains=self._chains)
            if name in self._controls
            else column
            for name, column in parts
        ]

    def _split(self, name: str, data: Any, chains: int | None = None) -> list[Any]:
        if self._form is None:
            return [data]
        if (
            self._form is dict
            and (names := data.keys() if hasattr(data, "keys") else column_names(data)) is not None
        ):
            if missing := [key for key in self._names if key not in names]:
                raise ValueError(f"{name} lacks {missing}, which eps names.")
            return [data[key] for key in self._names]
        array = real_array(name, data)
        if array.ndim not in ((2, 3) if chains else (1, 2)) or array.shape[-1] != len(self._names):
            raise ValueError(
                f"{name} has shape {array.shape}, but needs a column for each of the "
                f"{len(self._names)} outputs in eps."
            )
        return list(np.moveaxis(array, -1, 0))

    def _steps(self, data: Any, width: int | None) -> np.ndarray:
        """As [steps, chains, outputs]. `width` is their number, if that is known."""
        array, count = real_array("values", data), self._chains
        as_steps = array.ndim == 2 and array.shape[1] == count and width in (None, 1)
        if as_steps and len(array) == count != 1 and width is None:
            warn(
                f"values of shape {array.shape} was read as (steps, chains). If it is one step of "
                "(chains, outputs), pass values[None] to a new Monitor."
            )
        if array.ndim == 2 and not as_steps and width is None and array.shape[1] > WIDEST_OUTPUT:
            ways = (
                f"values of shape {array.shape} would be one step of {array.shape[1]:,} outputs. "
                "If it is, pass values[None]; if its rows are the chains' steps, pass values.T."
            )
            if len(array) == count and array.shape[1] >= _HARDLY_OUTPUTS:
                raise ValueError(ways)
            if len(array) == count:
                warn(ways)
        steps = array[..., None] if as_steps or array.ndim == 1 else array
        steps = steps[None] if steps.ndim == 2 else steps
        if (
            steps.ndim != 3
            or steps.shape[1] != count
            or steps.shape[2] != (width or steps.shape[2] or 1)
        ):
            raise ValueError(
                f"values has shape {array.shape}. With chains={count} give ({count},) for a step "
                f"or (steps, {count}) for several, with a last axis for any further outputs, and "
                "the same outputs each time."
            )
        return steps

    def _update_chains(self, values: Any, durations: Any) -> None:
        first, outputs = self._outputs[0], self._outputs
        if self._form is None:
            steps = self._steps(values, first.layout and first.layout[0] // first.chains)
            apart = first.job.rule._is_scalar and not isinstance(first.job.target, _OF_SEVERAL)
            if apart and steps.shape[2] > 1:
                outputs = [MonitoredOutput(first.job, f"Output {i}") for i in range(steps.shape[2])]
            columns = np.split(steps, len(outputs), axis=2)
        else:
            parts = zip(self._names, self._columns(values), strict=True)
            columns = [self._steps(x, None if name in self._controls else 1) for name, x in parts]
        if first.chains == 1:
            columns = [steps.mean(1, keepdims=True) for steps in columns]
        rows = [steps.reshape(len(steps), steps.shape[1] * steps.shape[2]) for steps in columns]
        _add(outputs, rows, self._spans(durations, len(rows)))
        if outputs is not self._outputs:
            self._form, self._names, self._outputs = list, list(range(len(outputs))), outputs

    def _spans(self, durations: Any, count: int) -> list[Any]:
        keyed = isinstance(durations, Mapping)
        return self._split("durations", durations) if keyed else [durations] * count

    def update(self, values: Any, durations: Any = None) -> None:
        """Take one observation or a chunk of them.

        A call that raises changes nothing.

        Args:
            values: A number or an array. For several outputs, the columns of an array, or a dict or
                data frame with the keys of `eps`. With `chains`, one step or (steps, chains), or a
                sampler's dict of arrays.
            durations: How long each value held, if time is continuous.

        Examples:
            >>> import jaxstop as js
            >>> monitor = js.Monitor(eps=0.05)
            >>> monitor.update([1.2, 0.7, 0.9])
            >>> monitor.done, monitor.estimate.status
            (False, 'running')
        """
        if self._arguments is not None and (fitted := self._fitted_to(values, self._arguments)):
            fitted.update(values, durations)
            vars(self).update(vars(fitted))
        elif self._draws is not None:
            self._update_elements(self._draws, values, durations)
        else:
            self._update(chains_second(values) if self._chain_axis == 0 else values, durations)
        self._arguments = None

    def _update_elements(self, draws: SamplerDraws, values: Any, durations: Any) -> None:
        following = draws.after(elements := draws.split(values))
        try:
            self._set_aside(following.structural_constants())
            self._update(elements, durations)
            self._draws = draws = following
        finally:
            self._set_aside(draws.structural_constants())

    def _fitted_to(self, values: Any, arguments: dict[str, Any]) -> "Monitor[Any, Any] | None":
        """Return a new monitor, if the first update shows further outputs or the chains."""
        draws = None
        if fields_of(values) is not None and not self._is_one_number_each(values):
            draws, changes = by_element(values, arguments, self._chain_axis, self._controls)
        elif arguments["chains"] is None:
            changes = {"chains": chains_in(values, self._chain_axis)}
        else:
            return None
        fitted: Monitor[Any, Any] = Monitor(**arguments | changes)
        fitted._arguments, fitted._draws = None, draws
        return fitted

    def _is_one_number_each(self, values: Any) -> bool:
        """Return whether each key of eps has a plain entry of (steps, chains) in `values`."""
        if (
            self._chain_axis is not None
            or self._form is not dict
            or not isinstance(values, Mapping)
        ):
            return False
        return all(x in values and np.prod(np.shape(values[x])[2:]) == 1 for x in self._names)

    def _update(self, values: Any, durations: Any) -> None:
        if self._functions is None:
            self._update_outputs(values, durations)
            return
        chunk, was_done = self._functions.read(values, durations), self.done
        if self._outputs:
            self._update_outputs(values, durations)
        if not was_done:
            self._functions.add(*chunk)

    def _update_outputs(self, values: Any, durations: Any) -> None:
        if self._chains:
            self._update_chains(values, durations)
            return
        if self._form is None and self._outputs[0].accepts_number(values, durations):
            self._outputs[0].add_number(values, durations)
            return
        columns = self._columns(values)
        spans = self._spans(durations, len(columns))
        parts = list(zip(self._outputs, columns, spans, strict=True))
        if all(output.accepts_number(*rest) for output, *rest in parts):
            for output, value, span in parts:
                output.add_number(value, span)
            return
        _add(self._outputs, columns, spans)

    def _like_eps(self, part: Callable[[Estimate], Any]) -> Any:
        results = [part(output.estimate()) for output in self._outputs]
        if self._form is not dict:
            return results if self._form else results[0]
        found = (ByName if self._draws else dict)(zip(self._names, results, strict=True))
        if self._functions is not None:
            found |= {name: part(self._functions.estimate(name)) for name in self._functions.rows}
        return found

    @property
    def estimate(self) -> Estimates:
        """The `Estimate` at the stop; before it, the one so far.

        Its status is then "running"; or, from 1,000 values on, that of a fault that they show.
        """
        return self._like_eps(lambda estimate: estimate)

    @property
    def remaining(self) -> Times:
        """A forecast of the further time needed: observations, unless there are durations."""
        return self._like_eps(lambda estimate: estimate.remaining)

    def __repr__(self) -> str:
        return f"Monitor({self.estimate!r})"

    @classmethod
    def _unpickled(cls, version: int) -> "Monitor":
        """Pickles name this method, and call it before they unpack the state."""
        if version > PICKLE_VERSION:
            raise ValueError(
                f"This Monitor was pickled in format {version} by a newer jaxstop; this one reads "
                f"up to {PICKLE_VERSION}. Upgrade jaxstop."
            )
        return cls.__new__(cls)

    def __reduce__(self) -> tuple[object, ...]:
        """The state is plain data but for the rule and the target, so private names may change."""
        outputs = [output.state() for output in self._outputs]
        state = vars(self) | {"_outputs": outputs, "version": PICKLE_VERSION}
        state["_functions"] = self._functions and self._functions.state()
        state["_draws"] = self._draws and vars(self._draws)
        return self._unpickled, (PICKLE_VERSION,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._unpickled(state["version"])
        state = migration.upgraded_monitor(state)
        vars(self).update(state, _outputs=list(map(MonitoredOutput.restored, state["_outputs"])))
        if state.get("_functions"):
            self._functions = MonitoredFunctions.restored(state["_functions"])
        if state.get("_draws"):
            self._draws = SamplerDraws(**state["_draws"])
            self._set_aside(self._draws.structural_constants())
