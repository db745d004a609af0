"""Reading the text of a program that XLA has compiled."""

import math
import re
from typing import NamedTuple

_NAME = r"%[\w.\-]+"
_COMPUTATION = re.compile(rf"^(ENTRY )?({_NAME}) [^\n]*\{{\n(.*?)\n\}}", re.S | re.M)
_INSTRUCTION = re.compile(rf"\s*(ROOT )?({_NAME}) = (\(.*?\)|\S+) ([\w\-]+)\(([^)]*)\)(.*)")


class Array(NamedTuple):
    dtype: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """Return the number of elements in the instruction's largest result."""
        return math.prod(self.shape)

    @property
    def itemsize(self) -> int:
        bits = re.search(r"\d+", self.dtype)
        return max(int(bits[0]) // 8, 1) if bits else 1


class Instruction(NamedTuple):
    name: str
    operation: str
    results: tuple[Array, ...]
    operands: tuple[str, ...]
    attributes: str
    is_root: bool

    @property
    def size(self) -> int:
        """Return the number of elements in the instruction's largest result."""
        return max((result.size for result in self.results), default=0)

    @property
    def bytes(self) -> int:
        return sum(result.size * result.itemsize for result in self.results)

    def attribute(self, name: str) -> str:
        found = re.search(rf'\b{name}=(\{{[^}}]*\}}|"[^"]*"|[^,]*)', self.attributes)
        return found[1] if found else ""

    def numbers(self, name: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", self.attribute(name))]

    def called(self, *attributes: str) -> list[str]:
        """Return the names of the computations that these attributes refer to."""
        return [name for one in attributes for name in re.findall(_NAME, self.attribute(one))]

    @property
    def source(self) -> str:
        """Return the named scopes and the JAX operation that the instruction was compiled from."""
        return self.attribute("op_name").strip('"')

    @property
    def known_trips(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None


# Instructions by name, each after its operands.
Computation = dict[str, Instruction]
# Computations by name. The program's own is "entry".
Module = dict[str, Computation]


def _instruction(
    root: str | None, name: str, shape: str, operation: str, *rest: str
) -> Instruction:
    results = tuple(
        Array(dtype, tuple(map(int, re.findall(r"\d+", lengths))))
        for dtype, lengths in re.findall(r"(\w+)\[([^\]]*)\]", shape)
    )
    operands, attributes = rest
    return Instruction(
        name, operation, results, tuple(re.findall(_NAME, operands)), attributes, bool(root)
    )


def parse(text: str) -> Module:
    module = {}
    for entry, name, body in _COMPUTATION.findall(re.sub(r"/\*.*?\*/", "", text)):
        matches = filter(None, map(_INSTRUCTION.match, body.splitlines()))
        instructions = (_instruction(*match.groups()) for match in matches)
        module["entry" if entry else name] = {one.name: one for one in instructions}
    return module


def root(computation: Computation) -> Instruction:
    return next(one for one in computation.values() if one.is_root)
