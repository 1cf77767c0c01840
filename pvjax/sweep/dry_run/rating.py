"""Read from the compiler what a training step asks of each device."""

import re
from dataclasses import dataclass
from typing import Any

import jax

from pvjax import console
from pvjax.sweep.dry_run import hlo
from pvjax.train.program import Program


@dataclass(frozen=True)
class Rating:
    """What one step of a whole stack costs each device.

    Attributes:
        memory_bytes: Its arrays, scratch memory and code.
        flops: None on a GPU. The compiler counts a loop's body once, so this is multiplied by the
            microbatches, and by the trials if they are looped over. Work that looped trials share
            then counts for each.
        cycles: A TPU compiler's estimate, or 0.
        kernel_launches: The kernels that it launches, which means something only on a GPU.
        gathered_bytes: What the device receives by all-gather.
        exchanged_bytes: What it receives by all collectives.
    """

    memory_bytes: int
    flops: float | None
    cycles: float
    kernel_launches: float
    gathered_bytes: int
    exchanged_bytes: int


def compile_without_a_device(lowered: Any) -> Any:
    """Compile a lowered step. If XLA finds no tiling for a Triton product, use cuBLAS for them all.

    With a GPU attached, XLA times several ways to take each product. Without one it guesses a
    Triton tiling, and for some sizes the guess does not fit.
    """
    try:
        return lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if not re.search("(?i)tile size|shared memory", str(error)):
            raise
    console.warn(
        "without a GPU to tune on, XLA found no tiling for a matrix product, so this step is rated "
        "with cuBLAS in place of Triton. If a real run fails with a message about tile sizes, set "
        "XLA_FLAGS=--xla_gpu_enable_triton_gemm=false."
    )
    return lowered.compile(compiler_options={"xla_gpu_enable_triton_gemm": False})


def rate(program: Program) -> Rating:
    """Compile a program's step and rate it. Its devices need not be attached."""
    compiled = compile_without_a_device(program.lowered_step)
    text, memory, costs = compiled.as_text(), compiled.memory_analysis(), compiled.cost_analysis()
    arrays = (
        memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    )

    passes = program.trial_step.train.accumulate
    if program.batching == "loop":
        passes *= program.partitioner.trials_per_group
    exchanged, steps = hlo.exchanged_bytes(text), program.feeding.steps_per_call
    return Rating(
        memory_bytes=arrays + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes,
        flops=passes * costs["flops"] if costs else None,
        cycles=hlo.estimated_cycles(text) / steps,
        kernel_launches=hlo.kernel_launches(text) / steps,
        gathered_bytes=passes * exchanged["all-gather"],
        exchanged_bytes=passes * exchanged.total(),
    )
