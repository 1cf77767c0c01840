"""Time a program's training steps. The state that it trains for this is thrown away."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from pvjax.tasks.task import Task
from pvjax.train.feeding import Feeder
from pvjax.train.program import Program
from pvjax.train.trainer import first_snapshot

WARM_UP_STEPS = 3
TIMED_CALLS = 8
"""A fixed count, and not a time: several hosts must all make the same calls."""


@dataclass(frozen=True)
class Timing:
    """What `time_steps` has measured.

    Attributes:
        compile_seconds: How long it waited for the step to compile.
        step_seconds: The time of one step of the whole stack, with the host's work for it.
        first_metrics: `[trials, 2, WARM_UP_STEPS]`: the gradient norm, then the loss, of each
            warm-up step.
    """

    compile_seconds: float
    step_seconds: float
    first_metrics: np.ndarray


def time_steps(program: Program, tasks: Sequence[Task]) -> Timing:
    """Compile a stack's step, take a few steps to warm it up, and time some more.

    Args:
        program: The program of these tasks.
        tasks: The stack's trials. All start from the first one's variables.
    """
    began = time.monotonic()
    program.wait_for_step()
    compile_seconds = time.monotonic() - began
    program.wait_for_predict()  # Its compiler would compete with the timed steps.

    partitioner, first = program.partitioner, tasks[0]
    start = first_snapshot(first, program.init(first.config.seed)).latest
    state = partitioner.place([start] * len(tasks))

    def steps_of_call(first_step: int, count: int) -> range:
        """Return `count` steps from `first_step`, or from 0 if the trial ends before those."""
        first_step = first_step if first_step + count <= first.steps() else 0
        return range(first_step, min(first_step + count, first.steps()))

    with Feeder(tasks, program.feeding, partitioner, start=0) as feeder:
        warm_up = []
        for step in range(WARM_UP_STEPS):
            state, metrics = program.step(state, feeder.inputs(steps_of_call(step, 1)))
            fetched = partitioner.fetch(metrics)
            warm_up.append([[values[0] for values in trial.values()] for trial in fetched])

        per_call = program.feeding.steps_per_call
        began = time.monotonic()
        for call in range(TIMED_CALLS):
            steps = steps_of_call(WARM_UP_STEPS + call * per_call, per_call)
            state, _ = program.step(state, feeder.inputs(steps))
        jax.block_until_ready(state.step)
        step_seconds = (time.monotonic() - began) / (TIMED_CALLS * per_call)
    return Timing(compile_seconds, step_seconds, np.moveaxis(np.array(warm_up), 0, -1))
