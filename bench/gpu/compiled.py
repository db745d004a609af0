"""Compiling for an A100 with no device.

This uses private calls of JAX, and needs its CUDA plug-in: see the manual's page on GPUs.
"""

import functools
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxstop.execution.programs import GPU_OPTIONS

MEMORY = 42_298_834_944
# NVIDIA's figures for the A100-SXM4-40GB.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1_555_200_000_000,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"12.8.0"',
    "runtime_version": '"12.8.0"',
}


@functools.cache
def _sharding() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    text = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    jax.devices()
    factories = jax._src.xla_bridge._topology_factories
    if "cuda" not in factories:
        raise ImportError("Compiling for a GPU needs: pip install -r bench/gpu/requirements.txt")
    topology = factories["cuda"]("a100", target_config=text, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])


def cpu_seconds() -> float:
    """Return the CPU time so far of all threads, and of finished child processes such as ptxas."""
    return sum(os.times()[:4])


class Compiled(NamedTuple):
    text: str
    device_bytes: int
    one_command_buffer: bool


def _lowered(function: Callable[..., Any], *arguments: Any) -> jax.stages.Lowered:
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_sharding()), arguments
    )
    return jax.jit(function, donate_argnums=1).lower(*shapes)


def compile_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """Return the CPU time of tracing, lowering and compiling afresh.

    It needs a compile of its own, because the dump that `for_a100` reads adds about a fifth.
    """
    jax.clear_caches()
    began = cpu_seconds()
    _lowered(function, *arguments).compile(GPU_OPTIONS)
    return cpu_seconds() - began


def for_a100(function: Callable[..., Any], *arguments: Any) -> Compiled:
    """Compile as the engine does: with its options, and the second argument donated."""
    with tempfile.TemporaryDirectory() as folder:
        program = _lowered(function, *arguments).compile(GPU_OPTIONS | {"xla_dump_to": folder})
        # XLA writes no such file for a program that is too short for a command buffer.
        schedules = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        outermost = re.findall(r"^\d+: (\w+)", "".join(map(Path.read_text, schedules)), re.M)
    used = program.memory_analysis()
    assert used is not None
    passed = used.argument_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
    buffered = outermost == ["kCommandBuffer"]
    return Compiled(program.as_text() or "", passed + used.temp_size_in_bytes, buffered)
