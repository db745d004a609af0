"""The bytes that one launch moves, and the arithmetic that it does.

A launch reads its operands and writes its results, and what stays inside a fusion is free. A slice
or a gather reads only the elements that it takes. An update in place writes only the elements that
it changes. Caches are ignored, and so is the rest of the 32-byte sector around a gathered element.
An element that a fusion needs is taken to be computed once.
"""

import collections
import math
import re
from typing import NamedTuple

from bench.gpu import hlo
from bench.gpu.hlo import Computation, Instruction, Module

# An operation is what one of the card's 6,912 cores does in a cycle, such as a float32 addition.
# The weights are for (32-bit integers, 64-bit integers, float32, float64). Those of single machine
# instructions follow the table of throughputs in NVIDIA's "CUDA C++ Programming Guide". The others
# are rough lengths of the routines.
_PLAIN = (1, 2, 1, 2)
_WEIGHTS = {
    name: weights
    for names, weights in {
        "multiply": (1, 4, 1, 2),
        "convert floor ceil round-nearest-even round-nearest-afz popcnt clz": (1, 2, 4, 4),
        "divide remainder sqrt rsqrt": (20, 70, 8, 20),
        "exponential exponential-minus-one log log-plus-one logistic tanh erf": (20, 60, 20, 60),
        "sine cosine tan atan2 cbrt power": (40, 120, 40, 120),
        "parameter constant tuple get-tuple-element bitcast bitcast-convert reshape": (0, 0, 0, 0),
        "broadcast transpose copy slice dynamic-slice dynamic-update-slice gather": (0, 0, 0, 0),
        "concatenate pad reverse iota": (0, 0, 0, 0),
    }.items()
    for name in names.split()
}
# XLA sorts this many elements in one kernel, in shared memory.
_SORT_TILE_BITS = 11


class Launch(NamedTuple):
    kernels: int
    bytes: float
    operations: float
    threads: int


# The shares of an array that are needed, by the chain of slices through which each is reached.
_Needs = dict[tuple[str, ...], float]
_WHOLE: _Needs = {(): 1.0}


def _share(needs: _Needs) -> float:
    return min(sum(needs.values()), 1.0)


def _weight(one: Instruction, inside: Computation) -> int:
    arrays = [*one.results, *(a for name in one.operands for a in inside[name].results)]
    weights = _WEIGHTS.get(one.operation, _PLAIN)
    return max(weights[2 * (a.dtype[0] in "fbc") + (a.itemsize >= 8)] for a in arrays)


def _sort_stages(one: Instruction) -> int:
    length = one.results[0].shape[one.numbers("dimensions")[0]]
    return math.ceil(math.log2(max(length, 1)))


def _kernels(one: Instruction) -> int:
    """Return the number of GPU kernels that an instruction launches.

    Only a long sort needs several: one for each exchange between tiles, and one to finish each
    stage.
    """
    if one.operation != "sort":
        return 1
    return 1 + sum(stage + 2 for stage in range(_sort_stages(one) - _SORT_TILE_BITS))


def _operations(one: Instruction, inside: Computation, module: Module) -> float:
    """Return the number of arithmetic operations that compute an instruction's whole result."""
    operands = [inside[name] for name in one.operands]
    if one.operation == "dot":
        lengths = (operands[0].results[0].shape[d] for d in one.numbers("lhs_contracting_dims"))
        return one.size * math.prod(lengths) * _weight(one, inside)
    if not (called := one.called("to_apply")):
        return one.size * _weight(one, inside)
    applied = module[called[0]]
    each = sum(_operations(step, applied, module) for step in applied.values())
    if one.operation == "reduce":
        return each * operands[0].size
    if one.operation == "reduce-window":
        window = re.search(r"size=([\dx]+)", one.attribute("window"))
        return each * one.size * (math.prod(map(int, window[1].split("x"))) if window else 1)
    if one.operation == "scatter":
        return each * operands[-1].size
    if one.operation == "sort":
        # A bitonic network: each round compares half as many pairs as there are elements.
        stages = _sort_stages(one)
        return (each + 2 * len(operands)) * one.size / 2 * stages * (stages + 1) / 2
    return each * one.size


def _behind_bitcasts(one: Instruction, inside: Computation) -> Instruction:
    while one.operation == "bitcast":
        one = inside[one.operands[0]]
    return one


def _updates(outputs: list[Instruction], inside: Computation) -> dict[str, Instruction]:
    """Return the in-place update behind each output, if XLA can update all of them in place."""
    updates = {}
    for one in outputs:
        if one.operation not in ("dynamic-update-slice", "scatter"):
            return {}
        if _behind_bitcasts(inside[one.operands[0]], inside).operation != "parameter":
            return {}
        updates[one.name] = inside[one.operands[-1 if one.operation == "scatter" else 1]]
    return updates


def _fused(inside: Computation, module: Module) -> Launch:
    root = hlo.root(inside)
    outputs = [inside[name] for name in root.operands] if root.operation == "tuple" else [root]
    outputs = [_behind_bitcasts(one, inside) for one in outputs]
    updates = _updates(outputs, inside)
    written = [updates.get(one.name, one) for one in outputs]
    moved, operations = float(sum(one.bytes for one in written)), 0.0
    needs: dict[str, _Needs] = collections.defaultdict(dict, {root.name: _WHOLE})
    for one in reversed(inside.values()):
        needed = needs[one.name] if _share(needs[one.name]) < 1 else _WHOLE
        operations += _share(needed) * _operations(one, inside, module)
        if one.operation == "parameter":
            moved += _share(needed) * one.bytes
        for index, name in enumerate(one.operands):
            taken, size = needed, max(inside[name].size, 1)
            if index == 0 and one.name in updates:
                # Only a scatter that combines, such as one that adds, reads what it replaces.
                combiners = (hlo.root(module[called]) for called in one.called("to_apply"))
                reads = any(last.operation != "parameter" for last in combiners)
                taken = {(one.name,): reads * updates[one.name].size / size}
            elif index == 0 and one.operation in ("slice", "dynamic-slice", "gather"):
                place = one.attribute("slice") or one.name
                taken = {(*chain, place): part * one.size / size for chain, part in needed.items()}
            elif one.operation == "broadcast":
                taken = {chain: part * one.size / size for chain, part in needed.items()}
            needs[name] = needs[name] | taken
    kernels = max(map(_kernels, inside.values()))
    return Launch(kernels, kernels * moved, operations, max(one.size for one in written))


def launch(one: Instruction, around: Computation, module: Module) -> Launch:
    """Count an instruction of the computation `around` that runs on the device."""
    if one.operation == "fusion":
        inside = module[one.called("calls")[0]]
        found = _fused(inside, module)
        if one.attribute("kind") != "kInput":
            return found
        # The threads of such a fusion share each reduction, and take about 16 elements each.
        reduced = (inside[r.operands[0]].size for r in inside.values() if r.operation == "reduce")
        return found._replace(threads=max(found.threads, max(reduced, default=0) // 16))
    alone = {name: around[name]._replace(operation="parameter") for name in one.operands}
    alone = {
        name: given._replace(operands=(), attributes="", is_root=False)
        for name, given in alone.items()
    }
    return _fused(alone | {one.name: one._replace(is_root=True)}, module)
