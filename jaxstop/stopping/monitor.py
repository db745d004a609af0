"""The class `Monitor`, which tells a simulator written in ordinary Python when to stop."""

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
_IMPLAUSIBLY_MANY_OUTPUTS = 500
_JOINT_TARGETS = FunctionOfMeans, Controlled


def _with_chains(
    rule: Rule, chains: object, target: Target, relative: object
) -> tuple[Rule, int | None]:
    """Return the rule to use for this number of chains, and the checked number of chains.

    The number is None if the monitor watches one plain series. Raise ValueError if the rule cannot
    handle the chains.
    """
    own = rule._paths
    if own > 1 and not rule._pools_chains:
        if chains != own:
            raise ValueError(
                f"{rule!r} needs {own} independent runs side by side, but a Monitor watches one "
                f"unless you pass chains=. Pass chains={own}, and give each update the shape "
                f"(steps, {own}). Alternatively use the rule Auto(), or let jaxstop start the "
                "runs with js.run(js.External(make_stream), rule, eps=...)."
            )
        return rule, own
    if chains is None:
        return rule, own if own > 1 else None
    count = checks.whole("chains", chains, 1, MOST_CHAINS)
    if own not in (1, count):
        raise ValueError(
            f"You passed chains={count}, but the rule {rule!r} has {own} chains. Give the number "
            "of chains only once, either to the Monitor or to the rule."
        )
    if rule._pools_chains:
        return rule._changed(chains=count), count
    if count > 1 and (relative == "sd" or not isinstance(target, (Mean, *_JOINT_TARGETS))):
        raise ValueError(
            f"{rule!r} sees only the mean of the chains at each step. That mean does not have the "
            "quantiles or the standard deviation of the output, so this rule cannot serve such a "
            "target, or relative='sd'. Use the rule Auto(), which sees every chain."
        )
    return rule, count


def _subject(name: object, form_of_eps: type | None) -> str:
    """Return the words with which a warning refers to one output of a monitor."""
    if form_of_eps is None:
        return "The run"
    return f"The output {name!r}" if form_of_eps is dict else f"The output at index {name}"


def _add(outputs: list[MonitoredOutput], columns: list[Any], spans: list[Any]) -> None:
    """Give each monitored output its new values and durations.

    Every chunk is validated before any is added, so that an error leaves all the outputs unchanged.
    """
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
    """An object that watches a simulation's output as it arrives, and says when to stop.

    Pass the output to `update` until `done` is true, and then read `estimate`. A monitor uses the
    same estimators and stopping rules as `coverage`. Where it stops does not depend on how the
    output is cut into chunks, and values after the stop are ignored. A monitor can be pickled.

    For several outputs, give `eps` as a list or a dict. Then give `update` an array with a column
    for each output, or a dict or data frame with the keys of `eps`. Each output stops separately,
    and the confidence applies to each interval by itself. `estimate` and `remaining` are lists or
    dicts, as `eps` is.

    With `chains`, one step is an array of shape (chains,), and a chunk of steps has the shape
    (steps, chains). Either may have a last axis of outputs. `estimate` is then a list, even if
    `eps` is one number.

    With `chains` or `chain_axis`, `update` also takes a sampler's dict or named tuple of arrays.
    Each element of an array is then an output, with a name such as "theta[0]", and `estimate` is a
    dict with those names as keys. `eps` may be one number for all the elements, or a dict that
    names arrays or single elements.

    Args:
        rule: The stopping rule.
        eps: The half-width to reach, or a list or dict with one for each output.
        relative: True makes `eps` a fraction of the estimate's absolute value, and "sd" makes it a
            fraction of the output's standard deviation. A dict sets this by output, and outputs
            that it omits have False.
        confidence: The nominal coverage of each interval.
        target: The statistic to estimate. A dict sets the target by output, and outputs that it
            omits have `Mean()`.
        warmup: A time to delete from the start of each path, or "auto" to choose that time by
            MSER-5. If what remains still has an atypical start, the rule `Auto` deletes that too.
            Pass 0 to delete nothing.
        max_time: The longest that the run may last after its warm-up. The default is 200 times the
            expected run length, and at least 1e7 steps. If the long-run variance σ² is not known,
            the default is 1e8 steps.
        chains: The number of chains that advance together. They may interact, as emcee's walkers
            do. Times are counted along one chain. `Auto` sees every chain. A rule with sections
            uses the chains as its sections, which must then be independent. Any other rule sees
            only the mean of the chains at each step.
        chain_axis: 0 if chunks have the shape (chains, steps, ...), as NumPyro's do, and 1 if they
            have the shape (steps, chains, ...), which is the default. If you pass it, you may leave
            out `chains`, which is then read from the first chunk.
        derived: A dict of further quantities to estimate, by name. Each is a function that takes a
            dict of the outputs' means and returns a number. The rule must then be `Auto`, and
            `values` must be a dict or a data frame. If `eps` is a dict, the monitor waits only for
            the quantities that it names, and otherwise for all of them. Up to 67 million values are
            stored to compute them.

    Examples:
        >>> import numpy as np
        >>> import jaxstop as js
        >>> rng, monitor = np.random.default_rng(0), js.Monitor(eps=0.05)
        >>> while not monitor.done:
        ...     monitor.update(rng.exponential(size=100))
        >>> monitor.estimate.half_width < 0.05
        True
    """

    # These attributes have class-level defaults, because pickles from earlier releases lack them.
    _chains: int | None = None
    _functions: MonitoredFunctions | None = None
    # For each output that has control variates, the keys of those controls in `values`.
    _controls: Mapping[Any, list[str]] = {}
    _chain_axis: int | None = None
    # The constructor's arguments are kept until the first update. That update may reveal more
    # outputs or the number of chains, and the monitor is then built again.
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
            hint = "With derived, pass one positive number, or a dict of them by name."
            eps = dict.fromkeys(functions, checks.positive("eps", eps, hint))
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
            self._outputs.append(MonitoredOutput(job, _subject(name, self._form)))
        if not functions:
            return
        if not isinstance(rule, Auto):
            raise ValueError(
                f"derived needs the rule Auto, not {rule!r}. To keep your rule, leave out "
                "derived, pass target=js.FunctionOfMeans(g), and give update an array with a "
                "column for each output."
            )
        used, self._chains = _with_chains(rule, chains, MEAN, False)
        if used._paths != (self._chains or 1):
            raise ValueError(
                "With derived, the rule Auto(independent=True) cannot be combined with chains, "
                "because independent observations need no chains. Leave out either chains or "
                "independent=True."
            )
        job = Job(Recording(1, None), used, 1, False, confidence, MEAN, None, 0, warmup, max_time)
        level = rule._working_level(job.confidence)
        self._functions = MonitoredFunctions(rule, used._paths, level, job.warmup, job.max_time)
        for name, function in functions.items():
            self._functions.watch(function, each.get(name), setting_of(name, relative, False))

    def _by_output(self, argument: str, setting: Any, names: list[Any]) -> Any:
        """Validate and return an argument, such as `target`, that may be a dict by output name.

        A dict is allowed only if `eps` is a dict too, and each of its keys must name an output.
        """
        if not isinstance(setting, Mapping):
            return setting
        if self._form is not dict:
            raise ValueError(
                f"{argument} is a dict by output, but eps is not, so the outputs have no names. "
                "Give eps as a dict too, with an entry for each output."
            )
        setting = with_text_keys(setting)
        check_names(argument, setting, list(map(str, names)))
        return setting

    @property
    def done(self) -> bool:
        """True once the simulation should stop, because it is precise enough or has failed.

        A run that has reached `max_time` is done too, so check `converged` before you rely on the
        estimate.
        """
        for output in self._outputs:
            if output.is_awaited and not output.done:
                return False
        return self._functions is None or self._functions.done

    @property
    def converged(self) -> bool:
        """True if the monitor is done, and every output that has an eps has converged.

        A constant element of an array whose other elements vary does not count, and the monitor
        does not wait for it. An example is the diagonal of a correlation matrix.
        """
        rows = self._functions.rows.values() if self._functions else ()
        return (
            self.done
            and all(output.estimate().converged for output in self._outputs if output.is_awaited)
            and all(row.result["status"] == "converged" for row in rows if row.result)
        )

    def _set_aside(self, constants: set[Any]) -> None:
        """Stop waiting for the outputs named in `constants`, and wait for all the others."""
        for name, output in zip(self._names, self._outputs, strict=True):
            output.is_awaited = name not in constants

    def _columns(self, values: Any) -> list[Any]:
        """Return each output's values from an update, with its control variates as columns."""
        parts = zip(self._names, self._split("values", values, self._chains), strict=True)
        return [
            with_controls(values, name, column, self._controls[name], chains=self._chains)
            if name in self._controls
            else column
            for name, column in parts
        ]

    def _split(self, name: str, data: Any, chains: int | None = None) -> list[Any]:
        """Split an update's values or durations into one part for each output that `eps` lists.

        `name` is what errors call the data.
        """
        if self._form is None:
            return [data]
        if (
            self._form is dict
            and (names := data.keys() if hasattr(data, "keys") else column_names(data)) is not None
        ):
            if missing := [key for key in self._names if key not in names]:
                raise ValueError(
                    f"{name} has no entry for {missing}, which eps names. Give every output in "
                    "eps in each update."
                )
            return [data[key] for key in self._names]
        array = real_array(name, data)
        if array.ndim not in ((2, 3) if chains else (1, 2)) or array.shape[-1] != len(self._names):
            raise ValueError(
                f"{name} has shape {array.shape}, but needs a column for each of the "
                f"{len(self._names)} outputs in eps."
            )
        return list(np.moveaxis(array, -1, 0))

    def _steps(self, data: Any, width: int | None) -> np.ndarray:
        """Return an update for several chains as an array of shape [steps, chains, outputs].

        `width` is the number of outputs, or None if no update has fixed it yet. A shape that could
        be read in two ways gives a warning, or an error if the default reading is implausible.
        """
        array, count = real_array("values", data), self._chains
        as_steps = array.ndim == 2 and array.shape[1] == count and width in (None, 1)
        if as_steps and len(array) == count != 1 and width is None:
            warn(
                f"values has the square shape {array.shape}, and was read as (steps, chains) for "
                "one output. If it is instead one step of shape (chains, outputs), different "
                "outputs are being pooled. In that case start a new Monitor, and pass "
                "values[None]."
            )
        if array.ndim == 2 and not as_steps and width is None and array.shape[1] > WIDEST_OUTPUT:
            ways = (
                f"values has shape {array.shape}, which would mean one step of {array.shape[1]:,} "
                "outputs for each chain. So many outputs suggest that the axes are swapped. If "
                "each row holds the steps of one chain, start a new Monitor and pass values.T. "
                "If values really is one step, pass values[None]."
            )
            if len(array) == count and array.shape[1] >= _IMPLAUSIBLY_MANY_OUTPUTS:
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
                f"values has shape {array.shape}, which does not fit this Monitor. With "
                f"chains={count} give ({count},) as the shape of one step, or (steps, {count}) "
                "for several steps. For several outputs add a last axis, and give the same "
                "outputs in every update."
            )
        return steps

    def _update_chains(self, values: Any, durations: Any) -> None:
        """Add an update that holds several chains to the monitored outputs.

        If `eps` is one number and the first update has a last axis of outputs, one monitored output
        is created for each, unless the rule or the target treats them jointly.
        """
        first, outputs = self._outputs[0], self._outputs
        if self._form is None:
            steps = self._steps(values, first.layout and first.layout[0] // first.chains)
            apart = first.job.rule._is_scalar and not isinstance(first.job.target, _JOINT_TARGETS)
            if apart and steps.shape[2] > 1:
                outputs = [
                    MonitoredOutput(first.job, _subject(i, list)) for i in range(steps.shape[2])
                ]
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
        """Return a list with the durations for each of `count` outputs.

        A dict gives each output its own durations. Anything else is shared by all the outputs.
        """
        keyed = isinstance(durations, Mapping)
        return self._split("durations", durations) if keyed else [durations] * count

    def update(self, values: Any, durations: Any = None) -> None:
        """Give the monitor one new observation, or a chunk of them.

        If the call raises an error, the monitor is left unchanged.

        Args:
            values: A number or an array. For several outputs, give an array with a column for each,
                or a dict or data frame with the keys of `eps`. With `chains`, give one step of
                shape (chains,), a chunk of shape (steps, chains), or a sampler's dict of arrays.
            durations: How long each value lasted, for an average over continuous time.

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
        """Add a sampler's dict of arrays, treating each element of each array as an output.

        The record of which elements are still constant changes only if the update succeeds.
        """
        following = draws.after(elements := draws.split(values))
        try:
            self._set_aside(following.structural_constants())
            self._update(elements, durations)
            self._draws = draws = following
        finally:
            self._set_aside(draws.structural_constants())

    def _fitted_to(self, values: Any, arguments: dict[str, Any]) -> "Monitor[Any, Any] | None":
        """Return a new monitor that fits the first update, or None if this one already fits it.

        A new monitor is needed if the update is a sampler's dict, whose elements become the
        outputs, or if the number of chains has to be read from the update.
        """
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
        """Return whether `values` is a dict with a scalar output for each key of `eps`.

        Such a dict has one number for each step and chain, so it need not be split into elements.
        """
        if (
            self._chain_axis is not None
            or self._form is not dict
            or not isinstance(values, Mapping)
        ):
            return False
        return all(x in values and np.prod(np.shape(values[x])[2:]) == 1 for x in self._names)

    def _update(self, values: Any, durations: Any) -> None:
        """Pass new values to each monitored output, and to any quantities given in `derived`."""
        if self._functions is None:
            self._update_outputs(values, durations)
            return
        chunk, was_done = self._functions.read(values, durations), self.done
        if self._outputs:
            self._update_outputs(values, durations)
        if not was_done:
            self._functions.add(*chunk)

    def _update_outputs(self, values: Any, durations: Any) -> None:
        """Pass new values to each monitored output, but not to the quantities given in `derived`.

        An update that has a single number for each output takes a faster route.
        """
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
        """Return `part(estimate)` for each output, arranged in the same way as the user's `eps`.

        The result is therefore a single value, a list or a dict.
        """
        results = [part(output.estimate()) for output in self._outputs]
        if self._form is not dict:
            return results if self._form else results[0]
        found = (ByName if self._draws else dict)(zip(self._names, results, strict=True))
        if self._functions is not None:
            found |= {name: part(self._functions.estimate(name)) for name in self._functions.rows}
        return found

    @property
    def estimate(self) -> Estimates:
        """The `Estimate` at the stop, or the estimate so far if the monitor is not done.

        For several outputs it is a list or a dict of estimates. Before the stop, the status is
        "running". From 1,000 values on, any problem other than shortness is shown as the status
        instead, such as "chains_disagree".
        """
        return self._like_eps(lambda estimate: estimate)

    @property
    def remaining(self) -> Times:
        """A forecast of how much longer the simulation must run to reach `eps`.

        It is a number of observations, or a time if the values have durations. For several outputs
        it is a list or a dict.
        """
        return self._like_eps(lambda estimate: estimate.remaining)

    def __repr__(self) -> str:
        return f"Monitor({self.estimate!r})"

    @classmethod
    def _unpickled(cls, version: int) -> "Monitor":
        """Return an empty monitor for pickle to fill, or raise ValueError if its format is too new.

        Stored pickles call this method by name before they unpack their state, so it must keep its
        name.
        """
        if version > PICKLE_VERSION:
            raise ValueError(
                f"This Monitor was pickled in format {version} by a newer release of jaxstop, and "
                f"the installed release reads only formats up to {PICKLE_VERSION}. Upgrade "
                "jaxstop."
            )
        return cls.__new__(cls)

    def __reduce__(self) -> tuple[object, ...]:
        """Tell pickle to store the monitor as plain data, with the version of its format.

        Only the rule and the target are stored as objects, so private classes can be renamed
        without breaking stored monitors.
        """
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
