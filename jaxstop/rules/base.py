"""The base of rules, through which users add their own, and what the built-in rules share."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Self

from jax import Array

from jaxstop_kernels.grid import Grid
from jaxstop_kernels.structs import PyTree

from ..components.binding import BoundRule, Context, RuleBase
from ..components.names import Named, checked_name
from ..components.subclassing import defines, mentioned_names, refuse_idle_overrides, takes
from ..inference import critical_values, forecasts
from ..inputs import checks
from ..jax_support.jax_settings import engine_settings
from ..public import public
from ..targets.mean import Mean
from ..variance.base import BoundVariance, Variance
from ..variance.batch_means import BatchMeans
from ..variance.sample_variance import SampleVariance
from ..variance.sections import across_sections
from .protocol import Decision, NeedsBatchesError, NeedsSectionsError, RuleLook
from .traced import Methods
from .tuned import with_class_attributes

MOST_SECTIONS, _MOST_BATCHES = 256, 10_000


@public
class Rule(RuleBase):
    """Subclass this to stop in a new way. Define `decide`, or `init` and `step` for a memory.

    With `init` and `step`, also define `observe` to keep statistics of your own. The methods are
    traced by JAX, for one replication.

    Args:
        name: what tables and plots call the rule.

    Attributes:
        variance: the estimator behind `look.half_width`. Left out, it is `SampleVariance()` for
            output known to be independent, and otherwise `BatchMeans()`.
        min_time: the time of the first check.
        check_every: the time between checks. Left out, checks are 0.4% to 0.8% apart.
        batches: how many entries `look.batch_means` has.
        sections: how many independent paths to run side by side, for `look.section_estimates`.
            They are run if the rule reads those estimates or defines `observe`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxstop as js
        >>> class ThreeInARow(js.Rule):
        ...     min_time = check_every = 100
        ...     def init(self):
        ...         return 0
        ...     def step(self, streak, look):
        ...         streak = jnp.where(look.half_width < look.tolerance, streak + 1, 0)
        ...         return streak, js.Decision(stop=streak >= 3, half_width=look.half_width)
        >>> js.run(js.AR1(0.5), ThreeInARow(), eps=10).time
        300.0
    """

    variance: Variance | None = None
    min_time: float | None = None
    check_every: float | None = None
    batches: int | None = None
    # It has no default, which would become that of a required field in a user's dataclass.
    sections: int | None

    def __init__(self, *, name: str | None = None) -> None:
        if checked_name(name) is not None:
            vars(self).update(name=name, _given_name=name)

    def _changed(self, **attributes: object) -> Self:
        """A copy, of a user's class too, whatever its constructor takes."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _tuned(self, attributes: Mapping[str, object]) -> Self:
        """Return a copy with settings that are not arguments. Pickles name this method."""
        return with_class_attributes(self, attributes)

    def init(self) -> PyTree:
        """The state before any observation or check: any pytree of arrays."""
        return ()

    def observe(self, state: PyTree, value: Array, duration: Array) -> PyTree:
        """The state after one more observation. The next `step` gets it, and may change it.

        With `sections`, each section has a state of its own. `step` then gets and returns all of
        them together, with a first axis of sections on each array.

        Args:
            state: what `init`, `observe` or `step` last returned.
            value: the observation, a number or a 1-D array. The warm-up is left out.
            duration: how long the value held; 1 in discrete time. A value that holds across a
                check is seen in two parts, before and after the check.
        """
        return state

    def step(self, state: PyTree, look: RuleLook) -> tuple[PyTree, Decision]:
        """The state after a check, and the `Decision`. By default it calls `decide`.

        Args:
            state: what `init`, `observe` or `step` last returned.
            look: what is known at this check.
        """
        answer = self.decide(look)
        is_plain = isinstance(answer, tuple | list) and len(answer) in (2, 5)
        if not (is_plain or isinstance(answer, Decision)):
            raise TypeError(
                f"{type(self).__name__}.decide must return (stop, half_width). To give two "
                "ends, return jaxstop.Decision(stop, low=..., high=...)."
            )
        return state, Decision(*answer)

    def decide(self, look: RuleLook) -> tuple[Array, Array] | Decision:
        """Whether to stop and the half-width to report, or a whole `Decision`.

        Args:
            look: what is known at this check.
        """
        raise NotImplementedError

    def _methods(self) -> Methods:
        """Find the methods to trace. Users' rules may use the other names for their own ends."""
        name, has_state = type(self).__name__, defines(self, Rule, "step") and takes(self.step, 2)
        if not has_state and not defines(self, Rule, "decide"):
            raise TypeError(f"{name} must define decide(look), or step(state, look).")
        has_observe = defines(self, Rule, "observe") and callable(self.observe)
        observes = has_observe and has_state and takes(self.observe, 3)
        if has_observe and not observes and "observe" not in mentioned_names(self):
            raise TypeError(
                f"{name}.observe would never be called. Define it as observe(self, state, value, "
                "duration), together with init(self) and step(self, state, look)."
            )
        if has_state and not (
            takes(self.init, 0) and (defines(self, Rule, "init") or not observes)
        ):
            raise TypeError(
                f"{name} must define init(self), which takes no key and returns the first state."
            )
        if has_state:
            return Methods(self, self.init, self.observe if observes else None, self.step, "step")
        return Methods(self, tuple, None, functools.partial(Rule.step, self), "decide")

    @property
    def _paths(self) -> int:
        """Its sections. A rule that makes no use of them may mean something else by the name."""
        if getattr(self, "sections", None) is None:
            return 1
        methods, batches = self._methods(), self.batches if isinstance(self.batches, int) else 0
        with engine_settings():
            if not (methods.observe or methods.reads_sections(batches)):
                return 1
        return checks.whole(f"{type(self).__name__}.sections", self.sections, 2, MOST_SECTIONS)

    def _errors(self, context: Context, sections: int) -> BoundVariance:
        if sections == 1:
            return bound_variance(self.variance, context)
        if self.variance is not None:
            raise ValueError(
                f"{type(self).__name__} sets both sections and variance. With sections, the "
                "standard error comes from their spread, so leave variance out."
            )
        critical = float(critical_values.student(context.confidence, sections - 1))
        return across_sections(self, context, sections, critical)

    def _bind(self, context: Context) -> BoundRule:
        self._check_schedule()
        name, methods, sections = type(self).__name__, self._methods(), self._paths
        errors = self._errors(context, sections)
        trace = functools.partial(methods.kernel, context, self._grid(context), errors.kernel)
        try:
            try:
                rule = trace(0, sections)
            except NeedsBatchesError:
                if self.batches is None:
                    raise TypeError(
                        f"look.batch_means needs {name}.batches: set it to their number."
                    ) from None
                batches = checks.whole(f"{name}.batches", self.batches, 2, _MOST_BATCHES)
                rule = trace(batches, sections)
        except NeedsSectionsError:
            context.need_scalar("look.section_estimates", "Choose a scalar target.")
            raise TypeError(
                f"look.section_estimates needs {name}.sections: set it to their number."
            ) from None
        unused = (
            f"{name}.sections is not read by jaxstop, because the rule neither reads "
            "look.section_estimates nor defines observe. It runs on one path. To run sections, "
            "compute the standard error from look.section_estimates; or rename the attribute."
        )
        is_unused = sections == 1 and getattr(self, "sections", None) is not None
        return errors.under(
            rule,
            expected_time=forecasts.ideal_time(context, errors.assumed),
            warnings=errors.warnings + (unused,) * is_unused,
        )

    def _check_schedule(self) -> None:
        if self.min_time is not None:
            checks.not_negative("min_time", self.min_time)
        if self.check_every is not None:
            checks.positive("check_every", self.check_every)

    def _grid(self, context: Context, every: float | None = None) -> Grid:
        """Checks at `min_time`, or else after one step, and then along the grid."""
        every = self.check_every or every
        return context.grid(self.min_time or every or context.traits.time_scale, every)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Sequential(Rule, Named):
    min_time: float | None = None
    check_every: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_schedule()


def check_variance(variance: object) -> None:
    if variance is not None:
        checks.piece("variance", variance, Variance, "BatchMeans()")
        refuse_idle_overrides(variance)


def bound_variance(
    variance: Variance | None, context: Context, time: float | None = None
) -> BoundVariance:
    """Left out, the estimator is the sample variance if that is known to be valid."""
    check_variance(variance)
    if variance is None:
        direct = context.traits.independent or context.estimand.errors == "own"
        variance = SampleVariance() if direct else BatchMeans()
    return variance._bind(context, time)


def need_scalar_mean(who: object, context: Context) -> None:
    if not isinstance(context.target, Mean):
        other = "Sectioning()" if context.estimand.errors == "none" else "GlynnWhitt()"
        raise ValueError(
            f"{who!r} is for the mean of observations, not for {context.target!r}. Use {other}."
        )
    context.need_scalar(who, "For a confidence ellipsoid use GlynnWhitt().")


def need_counted_observations(who: object, context: Context) -> None:
    if context.traits.continuous and not context.traits.jumps:
        raise ValueError(
            f"{who!r} counts observations, and this output has durations. Leave them out, or "
            "use ChowRobbins() or Auto()."
        )
