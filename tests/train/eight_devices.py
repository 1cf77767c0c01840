"""Run by test_scaling.py: prints how each step divides over 8 CPU devices, as JSON."""

# ruff: noqa: E402

import gc
import json
import os
import sys

os.environ["JAX_NUM_CPU_DEVICES"] = "8"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes"
gc.disable()

import jax
import numpy as np
from families import program

from pvjax.sweep.dry_run.rating import rate
from pvjax.train.batching.mapping import over_trials
from pvjax.train.mesh import Partitioner
from pvjax.train.muon import divide_among_devices

if jax.__version_info__ < (0, 11):  # The older code generator is three times as quick.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

DEPTHWISE = ("convnext_tiny", "efficientnet_b0_cbam", "mobilenet_v2", "rdnet_tiny", "shufflenet_v2")
"""Compiling for a CPU adds FLOPs to these, on one device as on eight."""


def measure(program, alone):
    rating = rate(program)
    share = 8 * rating.flops / (program.partitioner.trials * alone)
    return {"flops": share, "gathered": rating.gathered_bytes}


def shared_squares():
    """Work on the weights, as Muon's is, is right and is done once: 2 groups of 4 devices."""
    matrices = dict(
        zip("abcdefgh", np.random.default_rng(0).random((8, 2, 96, 96), "f"), strict=True)
    )

    def squares(matrices, batch):
        def square_each(some):
            return {name: x @ x for name, x in some.items()}

        return divide_among_devices(square_each, matrices, dict.fromkeys(matrices, 1))

    partitioner = Partitioner(2, 4, tuple(jax.devices()))
    compiled = jax.jit(over_trials(squares, partitioner)).lower(matrices, {}).compile()
    for name, square in compiled(matrices, {}).items():
        np.testing.assert_allclose(square, matrices[name] @ matrices[name], rtol=1e-5)
    return 8 * compiled.cost_analysis()["flops"] / (16 * 2 * 96**3)


if __name__ == "__main__":
    figures = {}
    for name in sys.argv[1:]:
        shared = program(name, jax.devices())
        if name in DEPTHWISE:
            alone = rate(program(name, jax.devices()[:1])).flops
        else:  # Until it is compiled, a lone trial's step is not divided.
            alone = shared.lowered_step.cost_analysis()["flops"]
        figures[name] = measure(shared, alone)
    alone = rate(program("thermalnet", jax.devices()[:1], optimizer="muon")).flops
    for trials in (2, 3, 8):
        stack = program("thermalnet", jax.devices(), trials, optimizer="muon")
        figures[f"stack of {trials}"] = measure(stack, alone)
    figures["shared out"] = {"flops": shared_squares(), "gathered": 0}
    print(json.dumps(figures))
