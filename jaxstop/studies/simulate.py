"""The pure function under `coverage`."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxstop_kernels import engine
from jaxstop_kernels.lanes import WHOLE_BUDGET, Outcome, idle_lanes, lane_layout
from jaxstop_kernels.plan import Plan
from jaxstop_kernels.structs import Traced

from ..execution.job import Design, Job
from ..execution.stages import Stage
from ..execution.study import Options, announce, need_truth, run_study
from ..models.base import Model
from ..pieces.binding import Relative
from ..pieces.jax_settings import engine_settings
from ..pieces.tracing import is_traced
from ..results import regions
from ..results.outcomes import Outcomes, columns_of
from ..rules.auto import AUTO
from ..rules.base import Rule
from ..rules.risk_efficient import need_precision_rule
from ..targets.base import Target
from ..targets.mean import MEAN


class Simulation(NamedTuple):
    """What `simulate` gives: arrays with an entry for each replication.

    Attributes:
        times: the stopping times, after any warm-up.
        estimates: the estimates at the stop.
        half_widths: the half-widths at the stop.
        covered: whether the interval holds the truth.
        status: indices into `jaxstop.STATUSES`; 0 is "converged".
        warmups: the times that were deleted.
    """

    times: jax.Array | np.ndarray
    estimates: jax.Array | np.ndarray
    half_widths: jax.Array | np.ndarray
    covered: jax.Array | np.ndarray
    status: jax.Array | np.ndarray
    warmups: jax.Array | np.ndarray


@jax.jit
@jax.custom_batching.sequential_vmap
def _run_to_the_end(plan: Plan, warmups: jax.Array) -> Outcome:
    """Under `vmap` this runs in turn, since a batched loop would wait for its slowest member."""
    count = len(warmups)
    queue = engine.Backlog(jnp.arange(count), warmups, jnp.int64(count), jnp.bool_(False))
    outcomes = engine.run(plan, idle_lanes(lane_layout(plan)), queue, jnp.int64(WHOLE_BUDGET))[
        1
    ].outcomes
    order = jnp.argsort(outcomes.replication[:count])
    return jax.tree.map(lambda column: column[order], outcomes)


def traced_columns(job: Job, design: Design, count: int) -> dict[str, Traced]:
    def run(stage: Stage) -> Outcomes:
        plan = stage.design.plan
        ends = _run_to_the_end(plan, jnp.asarray(stage.warmups))
        return Outcomes(stage.replications, columns_of(ends, plan.sections, jnp))

    stage = Stage.first(job, design, np.arange(count))
    if stage.awaiting is not None:
        stage = stage.following(run(stage))
    return stage.reported(run(stage)).columns


def simulate(
    model: Model,
    rule: Rule = AUTO,
    *,
    eps: Traced,
    relative: Relative = False,
    confidence: float = 0.95,
    target: Target = MEAN,
    truth: ArrayLike | None = None,
    replications: int = 1000,
    seed: Traced = 0,
    warmup: float | str | None = None,
    max_time: float | None = None,
) -> Simulation:
    """One row of `coverage` as arrays, usable under `jax.jit`, `jax.vmap` and `jax.export`.

    `eps` and `seed` may be traced. Transformations must be applied inside
    `with jax.enable_x64(True):`. Failures raise no warning here: read `status`.

    Args:
        model: The model to simulate.
        rule: The stopping rule.
        eps: The half-width to reach.
        relative: True makes `eps` a share of the estimate's size, and "sd" a share of the output's
            standard deviation.
        confidence: The nominal coverage.
        target: What is estimated.
        truth: The target's true value, if the model does not know it.
        replications: The number of runs. Run i depends on the seed and i alone.
        seed: The seed of the random streams.
        warmup: A time to delete from the start of each path, or "auto" for MSER-5. `Auto` also
            deletes an atypical start that remains, unless you pass 0, which deletes nothing.
        max_time: The cap on each run after its warm-up. By default it is 200 times the expected run
            length, and at least 1e7 steps; or 1e8 steps where σ² is not known.

    Returns:
        A named tuple of the arrays `times`, `estimates`, `half_widths`, `covered`, `status` and
        `warmups`, with an entry for each replication. `STATUSES` names the codes in `status`.

    Examples:
        >>> import jax
        >>> import jaxstop as js
        >>> def hits(eps):
        ...     model, rule = js.BrownianMotion(), js.Sectioning()
        ...     return js.simulate(model, rule, eps=eps, replications=50).covered
        >>> with jax.enable_x64(True):
        ...     jax.jit(hits)(0.1).shape
        (50,)
    """
    need_precision_rule(rule)
    options = Options(replications, progress=False)
    job = Job(model, rule, eps, relative, confidence, target, truth, seed, warmup, max_time)
    with engine_settings():
        staged = is_traced(jax.device_put(0))
    if (staged or is_traced(eps) or is_traced(seed)) and not jax.enable_x64.value:
        raise RuntimeError(
            "simulate counts and sums in 64 bits, which a 32-bit jit, vmap or export would undo. "
            "Apply the transformation inside `with jax.enable_x64(True):`."
        )
    with engine_settings():
        return _simulation(job, options, staged)


def _simulation(job: Job, options: Options, staged: bool) -> Simulation:
    design = job.design(most_lanes=max(options.replications, 2))
    need_truth(job, design)
    xp: ModuleType = np
    if staged or any(map(is_traced, jax.tree.leaves(design.plan))):
        if design.traits.on_host:
            raise ValueError("External runs in Python, so it cannot be traced. Use coverage.")
        announce([(job, design)], options)
        xp, columns = jnp, traced_columns(job, design, options.replications)
    else:
        columns = run_study("coverage", [(job, design)], options)[0].columns
    return Simulation(
        columns["times"],
        regions.squeezed(columns["estimates"]),
        columns["half_widths"],
        regions.covered(columns, design.estimand.truth, xp),
        columns["status"],
        columns["warmups"],
    )
