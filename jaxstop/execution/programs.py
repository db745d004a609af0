"""Compiling the simulation engine, with a cache so that jobs of the same structure compile once."""

import collections
import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxstop_kernels import engine
from jaxstop_kernels.identity import current_settings
from jaxstop_kernels.lanes import idle_lanes, lane_layout
from jaxstop_kernels.loops import native
from jaxstop_kernels.plan import Plan
from jaxstop_kernels.protocols import Lanes
from jaxstop_kernels.structs import Traced

from ..compiling.kept import kept, kept_shapes
from ..compiling.key import key_of
from . import sizing

_CACHE_SIZE = 128
_CPU_OPTIONS = {
    # XLA uses vectors of at most 256 bits by default. With AVX-512, an event of the M/M/1 queue
    # took 1.5 ns instead of 2.4 ns.
    "xla_cpu_prefer_vector_width": 512,
    # The first pass would split work between threads. Our worker threads already use every core,
    # and a native kernel (the whole loop as one piece of machine code) cannot start threads. The
    # second pass makes tree reductions, which become scalar loops in a native kernel, whereas plain
    # reductions are vectorised.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# By default XLA passes long reductions to a library, which a native kernel cannot call.
_NATIVE_OPTIONS = _CPU_OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}
GPU_OPTIONS = {
    # XLA may then keep whole loops on the device, as CUDA graphs.
    "xla_gpu_enable_command_buffer": "FUSION,CONDITIONAL,WHILE",
    # This pass would give `Auto`'s normalisations to Triton, which doubles the time to compile.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
}

_Run = Callable[[Plan, Lanes, engine.Backlog, Traced], tuple[Lanes, engine.Report]]
_Options = dict[str, Any] | None


class Program(NamedTuple):
    idle_lanes: Callable[[], Lanes]
    run: _Run
    native: bool


_cache: collections.OrderedDict[object, Program] = collections.OrderedDict()
_lock = threading.Lock()


def devices_for(plan: Plan) -> list[jax.Device]:
    """Return the JAX devices on which to run a plan.

    A plan that was not made for an accelerator, such as one that reads output from Python, runs on
    the CPU. If JAX was configured without its CPU backend, the default devices are used.
    """
    if not plan.accelerated:
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")
    return jax.local_devices()


def backlog_room(plan: Plan) -> int:
    return 1 if plan.path.waits_for_data else max(1024, 2 * plan.lanes)


def make_backlog(
    plan: Plan,
    replications: Sequence[int] | np.ndarray,
    warmups: Sequence[float] | np.ndarray,
    *,
    more: bool = False,
) -> engine.Backlog:
    count, room = len(replications), backlog_room(plan)
    padded = np.zeros(room, np.int64), np.zeros(room)
    padded[0][:count], padded[1][:count] = replications, warmups
    return engine.Backlog(*padded, np.int64(count), np.bool_(more))  # type: ignore[arg-type]


def _buffered_if_possible(build: Callable[[_Options], _Run], idle: tuple[Traced, ...]) -> _Run:
    """Compile the engine with CUDA graphs, or without them if the GPU's driver cannot run them."""
    try:
        run = build(GPU_OPTIONS)
        # A driver that cannot record these loops as graphs only fails when they first run, so run
        # them once on an empty backlog.
        jax.block_until_ready(run(*idle))
    except jax.errors.JaxRuntimeError:
        return build(None)
    return run


def _compile(plan: Plan, device: jax.Device) -> Program:
    here = jax.device_put(0, device).sharding
    layout = kept_shapes(lane_layout, plan)
    arguments = (plan, layout, make_backlog(plan, [], []), np.int64(0))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=here), arguments
    )

    def blank() -> Lanes:
        # The idle state is built with NumPy, since compiling a program to build it would add 0.2 s
        # to the first call.
        return jax.device_put(idle_lanes(layout, np), here, may_alias=False)

    def build(run: Callable[..., Any], options: _Options) -> _Run:
        # The user's own container types cannot be stored in the disk cache of compiled programs, so
        # the program takes and returns flat lists of arrays.
        trees = list(map(jax.tree.structure, shapes))

        def flat(*leaves: list[jax.Array]) -> Any:
            found = run(*map(jax.tree.unflatten, trees, leaves))
            (lanes, report), *unread = (found,) if run is engine.run else found
            return jax.tree.leaves(lanes), report, unread

        def compiled() -> jax.stages.Compiled:
            return (
                jax.jit(flat, donate_argnums=1)
                .lower(*map(jax.tree.leaves, shapes))
                .compile(options)
            )

        program = kept(key_of((run is engine.run, options, device.id), plan), device, compiled)

        def call(*arguments: Any) -> tuple[Lanes, engine.Report]:
            lanes, report, _ = program(*map(jax.tree.leaves, arguments))
            return jax.tree.unflatten(trees[1], lanes), report

        return call

    if sizing.runs_native(plan, device.platform):
        # Another version of XLA may reject native kernels or these options. The plain program at
        # the end of this function is the fallback.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return Program(blank, build(native(engine.run), _NATIVE_OPTIONS), native=True)
    elif device.platform == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return Program(blank, build(engine.run, _CPU_OPTIONS), native=False)
    elif device.platform == "gpu":
        idle = (plan, blank(), *arguments[2:])
        run = _buffered_if_possible(lambda options: build(engine.run, options), idle)
        return Program(blank, run, native=False)
    return Program(blank, build(engine.run, None), native=False)


def program_for(plan: Plan, device: jax.Device) -> Program:
    """Return the compiled engine for this plan and device, compiling it if it is not in the cache.

    JAX's 64-bit types must be enabled, both for this call and for calls of the returned program.
    """
    leaves, structure = jax.tree.flatten(plan)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (structure, shapes, device, current_settings())
    with _lock:
        if key not in _cache:
            _cache[key] = _compile(plan, device)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]
