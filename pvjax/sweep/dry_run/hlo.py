"""Count things in the text of a compiled XLA program, with each loop's body counted per trip."""

import collections
import math
import re
from collections.abc import Callable

_COMPUTATION = re.compile(r"(?P<entry>ENTRY )?%?(?P<name>[\w.\-]+) (?:\(.*)?\{$")
_LOOP = re.compile(r" while\(.*condition=%?(?P<condition>[\w.\-]+), body=%?(?P<body>[\w.\-]+)")
_KNOWN_TRIPS = re.compile(r'known_trip_count":\{"n":"(\d+)"')
_INTEGER = re.compile(r" = [su]\d+\[\]\S* constant\((\d+)\)")
_CALL = re.compile(r" (?:call|async-start)\(.*(?:to_apply|calls)=%?([\w.\-]+)")
_BRANCHES = re.compile(
    r"(?:branch_computations=\{|(?:true|false)_computation=)([^}]*?)(?:\}|, \w+=|$)"
)
_KERNEL = re.compile(r" (?:fusion|copy|sort|scatter|custom-call)\(")
_CYCLES = re.compile(r'"estimated_cycles":"(\d+)"')
_COLLECTIVE = re.compile(
    r" = (?P<result>.*?) (?P<kind>all-gather|all-reduce|all-to-all|reduce-scatter"
    r"|collective-permute)(?P<start>-start)?\((?:.*channel_id=(?P<channel>\d+))?"
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


def kernel_launches(hlo: str) -> int:
    """Count the kernels that one call launches on a GPU: fusions, copies, library calls."""
    return _total(hlo, lambda instruction: bool(_KERNEL.search(instruction)))


def estimated_cycles(hlo: str) -> int:
    """Add up a TPU compiler's estimates for one call. Overlap between operations is ignored."""
    return _total(hlo, lambda instruction: sum(map(int, _CYCLES.findall(instruction))))


def exchanged_bytes(hlo: str) -> collections.Counter[str]:
    """Return the size of what each kind of collective returns. A loop's body counts once."""
    sizes_by_collective: dict[tuple, int] = {}
    for match in _COLLECTIVE.finditer(hlo):
        sizes = []
        for bits, shape in _ARRAY.findall(match["result"]):
            elements = math.prod(int(side) for side in shape.split(",") if side)
            sizes.append(int(bits or 8) * elements // 8)
        # An asynchronous one returns its operands too, and is printed for each of its phases.
        if match["start"] and match["kind"] != "all-reduce":
            sizes = [max(sizes)]
        sizes_by_collective[match["kind"], match["channel"], *sizes] = sum(sizes)

    totals = collections.Counter[str]()
    for (kind, *_), size in sizes_by_collective.items():
        totals[kind] += size
    return totals


def _total(hlo: str, cost_of: Callable[[str], int]) -> int:
    """Sum a cost over the instructions of one call. A conditional counts its costliest branch."""
    computations: dict[str, list[str]] = {}
    entry = name = ""
    for line in hlo.splitlines():
        if header := _COMPUTATION.match(line):
            name = header["name"]
            computations[name] = []
            entry = name if header["entry"] else entry
        elif name and " = " in line:
            computations[name].append(line)

    def total_of(computation: str) -> int:
        total = 0
        for instruction in computations[computation]:
            if loop := _LOOP.search(instruction):
                trips = _trips(instruction, computations[loop["condition"]])
                total += trips * total_of(loop["body"])
            elif call := _CALL.search(instruction):
                total += total_of(call[1])
            elif " conditional(" in instruction:
                branches = re.findall(r"[\w.\-]+", " ".join(_BRANCHES.findall(instruction)))
                total += max(map(total_of, branches))
            else:
                total += cost_of(instruction)
        return total

    return total_of(entry)


def _trips(loop: str, condition: list[str]) -> int:
    """Return a loop's trip count, or 1 if it depends on the data.

    A GPU's compiler notes the count. A TPU's does not, but JAX's loops count from 0 up to a limit,
    which is then the one integer in the loop's condition.
    """
    if known := _KNOWN_TRIPS.search(loop):
        return int(known[1])
    limits = _INTEGER.findall("\n".join(condition))
    return int(limits[0]) if len(limits) == 1 else 1
