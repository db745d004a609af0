"""`simulate`, a version of `coverage` that can be called inside JAX transformations."""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxstop_kernels.structs import Traced

from ..components.estimation import Relative
from ..execution.job import Design
from ..execution.options import Options
from ..execution.study import announce, run_study
from ..execution.traced_job import TracedJob
from ..jax_support.jax_settings import engine_settings
from ..jax_support.tracers import any_traced
from ..jax_support.transformations import is_staging, on_each_device, on_mesh_of
from ..models.base import Model
from ..results import regions
from ..rules.auto import AUTO
from ..rules.base import Rule
from ..rules.risk_efficient import need_precision_rule
from ..targets.base import Target
from ..targets.mean import MEAN
from .simulation import Simulation

__all__ = ["Simulation", "simulate"]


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
    """Run one row of `coverage`, as a function that `jit`, `vmap` and `shard_map` can transform.

    These values may be traced: `eps`, `seed`, `truth`, the numeric parameters of the built-in
    models, and any numbers that your functions close over. Apply the transformation inside `with
    jax.enable_x64(True):`. The function cannot be differentiated.

    A replication that fails raises no warning, so check `status` in the result. A traced number
    that is out of range gives every replication the status "not_finite".

    Args:
        model: The model to simulate.
        rule: The stopping rule.
        eps: The half-width to reach.
        relative: True makes `eps` a fraction of the size of the estimate. "sd" makes it a fraction
            of the output's standard deviation.
        confidence: The nominal coverage.
        target: What is estimated.
        truth: The target's true value, if the model does not know it.
        replications: The number of runs. The random numbers of run i depend only on the seed and on
            i.
        seed: A whole number or a JAX key. `jax.random.key(n)` gives the same runs as n.
        warmup: The length of time to delete from the start of each path, or "auto" to choose it by
            the MSER-5 rule. The rule `Auto` also deletes any atypical start that remains. Pass 0 to
            delete nothing.
        max_time: The longest that a run may last after its warm-up. By default it is 200 times the
            expected run length, and at least 1e7 steps. If the model does not know its asymptotic
            variance σ², the default is 1e8 steps.

    Returns:
        A named tuple of the arrays `times`, `estimates`, `half_widths`, `covered`, `status` and
        `warmups`, with an entry for each replication. `STATUSES` names the codes in `status`.
        Its attribute `intervals` holds the two ends of each interval.

    Examples:
        >>> import jax
        >>> import jaxstop as js
        >>> def hits(drift):
        ...     model, rule = js.BrownianMotion(drift), js.Sectioning()
        ...     return js.simulate(model, rule, eps=0.1, replications=50).covered
        >>> with jax.enable_x64(True):
        ...     jax.vmap(hits)(jax.numpy.array([0.0, 1.0])).shape
        (2, 50)
    """
    need_precision_rule(rule)
    options = Options(replications, progress=False)
    x64 = jax.enable_x64.value
    with engine_settings():
        job = TracedJob(
            model, rule, eps, relative, confidence, target, truth, seed, warmup, max_time
        )
        if is_staging() or any_traced((job.eps, job.seed)):
            _need_64_bits(x64)
        run = functools.partial(on_each_device, lambda: _simulation(job, options, x64))
        return on_mesh_of((vars(job), vars(model)), run)


def _need_64_bits(enabled: bool) -> None:
    if not enabled:
        raise RuntimeError(
            "simulate needs 64-bit numbers for its counts and sums, but it was called inside a "
            "JAX transformation, such as jit or vmap, that uses 32 bits. Apply the "
            "transformation inside `with jax.enable_x64(True):`."
        )


def _need_truth(job: TracedJob, design: Design) -> None:
    if design.estimand.truth is None:
        raise ValueError(
            f"No finite true value of {job.target!r} is known for this {type(job.model).__name__} "
            "model, so simulate cannot tell whether an interval covers it. Pass truth= with the "
            "true value, which may be traced."
        )


def _simulation(job: TracedJob, options: Options, x64: bool) -> Simulation:
    design = job.design(most_lanes=max(options.replications, 2))
    _need_truth(job, design)
    numbers = job.numbers(design)
    if not (is_staging() or any_traced(numbers)):
        return _result(run_study("coverage", [(job, design)], options)[0].columns, design, np)
    _need_64_bits(x64)
    if design.traits.on_host:
        raise ValueError(
            "An External model runs in Python, so it cannot be traced by jit, vmap or another "
            "JAX transformation. Call simulate or coverage outside the transformation."
        )
    announce([(job, design)], options)
    # The numbers that users' functions close over were found only when the job was designed, so
    # their device mesh has to be applied here.
    count = options.replications
    return on_mesh_of(numbers, lambda: _result(job.columns(design, count), design, jnp))


def _result(columns: dict[str, Traced], design: Design, xp: ModuleType) -> Simulation:
    return Simulation(
        columns["times"],
        regions.squeezed(columns["estimates"]),
        columns["half_widths"],
        regions.covered(columns, design.estimand.truth, xp),
        columns["status"],
        columns["warmups"],
        regions.intervals(columns, xp),
    )
