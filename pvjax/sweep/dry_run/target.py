"""`--dry-run --target`: rate a sweep's steps for a TPU slice or GPUs that this machine lacks."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import re
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from pvjax import console, ops
from pvjax.errors import InputError
from pvjax.storage.files import cache_dir, write_atomic
from pvjax.sweep.dry_run.rating import Rating, rate
from pvjax.sweep.dry_run.slices import CHIPS, Slice
from pvjax.sweep.plan import Trial, one_of_each
from pvjax.sweep.preflight import chip_bytes, estimate
from pvjax.sweep.schedule import schedule
from pvjax.tasks.registry import task_class
from pvjax.tasks.task import Task
from pvjax.train.feature_cache.task import as_trained
from pvjax.train.mesh import Devices, fastest_split, in_order
from pvjax.train.program import Layout, Program

Row = dict[str, Any]

LINK_BYTES_PER_SECOND = 45e9
"""The bandwidth of one link between v4 or v5e chips, in one direction."""
_COMPILER_COLUMNS = (
    "kernels_per_trial",
    "chip_gflops",
    "all_gather_mb",
    "exchanged_mb",
    "estimated_step_ms",
    "estimated_hours",
)


class _DeviceOutline(NamedTuple):
    """As much of a device as a schedule and an estimate need."""

    process_index: int
    platform: str
    compute_capability: str | None = None


def dry_run(chosen: list[Trial], plan: list[Trial], target: Slice, compiling: bool) -> list[Row]:
    """Schedule a sweep for another machine, and say what each trial would ask of it.

    Args:
        chosen: The trials to rate.
        plan: All trials of the sweep.
        target: The machine.
        compiling: Whether to read the data and compile each distinct step. That loads a plugin,
            and needs `target.compiler_environment()`. Otherwise memory is only estimated.

    Returns:
        A row for each chosen trial. docs/cloud.md explains the columns.
    """
    devices = absent_devices(target) if compiling else _outlines(target)
    open_task = _open_task if compiling else None
    planned = schedule(chosen, plan, devices, open_task, target.memory_bytes)
    busy_workers = min(len(planned.workers), len(planned.stacks))
    with ops.traced_for(devices[0]):
        estimates = {name: estimate(trial, plan) for name, trial in one_of_each(chosen).items()}

    rows: dict[str, Row] = {}
    columns_by_program: dict[tuple, Row] = {}
    hours_by_worker, busy_chips = [0.0] * busy_workers, 0
    for stack in planned.stacks:
        layout = stack.layout(planned.workers[0])
        with ops.traced_for(devices[0]):
            columns = _estimated_columns(stack.trials, plan, layout, target)
            if compiling:
                columns |= _compiler_columns(stack.trials, layout, target, columns_by_program)
        next_free_worker = hours_by_worker.index(min(hours_by_worker))
        hours_by_worker[next_free_worker] += columns.get("estimated_hours") or 0
        busy_chips = max(busy_chips, busy_workers * len(layout.devices))
        for trial in stack.trials:
            place = {"seed": trial.config.seed, "dir": trial.dir}
            at_once = {"trials_at_once": busy_workers * len(stack.trials)}
            rows[trial.dir] = estimates[trial.name] | place | at_once | columns

    _say_totals(list(rows.values()), target, busy_chips, max(hours_by_worker))
    return [rows[trial.dir] for trial in chosen]


def _say_totals(rows: list[Row], target: Slice, busy_chips: int, hours: float) -> None:
    """Warn of trials that do not fit and of idle chips, and give any estimate of the time."""
    too_large = dict.fromkeys(str(row["name"]) for row in rows if not row["fits"])
    if too_large:
        console.warn(f"{', '.join(too_large)} would not fit a chip of {target.name}.")
    if busy_chips < target.chips:
        idle = target.chips - busy_chips
        console.warn(f"{idle} of the {target.chips} chips would stay idle. Ask for fewer.")
    if hours and not too_large:
        console.say(
            f"A rough estimate for {target.name}: {hours:.2g} hours, or "
            f"{hours * target.chips:.2g} chip-hours, for the steps alone. "
            "Compiling, validation and a slow loader come on top."
        )


def _outlines(target: Slice) -> Devices:
    """Return a stand-in for each of the machine's devices, without loading any plugin."""
    kind = ("gpu", target.gpu.compute_capability) if target.gpu else ("tpu",)
    chips_per_host = math.prod(target.host)
    return tuple(_DeviceOutline(chip // chips_per_host, *kind) for chip in range(target.chips))


def absent_devices(target: Slice) -> Devices:
    """Describe a machine's devices to JAX, so that programs can be compiled for them.

    Raises:
        InputError: The compiler's plugin is busy, or does not suit this version of JAX.
    """
    try:
        if target.gpu:
            topology = topologies.get_topology_desc(
                platform="cuda",
                target_config=target.gpu.target_config(target.generation),
                topology=f"1x1x{target.chips}",
            )
        else:
            topology = topologies.get_topology_desc(
                f"{target.generation}:{'x'.join(map(str, target.sides))}",
                "tpu",
                chip_config_name="megacore" if target.cores_per_chip == 2 else "default",
                chips_per_host_bounds=target.host,
            )
    except RuntimeError as error:
        busy = "" if target.gpu else "One process at a time can load libtpu. "
        raise InputError(
            f"the compiler cannot describe {target.name} ({error}). {busy}Its version must suit "
            f"JAX's: pip install 'jax[{'cuda12' if target.gpu else 'tpu'}]'."
        ) from None
    return in_order(topology.devices)


def _open_task(trial: Trial) -> Task:
    """Open a trial's task for its shapes, without preparing its records."""
    task = task_class(trial.config.task)(trial.config)
    task.dataset.use_records = False
    return task


def _estimated_columns(stack: list[Trial], plan: list[Trial], layout: Layout, target: Slice) -> Row:
    """Return the columns that need no compiler."""
    config, devices = stack[0].config, layout.devices
    split = layout.devices_per_trial or fastest_split(
        len(stack), config.train.microbatch_size, devices, config.run.shard_state
    )
    trials_per_chip = math.ceil(len(stack) * split / len(devices))
    memory = trials_per_chip * chip_bytes(stack[0], plan, split)
    return {
        "chips_per_trial": split,
        "chip_memory_gb": memory / 1e9,
        "fits": memory <= target.memory_bytes,
    }


def _compiler_columns(
    stack: list[Trial], layout: Layout, target: Slice, known: dict[tuple, Row]
) -> Row:
    """Return the compiler's columns. Those of each distinct program are kept in `known`."""
    tasks = [as_trained(_open_task(trial)) for trial in stack]
    program = Program.of(tasks, layout)
    if program.key not in known:
        console.say(f"Compiling {stack[0].name} for {target.name}. That can take many minutes.")
        try:
            known[program.key] = _columns_of(_cached_rating(program), program, target)
        except jax.errors.JaxRuntimeError as error:
            known[program.key] = _columns_if_too_large(error, stack[0].name, target)
    columns = dict.fromkeys(_COMPILER_COLUMNS) | known[program.key]
    if step_ms := columns["estimated_step_ms"]:
        columns["estimated_hours"] = tasks[0].steps() * step_ms / 3.6e6
    return columns


def _columns_of(rating: Rating, program: Program, target: Slice) -> Row:
    """Turn a rating into columns. Only a TPU's compiler says enough to estimate a time."""
    columns = {
        "chip_memory_gb": rating.memory_bytes / 1e9,
        "fits": rating.memory_bytes <= target.memory_bytes,
        "all_gather_mb": rating.gathered_bytes / 1e6,
        "exchanged_mb": rating.exchanged_bytes / 1e6,
    }
    if target.gpu:
        columns["kernels_per_trial"] = rating.kernel_launches / program.partitioner.trials_per_group
    elif rating.flops is not None:
        chip = CHIPS[target.generation]
        seconds = max(rating.cycles / chip.hertz, rating.flops / chip.flops)
        seconds += rating.exchanged_bytes / LINK_BYTES_PER_SECOND
        columns |= {"chip_gflops": rating.flops / 1e9, "estimated_step_ms": 1000 * seconds}
    return columns


def _columns_if_too_large(error: Exception, name: str, target: Slice) -> Row:
    """Return the columns of a step that a TPU's compiler refuses for its size, or else raise."""
    message = str(error)
    if "RESOURCE_EXHAUSTED" in message and not target.gpu:
        match = re.search(r"([\d.]+)G", message)  # The memory that it would need, in GiB.
        memory_gb = float(match[1]) * 2**30 / 1e9 if match else None
        return {"fits": False, "chip_memory_gb": memory_gb}
    remedy = "Change the model"
    if re.search("ptxas|libdevice", message):
        remedy = "Install NVIDIA's tools with `pip install 'jax[cuda12]'`"
    raise InputError(
        f"{name} does not compile for {target.name} ({message.splitlines()[0][:300]}). "
        f"{remedy}, or estimate with --no-compile."
    ) from error


def _cached_rating(program: Program) -> Rating:
    """Rate a program, and keep that beside the compiled ones, so that the next check is quick."""
    device = program.partitioner.device
    compiler = f"{device.device_kind} {device.client.platform_version} {jax.__version__}"
    compiler += f" {program.compiler_options} {os.environ.get('XLA_FLAGS', '')}"
    digest = hashlib.sha256((compiler + program.lowered_step.as_text()).encode()).hexdigest()
    path = cache_dir() / "compiled" / f"rating-{digest}-cache"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return Rating(**json.loads(path.read_bytes()))
    rating = rate(program)
    with contextlib.suppress(OSError):
        write_atomic(path, json.dumps(dataclasses.asdict(rating)))
    return rating
