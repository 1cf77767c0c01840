"""`--dry-run --target`: a sweep's steps on a TPU slice or GPUs that this machine does not have."""

import contextlib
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
from pvjax.sweep.plan import Trial
from pvjax.sweep.preflight import chip_bytes, estimate
from pvjax.sweep.schedule import Stack, schedule
from pvjax.tasks.registry import task_class
from pvjax.train.feature_cache.task import as_trained
from pvjax.train.mesh import Devices, divide, in_order
from pvjax.train.program import Program

LINK_BYTES_PER_SECOND = 45e9
"""One link between v4 or v5e chips, one way."""
_COMPILED = ("chip_gflops", "all_gather_mb", "exchanged_mb", "estimated_step_ms", "estimated_hours")


class _Outline(NamedTuple):
    """As much of a device as a schedule and an estimate need."""

    process_index: int
    platform: str
    compute_capability: str | None = None


def dry_run(
    chosen: list[Trial], plan: list[Trial], target: Slice, compiling: bool
) -> list[dict[str, Any]]:
    """A row for each trial. `compiling` loads a plugin: see `Slice.compiler_environment`."""
    devices = absent_devices(target) if compiling else _outlines(target)
    parts, stacks = schedule(chosen, plan, devices)
    hours, known = [0.0] * len(parts), dict[tuple, dict[str, Any]]()
    costs, rows = dict[str, dict[str, Any]](), dict[str, dict[str, Any]]()
    for stack in stacks:
        config = stack[0].config
        sharing, turns = divide(
            len(stack), config.train.microbatch_size, parts[0], config.run.shard_state
        )
        with ops.traced_for(devices[0]):
            costs |= {t.name: estimate(t, plan) for t in stack if t.name not in costs}
            memory = turns * chip_bytes(stack[0], plan, sharing)
            columns = {
                "trials_at_once": len(stack) * min(len(parts), len(stacks)),
                "chips_per_trial": sharing,
                "chip_memory_gb": memory / 1e9,
                "fits": memory <= target.memory_bytes,
            }
            if compiling:
                columns |= _compiled(stack, parts[0], target, known)
                hours[hours.index(min(hours))] += columns["estimated_hours"] or 0
        for t in stack:
            rows[t.dir] = costs[t.name] | {"seed": t.config.seed, "dir": t.dir} | columns

    if misfits := dict.fromkeys(str(row["name"]) for row in rows.values() if not row["fits"]):
        console.warn(f"{', '.join(misfits)} would not fit a chip of {target.name}.")
    if len(stacks) < len(parts):
        idle = (len(parts) - len(stacks)) * len(parts[0])
        console.warn(f"{idle} of the {target.chips} chips would stay idle. Ask for fewer.")
    if any(hours) and not misfits:
        console.say(
            f"A rough estimate for {target.name}: {max(hours):.2g} hours, or "
            f"{max(hours) * target.chips:.2g} chip-hours, for the steps alone. "
            "Compiling, validation and a slow loader come on top."
        )
    return [rows[trial.dir] for trial in chosen]


def _outlines(target: Slice) -> Devices:
    kind = ("gpu", target.gpu.compute_capability) if target.gpu else ("tpu",)
    return tuple(_Outline(chip // math.prod(target.host), *kind) for chip in range(target.chips))


def absent_devices(target: Slice) -> Devices:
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


def _compiled(
    stack: Stack, devices: Devices, target: Slice, known: dict[tuple, dict[str, Any]]
) -> dict[str, Any]:
    """The compiler's columns. Those of each distinct program are kept in `known`."""
    config = stack[0].config
    task = as_trained(task_class(config.task)(config))
    task.dataset.use_records = False
    program = Program.of([task] * len(stack), devices)
    if program.key not in known:
        console.say(f"Compiling {stack[0].name} for {target.name}. That can take many minutes.")
        try:
            known[program.key] = _columns(_rate(program), target)
        except jax.errors.JaxRuntimeError as error:
            known[program.key] = _too_large(error, stack[0].name, target)
    columns = dict.fromkeys(_COMPILED) | known[program.key]
    step_ms = columns["estimated_step_ms"]
    return columns | {"estimated_hours": step_ms and task.steps() * step_ms / 3.6e6}


def _columns(rating: Rating, target: Slice) -> dict[str, Any]:
    columns = {
        "chip_memory_gb": rating.memory_bytes / 1e9,
        "fits": rating.memory_bytes <= target.memory_bytes,
        "all_gather_mb": rating.gathered_bytes / 1e6,
        "exchanged_mb": rating.exchanged_bytes / 1e6,
    }
    if target.gpu or rating.flops is None:
        return columns
    chip = CHIPS[target.generation]
    seconds = max(rating.cycles / chip.hertz, rating.flops / chip.flops)
    seconds += rating.exchanged_bytes / LINK_BYTES_PER_SECOND
    return columns | {"chip_gflops": rating.flops / 1e9, "estimated_step_ms": 1000 * seconds}


def _too_large(error: Exception, name: str, target: Slice) -> dict[str, Any]:
    """The columns of a step that a TPU's compiler refuses for its size. Other errors are raised."""
    if "RESOURCE_EXHAUSTED" in (text := str(error)) and not target.gpu:
        used = re.search(r"([\d.]+)G", text)
        return {"fits": False, "chip_memory_gb": used and float(used[1]) * 2**30 / 1e9}
    remedy = "Change the model"
    if re.search("ptxas|libdevice", text):
        remedy = "Install NVIDIA's tools with `pip install 'jax[cuda12]'`"
    elif re.search("(?i)tile size|shared memory", text):  # With no device, XLA guesses a tiling.
        remedy = "Set XLA_FLAGS=--xla_gpu_enable_triton_gemm=false"
    raise InputError(
        f"{name} does not compile for {target.name} ({text.splitlines()[0][:300]}). "
        f"{remedy}, or estimate with --no-compile."
    ) from error


def _rate(program: Program) -> Rating:
    """Kept beside the compiled programs, so that a launcher's check does not wait again."""
    device = program.partitioner.mesh.devices.flat[0]
    compiler = f"{device.device_kind} {device.client.platform_version} {jax.__version__}"
    compiler += f" {program.options} {os.environ.get('XLA_FLAGS', '')}"
    digest = hashlib.sha256((compiler + program.lowered_step.as_text()).encode()).hexdigest()
    path = cache_dir() / "compiled" / f"rating-{digest}-cache"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return Rating(**json.loads(path.read_bytes()))
    rating = rate(program)
    with contextlib.suppress(OSError):
        write_atomic(path, json.dumps(rating._asdict()))
    return rating
