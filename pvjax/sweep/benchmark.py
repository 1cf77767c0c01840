"""Time each way of batching trials on this machine's device, and check it against a lone trial."""

import threading
import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from pvjax import console
from pvjax.errors import InputError
from pvjax.sweep import preflight
from pvjax.sweep.plan import Trial, needed
from pvjax.sweep.schedule import trials_that_fit
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import Task
from pvjax.train.feature_cache.task import CachedTask, as_trained, fill_caches
from pvjax.train.mesh import is_accelerator
from pvjax.train.program import Layout, Program
from pvjax.train.timing import time_steps

CPU_TRIALS = 4
ACCELERATOR_TRIALS = 64
MAX_DIFFERENCE = 0.05
"""Rounding explains no larger `max_difference`, even where products are taken in bfloat16."""


@dataclass(frozen=True)
class Measurement:
    """One way of computing trials, on one device.

    Attributes:
        batching: `alone`, `vmap` or `loop`.
        trials: The trials in the step.
        trial_steps_per_second: Steps per second, times those trials.
        fraction_of_peak: The network's FLOPs per second, over those of a large matrix product.
        max_difference: The largest relative difference from the same trial trained alone, in the
            loss or the gradient norm of the first three steps.
    """

    batching: str
    trials: int
    trial_steps_per_second: float
    fraction_of_peak: float
    max_difference: float


@dataclass(frozen=True)
class Benchmark:
    """The measurements, with what they were made on.

    Attributes:
        setting: A line that names the model, its input and the dtype.
        peak_flops: The FLOPs per second of a large matrix product in that dtype.
        measurements: The lone trial first.
    """

    setting: str
    peak_flops: float
    measurements: list[Measurement]


def benchmark(plan: list[Trial], count: int | None = None) -> Benchmark:
    """Time a sweep's first variant alone, and as a stack of trials with different learning rates.

    Args:
        plan: The sweep's trials.
        count: The trials in the stack. By default 4 on a CPU, and up to 64 on an accelerator.

    Raises:
        InputError: `count` is under 2, or each variant needs the model of another.
    """
    if count is not None and count < 2:
        raise InputError(f"--trials {count} is no stack. Give 2 or more.")
    trial = next((trial for trial in plan if not needed([trial]) and not trial.members), None)
    if trial is None:
        raise InputError("every variant reads the model of another. Give another --exp.")
    module, shape = preflight.check(trial, plan)
    device, train = jax.local_devices()[0], trial.config.train
    if count is None:
        usual = ACCELERATOR_TRIALS if is_accelerator(device) else CPU_TRIALS
        fitting = trials_that_fit(preflight.estimate(trial, plan)["memory_gb"], device)
        count = max(2, min(usual, fitting))

    tasks = [_task_at(trial, factor) for factor in np.geomspace(1, 1 / 4, count)]
    fill_caches([task for task in tasks if isinstance(task, CachedTask)], threading.Event())
    # A training image costs a forward pass and two more for its gradients, at two FLOPs per MAC.
    step_flops = 6e9 * preflight.trained_cost(trial, module, shape).gmacs * train.batch_size
    peak_flops = matmul_peak(device, train.activation_dtype)

    # The stacks' first and last trials are also trained alone, which is one program.
    console.say("Compiling and timing one trial alone.")
    alone = [time_steps(Program.of([t], Layout((device,))), [t]) for t in (tasks[0], tasks[-1])]
    expected = np.concatenate([timing.first_metrics for timing in alone])
    speed = 1 / min(timing.step_seconds for timing in alone)
    measurements = [Measurement("alone", 1, speed, speed * step_flops / peak_flops, 0.0)]

    for batching in ("vmap", "loop"):
        console.say(f"Compiling and timing {console.count(count, 'trial')} with {batching}.")
        timing = time_steps(Program.of(tasks, Layout((device,), batching=batching)), tasks)
        speed = count / timing.step_seconds
        difference = np.abs(timing.first_metrics[[0, -1]] - expected) / (np.abs(expected) + 1e-12)
        fraction = speed * step_flops / peak_flops
        measurements.append(Measurement(batching, count, speed, fraction, float(difference.max())))

    setting = (
        f"{trial.config.model.name}, batches of {train.batch_size} at "
        f"{'×'.join(map(str, shape))}, {train.optimizer}, {train.activation_dtype}"
    )
    return Benchmark(setting, peak_flops, measurements)


def matmul_peak(device: jax.Device, dtype: str) -> float:
    """Measure the FLOPs per second of a large square matrix product, as the best of five."""
    side = 8192 if is_accelerator(device) else 1536
    # The values are random, since a GPU can multiply constant ones faster than it does real data.
    values = np.random.default_rng(0).random((side, side), np.float32) - 0.5
    matrix = jax.device_put(values.astype(jnp.dtype(dtype)), device)
    product = jax.jit(jnp.matmul).lower(matrix, matrix).compile()
    seconds = []
    for _ in range(5):
        began = time.perf_counter()
        product(matrix, matrix).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return 2 * side**3 / min(seconds)


def _task_at(trial: Trial, factor: float) -> Task:
    """Open the trial at a multiple of its learning rate, with no warm-up to hide a wrong update."""
    config = trial.config
    changes = {"learning_rate": float(factor) * config.train.learning_rate, "warmup": 0}
    config = config.model_copy(update={"train": config.train.model_copy(update=changes)})
    return as_trained(task_class(config.task)(config))
