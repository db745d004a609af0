"""The base class `Rule`, which users subclass, and helpers that the built-in rules share."""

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
    """The base class of stopping rules. Subclass it to write a rule of your own.

    A rule is consulted at times called checks. At each check it says whether to stop, and which
    interval to report. If your rule needs only the figures of the current check, define `decide`.
    If it must remember earlier checks, define `init` and `step` instead. To keep statistics of the
    individual observations, define `observe` as well as `init` and `step`.

    Write the methods for one replication, with `jax.numpy`, because JAX traces and compiles them.

    Args:
        name: The name that tables and plots show for the rule.

    Attributes:
        variance: The variance estimator from which `look.half_width` is computed. The default is
            `SampleVariance()` if the output is known to be independent, and `BatchMeans()`
            otherwise.
        min_time: The time of the first check.
        check_every: The time between checks. By default, the rule is checked each time that the run
            has grown by 0.4% to 0.8%.
        batches: The number of batches in `look.batch_means`.
        sections: The number of independent paths to run side by side, for `look.section_estimates`.
            The sections are run only if the rule reads those estimates or defines `observe`.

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
    # `sections` has no default here. A user's dataclass that declares it as a required field would
    # inherit the default.
    sections: int | None

    def __init__(self, *, name: str | None = None) -> None:
        if checked_name(name) is not None:
            vars(self).update(name=name, _given_name=name)

    def _changed(self, **attributes: object) -> Self:
        """Return a copy of the rule with these attributes set, without calling its constructor."""
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _tuned(self, attributes: Mapping[str, object]) -> Self:
        """Return a copy of the rule with new values of settings that its constructor does not take.

        Stored pickles refer to this method by name, so it must not be renamed.
        """
        return with_class_attributes(self, attributes)

    def init(self) -> PyTree:
        """Return the rule's state before any observation or check, as any pytree of arrays."""
        return ()

    def observe(self, state: PyTree, value: Array, duration: Array) -> PyTree:
        """Return the rule's state, updated with one more observation.

        The next call of `step` receives this state, and may change it. If the rule sets `sections`,
        each section has a separate state. `step` then receives and returns the states of all
        sections together: each array has an extra first axis, with an entry for each section.

        Args:
            state: The state that `init`, `observe` or `step` last returned.
            value: The observation, a number or a 1-D array. Observations of the warm-up are not
                passed.
            duration: How long the output kept this value, which is 1 in discrete time. A value that
                lasts across a check is passed twice, with its duration before the check and after
                it.
        """
        return state

    def step(self, state: PyTree, look: RuleLook) -> tuple[PyTree, Decision]:
        """Make one check, and return the rule's new state and its `Decision`.

        The default implementation calls `decide`, and leaves the state unchanged.

        Args:
            state: The state that `init`, `observe` or `step` last returned.
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        answer = self.decide(look)
        is_plain = isinstance(answer, tuple | list) and len(answer) in (2, 5)
        if not (is_plain or isinstance(answer, Decision)):
            raise TypeError(
                f"{type(self).__name__}.decide must return (stop, half_width), but it returned "
                "something else. To give the two ends of the interval instead, return "
                "jaxstop.Decision(stop, low=..., high=...)."
            )
        return state, Decision(*answer)

    def decide(self, look: RuleLook) -> tuple[Array, Array] | Decision:
        """Return the pair (whether to stop, the half-width to report), or a whole `Decision`.

        Args:
            look: The figures at this check, such as the time, the estimate and its half-width.
        """
        raise NotImplementedError

    def _methods(self) -> Methods:
        """Return the methods of this rule that JAX should trace, after checking their signatures.

        A rule that defines `decide` may have helpers of its own named `init`, `step` or `observe`.
        Those helpers are not traced.
        """
        name, has_state = type(self).__name__, defines(self, Rule, "step") and takes(self.step, 2)
        if not has_state and not defines(self, Rule, "decide"):
            raise TypeError(
                f"{name} has no method that decides when to stop. It must define decide(look), or "
                "step(state, look) if it has to remember earlier checks."
            )
        has_observe = defines(self, Rule, "observe") and callable(self.observe)
        observes = has_observe and has_state and takes(self.observe, 3)
        if has_observe and not observes and "observe" not in mentioned_names(self):
            raise TypeError(
                f"{name}.observe would never be called, because jaxstop calls it only in a rule "
                "that keeps a state, and passes it three arguments. Define it as observe(self, "
                "state, value, duration), together with init(self) and step(self, state, look)."
            )
        if has_state and not (
            takes(self.init, 0) and (defines(self, Rule, "init") or not observes)
        ):
            raise TypeError(
                f"{name} keeps a state, so it must define init(self), which takes no key or other "
                "argument and returns the first state."
            )
        if has_state:
            return Methods(self, self.init, self.observe if observes else None, self.step, "step")
        return Methods(self, tuple, None, functools.partial(Rule.step, self), "decide")

    @property
    def _paths(self) -> int:
        """The number of independent paths (sections) that one replication runs side by side.

        It is 1 if the rule neither reads `look.section_estimates` nor defines `observe`, because
        such a rule may use an attribute named `sections` for some other purpose.
        """
        if getattr(self, "sections", None) is None:
            return 1
        methods, batches = self._methods(), self.batches if isinstance(self.batches, int) else 0
        with engine_settings():
            if not (methods.observe or methods.reads_sections(batches)):
                return 1
        return checks.whole(f"{type(self).__name__}.sections", self.sections, 2, MOST_SECTIONS)

    def _errors(self, context: Context, sections: int) -> BoundVariance:
        """Return the compiled code that computes the standard error for this rule.

        With one section, that is the rule's variance estimator. With several sections, which are
        independent paths, the standard error comes from the spread of their estimates.
        """
        if sections == 1:
            return bound_variance(self.variance, context)
        if self.variance is not None:
            raise ValueError(
                f"{type(self).__name__} sets both sections and variance, which are two ways to "
                "get the standard error. With sections it comes from the spread of their "
                "estimates, so leave variance out."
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
                        f"The rule reads look.batch_means, which needs {name}.batches to be set. "
                        "Add the number of batches to the class, as in batches = 20."
                    ) from None
                batches = checks.whole(f"{name}.batches", self.batches, 2, _MOST_BATCHES)
                rule = trace(batches, sections)
        except NeedsSectionsError:
            context.need_scalar(
                "look.section_estimates",
                "Choose a target that is one number, such as FunctionOfMeans(lambda m: m[0]).",
            )
            raise TypeError(
                f"The rule reads look.section_estimates, which needs {name}.sections to be set. "
                "Add the number of independent sections to the class, as in sections = 10."
            ) from None
        unused = (
            f"{name}.sections is not read by jaxstop, because the rule neither reads "
            "look.section_estimates nor defines observe. The rule therefore runs on one path. To "
            "run several sections, compute the standard error from look.section_estimates. If "
            "the attribute means something else, rename it."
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
        """Return the schedule of checks, which begins at `min_time` or else after one step.

        `every` is the time between checks to use if the rule has no `check_every`.
        """
        every = self.check_every or every
        return context.grid(self.min_time or every or context.traits.time_scale, every)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Sequential(Rule, Named):
    """The base of built-in rules that take the arguments `min_time` and `check_every`."""

    min_time: float | None = None
    check_every: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_schedule()


def check_variance(variance: object) -> None:
    if variance is not None:
        checks.component("variance", variance, Variance, "BatchMeans()")
        refuse_idle_overrides(variance)


def bound_variance(
    variance: Variance | None, context: Context, time: float | None = None
) -> BoundVariance:
    """Set up a variance estimator for one model and target, choosing the default if it is None.

    The default is `SampleVariance()` if the output is known to be independent, or if the target
    estimates its own standard error. Otherwise the default is `BatchMeans()`. `time` is the run
    length, if that is fixed in advance.
    """
    check_variance(variance)
    if variance is None:
        direct = context.traits.independent or context.estimand.errors == "own"
        variance = SampleVariance() if direct else BatchMeans()
    return variance._bind(context, time)


def need_scalar_mean(who: object, context: Context) -> None:
    """Raise an error that names the rule `who`, unless the target is the mean of one output."""
    if not isinstance(context.target, Mean):
        other = "Sectioning()" if context.estimand.errors == "none" else "GlynnWhitt()"
        raise ValueError(
            f"{who!r} is a rule for the mean of the observations, and cannot estimate "
            f"{context.target!r}. Use {other} as the rule instead."
        )
    context.need_scalar(who, "To get a joint confidence ellipsoid use GlynnWhitt() as the rule.")


def need_counted_observations(who: object, context: Context) -> None:
    """Raise an error that names the rule `who`, if the output's values have durations."""
    if context.traits.continuous and not context.traits.jumps:
        raise ValueError(
            f"{who!r} counts observations and gives each the same weight, but this output's "
            "values have durations. Use Auto(), or ChowRobbins() if the values are independent: "
            "both weight each value by its duration. If the durations do not matter, leave them "
            "out."
        )
