"""The validated settings of one row of a study (`Job`), and how the engine runs them (`Design`)."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxstop_kernels.accumulators.history import History
from jaxstop_kernels.plan import Plan, accumulators_in
from jaxstop_kernels.protocols import Precision
from jaxstop_kernels.structs import Traced

from ..components.binding import BoundRule, Context, Estimand, Limit, RuleBase
from ..components.estimation import Relative, TargetBase
from ..components.names import Component
from ..components.subclassing import misspellings, refuse_idle_overrides
from ..components.traits import Traits
from ..inputs import checks
from ..inputs.keys import checked_seed
from ..jax_support.jax_settings import engine_settings
from ..jax_support.tracers import any_traced, is_traced, numpy_for
from ..jax_support.transformations import not_transformable
from ..models.base import Model
from ..targets.mean import Mean
from . import sizing
from .pilot import Pilot
from .relative_to_sd import with_sd
from .traced_forecasts import precision_sought

# Float64 counts observations exactly up to 9e15.
LONGEST_TIME = 1e15
# The default max_time, in steps. It is `BLIND_CAP` if theory gives no expected run length, at least
# `LEAST_CAP` if theory gives one, and `CONSTANT_CAP` if the expected length is zero.
BLIND_CAP, LEAST_CAP, CONSTANT_CAP = 1e8, 1e7, 1e6
# The default max_time is also at least this multiple of the expected run length. Even with only
# four sections, a run lasts so long with a probability below 1e-40.
CAP_FACTOR = 200
# The largest allowed |log(size of the output / the engine's unit)|. The ratio is then about 1e30,
# whose cube is still far inside the range of a float.
_MOST_LOG_RATIO = 70


@dataclasses.dataclass(frozen=True)
class Design:
    """A job made ready to run: the engine's input (`plan`), and predictions of its runs."""

    plan: Plan
    context: Context
    bound: BoundRule
    max_time: float

    @property
    def traits(self) -> Traits:
        return self.context.traits

    @property
    def estimand(self) -> Estimand:
        return self.context.estimand

    @property
    def variance(self) -> np.ndarray | None:
        """The asymptotic variance matrix of the estimate, or None if it is not known.

        The model's value is used if there is one, and otherwise a value that the user gave to the
        rule as a known variance.
        """
        own, assumed = self.estimand.limit, self.bound.assumed
        stated = own.variance is None and assumed is not None and assumed.exponent == own.exponent
        return self.limit.variance if stated else own.variance

    @property
    def limit(self) -> Limit:
        """Return the asymptotic variance and the rate of convergence that the rule assumes."""
        return self.bound.assumed or self.estimand.limit

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.bound.independent is None or self.traits.independent is not False:
            return self.bound.warnings
        return (
            *self.bound.warnings,
            f"{self.bound.independent!r} assumes independent observations, but this model's "
            "output may be correlated. If it is, the intervals will have the wrong width. To "
            "allow for correlation, use the rule Auto() or GlynnWhitt(BatchMeans()).",
        )

    @property
    def likely_time(self) -> float:
        """The expected run length of one path, or a lower bound if theory does not give one."""
        cap = self.context.max_time if is_traced(self.max_time) else self.max_time
        return min(_likely_time(self.bound), math.inf if cap is None or is_traced(cap) else cap)

    @property
    def entries_per_time(self) -> float | None:
        """The number of values that a path records per unit of simulated time.

        If the rule keeps several records of a path's output, this is the rate of the one that fills
        fastest. It is None if the rule's storage does not grow with the length of the run.
        """
        stores = self.plan.accumulators.values()
        if is_traced(self.traits.time_scale):
            # This rate only chooses the size of the storage, so a time scale of 1 is a good enough
            # guess.
            stores = jax.tree.map(lambda leaf: 1.0 if is_traced(leaf) else leaf, list(stores))
        rates = (store.entries_per_time(self.traits.steps_per_time) for store in stores)
        return max((rate for rate in rates if rate is not None), default=None)

    @property
    def capacity(self) -> int:
        """The number of values that each path can record before its storage is full.

        If the rule keeps several records of a path's output, this is the capacity of the smallest.
        """
        histories = (a for a in self.plan.accumulators.values() if isinstance(a, History))
        return min((history.capacity for history in histories), default=self.context.capacity)

    def better_magnitude(self, sizes: np.ndarray) -> float | None:
        """Return a better unit of measurement for the output, or None if the current unit will do.

        `sizes` holds the absolute values of the nonzero observations. Their median is returned if
        it is so far from the engine's unit that squares or cubes might underflow or overflow.
        """
        typical, unit = float(np.median(sizes)) if len(sizes) else 0, self.plan.precision.magnitude
        fits = not typical or abs(math.log(typical) - math.log(unit)) < _MOST_LOG_RATIO
        return None if fits else typical

    @property
    def can_grow(self) -> bool:
        """Whether the storage for each path's recorded output can be enlarged and fit in memory."""
        return self.entries_per_time is not None and sizing.can_grow(self.plan)


def _likely_time(bound: BoundRule) -> float:
    grid = bound.kernel.grid
    start = 0.0 if is_traced(grid.start) else grid.start
    return max(bound.expected_time or 0, bound.earliest_stop, start, grid.every or 0)


@dataclasses.dataclass(frozen=True)
class Job:
    """The model, rule, target and settings of one row of a study, validated on construction."""

    model: Model
    rule: RuleBase
    eps: Traced
    relative: Relative = False
    confidence: float = 0.95
    target: TargetBase = dataclasses.field(default_factory=Mean)
    truth: Any = None
    seed: Traced = 0
    warmup: float | str | None = None
    max_time: float | None = None
    # The typical size of the output. If set, it replaces eps as the engine's unit of measurement.
    magnitude: float | None = None

    _traceable: ClassVar[bool] = False

    def _refuse_tracing(self, numbers: object) -> None:
        if not self._traceable and any_traced(numbers):
            raise not_transformable()

    def __post_init__(self) -> None:
        self._refuse_tracing(vars(self))
        checks.component("model", self.model, Model, "MM1(0.8), IID(stats.expon()) or IID(draw)")
        checks.component("rule", self.rule, RuleBase, "Auto() or Sectioning()")
        checks.component("target", self.target, TargetBase, "Mean() or Quantile(0.9)")
        if self.target._chooses and not self.rule._selects:
            raise ValueError(
                f"The target Best compares several systems, which the rule {self.rule!r} cannot "
                "do. Use the rule Auto(independent=True) or KimNelson()."
            )
        if self.target._needs_auto and not self.rule._is_auto:
            raise ValueError(
                f"The target {self.target!r} needs Auto() or Auto(independent=True) as its rule, "
                f"because {self.rule!r} cannot estimate the coefficients of control variates. Use "
                "one of those two rules. To keep your rule, subtract a fixed multiple of each "
                "control's deviation from its mean inside the model, and leave out target=."
            )
        refuse_idle_overrides(self.rule)
        refuse_idle_overrides(self.target)
        checked: dict[str, Any] = {
            "eps": checks.positive(
                "eps", self.eps, hint="eps is the half-width that you want the interval to have."
            ),
            "relative": checks.relative(self.relative, self.eps),
            "confidence": checks.confidence(self.confidence),
            "seed": checked_seed(self.seed),
            "warmup": checks.warmup(self.warmup),
        }
        self.rule._working_level(checked["confidence"])
        if checked["relative"]:
            checked["eps"] = checks.nan_unless(checked["eps"] < 1, checked["eps"])
        if self.truth is not None:
            checked["truth"] = checks.finite_array("truth", self.truth).reshape(-1)
        if self.max_time is not None:
            hint = "If you leave max_time out, the default is far above the expected run length."
            checked["max_time"] = checks.number("max_time", self.max_time, 0, LONGEST_TIME, hint)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def components(self) -> tuple[object, ...]:
        """The model, the rule and the target, which are the job's parts that may hold user code."""
        return self.model, self.rule, self.target

    def but(self, **changes: Any) -> "Job":
        """Return a copy of this job with some settings changed."""
        return dataclasses.replace(self, **changes)

    @property
    def fixed_warmup(self) -> float:
        return 0.0 if self.warmup is None or isinstance(self.warmup, str) else self.warmup

    def pilot(self, design: Design) -> "Job":
        """Return the job for the pilot run, which estimates each replication's warm-up period."""
        settings = {"eps": 1.0, "relative": False, "target": Mean(), "truth": None, "warmup": None}
        return self.but(rule=Pilot(design.plan.sections), max_time=design.max_time, **settings)

    def design(self, tier: int | None = None, most_lanes: int | None = None) -> Design:
        """Check that the model, rule and target work together, and return the `Design` to run.

        `tier` chooses the size of the storage for each path's history. By default it is the
        smallest size that holds a run of the expected length. `most_lanes` is the largest number of
        replications that need to run at once. The engine is not compiled here.
        """
        with engine_settings():
            traits = self.model._traits()
            self._refuse_tracing((traits.path, traits.parameters))
            design = self._design(traits, tier or 0, most_lanes)
            while tier is None and self._outgrows(design):
                design = self._design(traits, design.context.tier + 1, most_lanes)
            self._refuse_tracing(design.plan)
            return design

    def _outgrows(self, design: Design) -> bool:
        if design.traits.on_host and not design.bound.fixed:
            return False  # Output from Python may end long before the rule would stop.
        entries = design.likely_time * (design.entries_per_time or 0)
        capacity = design.capacity
        if entries > capacity and not design.can_grow:
            raise ValueError(
                f"The rule {self.rule!r} with the target {self.target!r} keeps every observation "
                f"in memory. This run would need about {entries:.2g} observations of each path, "
                f"and only {capacity:.2g} fit. Pass a larger eps so that the run is shorter, or "
                "limit its length with max_time."
            )
        return entries > capacity

    def _context(self, traits: Traits, tier: int) -> Context:
        target = self.target
        if isinstance(traits.own_target, TargetBase):
            if not isinstance(target, Mean) or self.warmup is not None:
                raise ValueError(
                    f"The estimate from a {type(self.model).__name__} model is its latest "
                    "iterate, and not a statistic of its whole path, so target= and warmup= do "
                    "not apply. Leave both arguments out."
                )
            target = traits.own_target
        return Context(
            traits,
            target,
            self.eps,
            self.relative,
            self.rule._working_level(self.confidence),
            self.truth,
            tier,
            sizing.is_accelerated(traits),
            self.max_time,
            is_traced(self.warmup) or self.warmup != 0,
        )

    def _design(self, traits: Traits, tier: int, most_lanes: int | None) -> Design:
        context = self._context(traits, tier)
        magnitude = self._magnitude(context)
        bound = with_sd(self.rule._bind(context), context)
        accumulators, averaged = accumulators_in(bound.kernel).values(), traits.averaged_path
        if averaged and any(a.needs_squares for a in accumulators):
            averaged = averaged.with_squares()
        if any(a.needs_steps for a in accumulators):
            averaged = None
        if traits.jumps and not averaged:
            # The rule needs single steps, so Brownian motion is simulated as a discrete sequence of
            # its increments over unit times.
            discrete = dataclasses.replace(traits, continuous=False, averaged_path=None)
            return self._design(discrete, tier, most_lanes)
        if not is_traced(self.fixed_warmup):
            context.whole_time("warmup", self.fixed_warmup)
        max_time = self._max_time(context, bound)
        plan = Plan(
            averaged or traits.path,
            bound.kernel,
            Precision(
                self.eps,
                self.relative is True,
                max_time,
                magnitude,
                traits.time_scale,
                self.relative == "sd",
            ),
            self.seed.astype(jnp.uint64) if is_traced(self.seed) else np.uint64(self.seed),
            width=traits.width,
            sections=bound.sections,
            lanes=1,
            steps=1,
            warms_up=self.warmup is not None,
        )
        plan = sizing.fitted(jax.tree.map(_strongly_typed, plan), traits, most_lanes)
        components = self.rule, getattr(self.rule, "variance", None), self.target
        misspelt = (
            x
            for component in components
            if isinstance(component, Component)
            for x in misspellings(component)
        )
        bound = dataclasses.replace(bound, warnings=(*bound.warnings, *misspelt))
        return Design(plan, context, bound, max_time)

    def _max_time(self, context: Context, bound: BoundRule) -> float:
        traits = context.traits
        if self.max_time is not None:
            return self.max_time if traits.continuous else float(max(math.floor(self.max_time), 1))
        expected = bound.expected_time
        steps = BLIND_CAP if expected is None else LEAST_CAP if expected else CONSTANT_CAP
        longest = max(steps * traits.time_scale, CAP_FACTOR * _likely_time(bound))
        return float(math.ceil(min(longest, LONGEST_TIME - 1)))

    def _magnitude(self, context: Context) -> Traced:
        """Return the scale by which the engine divides the output, to avoid overflow and underflow.

        The scale is normally the requested half-width. If the true value is known to be below 1e-90
        times that half-width, the size of the true value is used, since cubes of the scaled output
        would otherwise underflow.
        """
        if self.magnitude:
            return self.magnitude
        sought, truth = precision_sought(context), context.estimand.truth
        if truth is None:
            return sought
        xp = numpy_for(sought, truth)
        size = xp.abs(truth).max()
        return xp.where((size > 0) & (size < 1e-90 * sought), size, sought)[()]


def _strongly_typed(leaf: Traced) -> Traced:
    """Convert a number to an array with a fixed dtype.

    JAX treats Python numbers as weakly typed, so arithmetic with a float32 array would otherwise
    reduce them to float32.
    """
    if not isinstance(leaf, jax.Array):
        return np.asarray(leaf)
    return leaf.astype(leaf.dtype) if is_traced(leaf) else leaf
