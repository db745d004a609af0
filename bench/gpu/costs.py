"""A compiled program's launches, how often each is made, and the time that they might take."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bench.gpu import hlo
from bench.gpu.hlo import Instruction, Module
from bench.gpu.kernels import Launch, launch

LAUNCH_SECONDS, ROUND_TRIP_SECONDS = 3e-6, 1e-5
# The A100 has 108 multiprocessors of 64 cores at 1.41 GHz. About 85% of its 1.555 TB/s is reached.
BYTES_A_SECOND, OPERATIONS_A_SECOND = 1.3e12, 108 * 64 * 1.41e9
# A core needs about four threads to cover the latency of an instruction.
THREADS_TO_FILL = 108 * 64 * 4
FORMULA = (
    "The estimate allows 3 µs for each kernel launch, and 10 µs for each round trip, in which the "
    "CPU waits for the card. Each launch also takes the longer of two times: the time to move its "
    "bytes at 1.3 TB/s, and the time to do its operations at 9.7 trillion a second. It takes "
    "27,648 threads to fill the card, so a launch with fewer threads is taken to be slower in "
    "proportion."
)
# Whatever is not one of these runs on the device, and is counted as a launch.
_FREE = frozenset(
    "parameter constant tuple get-tuple-element bitcast after-all opt-barrier partition-id".split()  # noqa: SIM905
)

# How often something happens. An array holds a number for each pass of the engine.
Times = float | np.ndarray
# Given a conditional and how often it is reached, this returns the probability of each branch.
# Given a loop of unknown length, it returns a list that holds the mean number of passes.
Frequencies = Callable[[Instruction, Times], Sequence[Times]]


class Charge(NamedTuple):
    instruction: Instruction
    times: float
    # None for a round trip, which is a test that the host must wait for.
    launch: Launch | None


class Cost(NamedTuple):
    launches: float
    round_trips: float
    bytes: float
    operations: float
    # The time of the launches that memory limits, and of those that arithmetic limits.
    memory_seconds: float
    arithmetic_seconds: float

    @property
    def launch_seconds(self) -> float:
        return self.launches * LAUNCH_SECONDS + self.round_trips * ROUND_TRIP_SECONDS

    @property
    def seconds(self) -> float:
        """Return the estimated time on an A100, according to `FORMULA`."""
        return self.launch_seconds + self.memory_seconds + self.arithmetic_seconds


def branches(conditional: Instruction) -> list[str]:
    return conditional.called("branch_computations", "false_computation", "true_computation")


def each_once(one: Instruction, _: Times) -> list[float]:
    """Return frequencies under which every loop makes one pass and every branch is taken."""
    return [1.0] * max(len(branches(one)), 1)


def charges(
    module: Module, frequencies: Frequencies, name: str = "entry", times: Times = 1.0
) -> Iterator[Charge]:
    """Yield the launches and round trips of the named computation, when it runs `times` times.

    Each test of a loop of unknown length is a round trip, and so is each conditional.
    """
    for one in module[name].values():
        inner: Iterable[tuple[str, Times]] = ()
        if one.operation == "while" and one.known_trips is not None:
            inner = [(one.called("body")[0], one.known_trips)]
        elif one.operation == "while":
            (passes,) = frequencies(one, times)
            inner = zip(one.called("body", "condition"), (passes, passes + 1), strict=True)
            yield Charge(one, float(np.sum(times * (passes + 1))), None)
        elif one.operation == "conditional":
            inner = zip(branches(one), frequencies(one, times), strict=True)
            yield Charge(one, float(np.sum(times)), None)
        elif one.operation == "call":
            inner = [(one.called("to_apply")[0], 1)]
        elif one.operation.endswith("-start") and one.called("calls"):
            inner = [(one.called("calls")[0], 1)]
        elif one.operation not in _FREE and not one.operation.endswith("-done"):
            yield Charge(one, float(np.sum(times)), launch(one, module[name], module))
        for called, often in inner:
            yield from charges(module, frequencies, called, times * often)


def limiting_seconds(moved: float, operations: float, threads: int) -> tuple[float, float]:
    """Return a launch's time for memory and for arithmetic, with the smaller set to zero."""
    filled = min(max(threads, 1) / THREADS_TO_FILL, 1)
    memory, arithmetic = moved / BYTES_A_SECOND / filled, operations / OPERATIONS_A_SECOND / filled
    return (memory, 0.0) if memory >= arithmetic else (0.0, arithmetic)


def total(charged: Iterable[Charge]) -> Cost:
    sums = [0.0] * len(Cost._fields)
    for _, times, one in charged:
        each: Sequence[float] = (0, 1, 0, 0, 0, 0)
        if one is not None:
            limit = limiting_seconds(one.bytes, one.operations, one.threads)
            each = (one.kernels, 0, one.bytes, one.operations, *limit)
        sums = [so_far + times * more for so_far, more in zip(sums, each, strict=True)]
    return Cost(*sums)


def one_pass(text: str, frequencies: Frequencies = each_once) -> list[Charge]:
    """Return the charges for one pass of each outermost loop of unknown length."""
    module = hlo.parse(text)
    loops = [one for one in module["entry"].values() if one.operation == "while"]
    parts = [
        name
        for loop in loops
        if loop.known_trips is None
        for name in loop.called("body", "condition")
    ]
    return [charge for name in parts for charge in charges(module, frequencies, name)]


def listing(charged: Sequence[Charge], most: int = 25) -> str:
    """List the totals, and then the launches that take longest."""

    def line(times: str, cost: Cost, threads: str, name: str) -> str:
        return (
            f"{times:>8} {cost.launches:9,.0f} {cost.bytes / 1e6:11,.2f} "
            f"{cost.operations / 1e6:12,.1f} {cost.seconds * 1e6:10,.0f} {threads:>11}  {name}"
        )

    lines = [
        "   times  launches          MB   Moperations   est. µs     threads",
        line("", total(charged), "", f"in all, with {total(charged).round_trips:,.0f} round trips"),
    ]
    for charge in sorted(charged, key=lambda one: -total([one]).seconds)[:most]:
        one, threads = charge.instruction, f"{charge.launch.threads:,}" if charge.launch else ""
        results = " ".join(f"{a.dtype}{list(a.shape)}" for a in one.results[:3])
        name = f"{one.name} {results} {one.source[-50:]}"
        lines.append(line(f"{charge.times:,.4g}", total([charge]), threads, name))
    return "\n".join(lines)
