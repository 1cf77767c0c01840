"""What a compiled step asks of each device, by the compiler's own account."""

import collections
import math
import re
from typing import Any, NamedTuple

from pvjax.train.program import Program

_COLLECTIVE = re.compile(
    r" = (?P<result>.*?) (?P<kind>all-gather|all-reduce|all-to-all|reduce-scatter"
    r"|collective-permute)(?P<start>-start)?\((?:.*channel_id=(?P<channel>\d+))?"
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_CYCLES = re.compile(r'"estimated_cycles":"(\d+)"')


class Rating(NamedTuple):
    """One device's part of one step. A GPU's compiler estimates neither `flops` nor `cycles`."""

    memory_bytes: int
    flops: float | None
    cycles: int
    gathered_bytes: int
    exchanged_bytes: int


def rate(program: Program) -> Rating:
    """The compiler counts a loop's body once, so we multiply by the trials and microbatches."""
    compiled: Any = program.lowered_step.compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    turns = program.partitioner.turns * program.pure.train.accumulate
    kept = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    exchanged, costs = exchanged_bytes(text), compiled.cost_analysis()
    return Rating(
        memory_bytes=kept + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes,
        flops=turns * costs["flops"] if costs else None,
        cycles=turns * sum(map(int, _CYCLES.findall(text))),
        gathered_bytes=turns * exchanged["all-gather"],
        exchanged_bytes=turns * exchanged.total(),
    )


def exchanged_bytes(hlo: str) -> collections.Counter[str]:
    """The size of what each kind of collective returns.

    An asynchronous one returns its operands first, and may be printed once for each of its phases.
    """
    found: dict[tuple, int] = {}
    for match in _COLLECTIVE.finditer(hlo):
        sizes = [
            int(bits or 8) * math.prod(map(int, filter(None, shape.split(",")))) // 8
            for bits, shape in _ARRAY.findall(match["result"])
        ]
        if match["start"] and match["kind"] != "all-reduce":
            sizes = [max(sizes)]
        found[match["kind"], match["channel"], *sizes] = sum(sizes)
    totals = collections.Counter[str]()
    for (kind, *_), size in found.items():
        totals[kind] += size
    return totals
