"""Counts what a GPU would do for one run of a program, from the text of its optimised HLO."""

import math
import re
from collections import Counter
from typing import NamedTuple

_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "add-dependency",
    "opt-barrier",
}
_SLICES = {"slice", "dynamic-slice", "gather"}


class Instruction(NamedTuple):
    name: str
    size: int  # Of its result, in bytes.
    opcode: str
    operands: list[str]
    attributes: str


def _bytes(shapes):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes))) for bits, sizes in arrays)


def _parse(text):
    """The instructions of each computation, by name. The program's own are also under "ENTRY"."""
    computations, current = {}, []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            current = computations["ENTRY" if header[1] else header[2]] = []
        elif found := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z\-]*)\((.*?)\)(.*)", line):
            name, shapes, opcode, operands, attributes = found.groups()
            names = [operands] if opcode == "parameter" else re.findall(r"%([^\s,]+)", operands)
            current.append(Instruction(name, _bytes(shapes), opcode, names, attributes))
        elif re.match(r"\s+(ROOT )?%", line):
            raise ValueError(f"cannot read this instruction: {line}")
    return computations


def _called(computations, instruction, attribute):
    lists = re.findall(attribute + r"=(\{.*?\}|\S+)", instruction.attributes)
    return [computations[name] for name in re.findall(r"%([^\s,}]+)", " ".join(lists))]


def _traffic(computations, instruction, sizes):
    """The bytes that a kernel reads and writes. Slices, and updates in place, count only their own part."""
    if instruction.opcode in _SLICES:
        return 2 * instruction.size
    if instruction.opcode != "fusion":
        return instruction.size + sum(sizes[name] for name in instruction.operands)
    (fused,) = _called(computations, instruction, "calls")
    inner, total = {one.name: one.size for one in fused}, instruction.size

    def read(name):
        users = [one for one in fused if name in one.operands]
        return min(inner[name], sum(read_by(user, name) for user in users))

    def read_by(user, name):
        if user.opcode == "bitcast":
            return read(user.name)
        if name == user.operands[0] and user.opcode in (*_SLICES, "dynamic-update-slice"):
            return user.size if user.opcode in _SLICES else 0
        return inner[name]

    for one in fused:
        if one.opcode == "parameter":
            total += read(one.name)
        elif one.opcode == "dynamic-update-slice":
            total -= min(one.size, instruction.size) - inner[one.operands[1]]
    return total


def count(text, passes=1, side=min):
    """The "launches", "waits" for the host, and "bytes" moved; and the "open_loops" that are met.

    An open loop is one whose length the data decide, and counts for `passes`. A branch counts for its side
    that moves the fewest bytes, or with `max` the most. Copies count as launches.
    """
    computations = _parse(text)

    def times(factor, counts):
        return Counter({name: factor * value for name, value in counts.items()})

    def visit(instructions):
        total, sizes = Counter(), {one.name: one.size for one in instructions}
        for one in instructions:
            if one.opcode == "while":
                body, test = (visit(*_called(computations, one, part)) for part in ("body", "condition"))
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes):
                    total += times(int(known[1]), body)
                else:
                    total += times(passes, body) + times(passes + 1, test + Counter(waits=1))
                    total["open_loops"] += 1
            elif one.opcode == "conditional":
                sides = map(
                    visit,
                    _called(computations, one, "(?:branch_computations|true_computation|false_computation)"),
                )
                total += side(sides, key=lambda one: one["bytes"]) + Counter(waits=1)
            elif one.opcode == "call":
                total += visit(*_called(computations, one, "to_apply"))
            elif one.opcode not in _FREE and not one.opcode.endswith("-done"):
                total += Counter(launches=1, bytes=_traffic(computations, one, sizes))
        return total

    return visit(computations["ENTRY"])
