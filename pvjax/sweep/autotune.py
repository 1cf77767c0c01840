"""Settle `run.batching = "auto"` on an accelerator, by timing `vmap` against the loop.

`vmap` launches far fewer kernels, but makes grouped convolutions, which are slow on some devices.
The choice is looked for in this order: the workdir's `batching.json`, so that a resumed sweep goes
on as it began; the cache, which knows it by device and program; and last, a timing.
"""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
from etils import epath
from pydantic import BaseModel, ValidationError

from pvjax import console
from pvjax.storage.files import cache_dir, check_version, write_atomic
from pvjax.sweep.workdir import Workdir
from pvjax.tasks.task import Task
from pvjax.train.batching.mapping import Batching
from pvjax.train.mesh import is_accelerator, is_writer, on_any_host
from pvjax.train.program import Layout, Program
from pvjax.train.step import HOST_KEYS, RUNTIME_KEYS
from pvjax.train.timing import time_steps
from pvjax.version import __version__
from pvjax.weights.fingerprint import digest

FILE_NAME = "batching.json"
FORMAT_VERSION = 1
MIN_COMPILE_SECONDS = 10.0
"""What a second compilation is taken to cost if the first came quickly, out of a cache."""
EXPECTED_GAIN = 0.25
"""The fraction of the training time that the loop might save over `vmap`."""


class Choice(BaseModel):
    """The way in which one model's stacks are computed on one kind of device.

    Attributes:
        batching: `vmap` or `loop`, whichever was chosen.
        model: The model's name.
        device: The kind of device.
        trials_per_device: The size of the stack that was timed, per device.
        trial_steps_per_second: The speed of `vmap`, and of `loop` unless the sweep was too short.
    """

    batching: Batching
    model: str
    device: str
    trials_per_device: int
    trial_steps_per_second: dict[str, float]


def is_timed(program: Program, task: Task) -> bool:
    """Tell whether this stack's way of batching is left to a timing.

    On a CPU and under `run.deterministic` it never is, so that their runs stay bit-reproducible.
    """
    run, partitioner = task.config.run, program.partitioner
    has_a_choice = run.batching == "auto" and partitioner.trials_per_group > 1
    return has_a_choice and not run.deterministic and is_accelerator(partitioner.device)


def known_batching(workdir: Workdir, program: Program, task: Task) -> Batching | None:
    """Return the choice that the workdir or the cache holds for this stack, if there is one."""
    choice = _known_choice(workdir, program, task)
    return choice.batching if choice else None


def choose_batching(
    workdir: Workdir, tasks: Sequence[Task], layout: Layout, trials_left: int
) -> Layout:
    """Settle how a stack is computed, and record that in the workdir. All hosts must call it.

    Args:
        workdir: The sweep's folder.
        tasks: The stack's trials.
        layout: The stack's layout, with its `batching` unset.
        trials_left: How many trials of this kind the sweep has still to train.

    Returns:
        The layout with its `batching` set, or unchanged if `is_timed` is false.
    """
    program, task = Program.of(tasks, layout), tasks[0]
    if not is_timed(program, task):
        return layout

    choice = _known_choice(workdir, program, task) if is_writer() else None
    [is_known] = on_any_host(choice is not None)
    if not is_known:
        choice = _time_both_ways(tasks, layout, trials_left)
        if is_writer() and len(choice.trial_steps_per_second) > 1:
            with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
                write_atomic(_cache_file(program, task), choice.model_dump_json())
    if is_writer() and choice:
        choice = _record(workdir, _key(program, task), choice)

    [loops] = on_any_host(is_writer() and choice is not None and choice.batching == "loop")
    return replace(layout, batching="loop" if loops else "vmap")


def _time_both_ways(tasks: Sequence[Task], layout: Layout, trials_left: int) -> Choice:
    """Time `vmap`, and the loop too if the rest of the sweep could repay its compilation."""
    program = Program.of(tasks, replace(layout, batching="vmap"))
    timing = time_steps(program, tasks)
    speeds: dict[Any, float] = {"vmap": len(tasks) / timing.step_seconds}

    seconds_left = trials_left * tasks[0].steps() / speeds["vmap"]
    compile_seconds = max(MIN_COMPILE_SECONDS, timing.compile_seconds)
    [is_worth_it] = on_any_host(is_writer() and EXPECTED_GAIN * seconds_left > compile_seconds)
    if is_worth_it:
        timing = time_steps(Program.of(tasks, replace(layout, batching="loop")), tasks)
        speeds["loop"] = len(tasks) / timing.step_seconds

    choice = Choice(
        batching=max(speeds, key=speeds.__getitem__),
        model=tasks[0].config.model.name,
        device=program.partitioner.device.device_kind,
        trials_per_device=program.partitioner.trials_per_group,
        trial_steps_per_second=speeds,
    )
    if is_writer():
        timed = ", ".join(f"{way} {speed:,.0f}" for way, speed in speeds.items())
        console.say(f"{choice.model} trains with {choice.batching} (trial steps/s: {timed}).")
    return choice


def _known_choice(workdir: Workdir, program: Program, task: Task) -> Choice | None:
    """Return the workdir's choice for this stack, or else the cache's, or None."""
    if recorded := _read_record(workdir.path / FILE_NAME).get(_key(program, task)):
        return recorded
    try:
        return Choice.model_validate_json(_cache_file(program, task).read_bytes())
    except (OSError, ValidationError):
        return None


def _record(workdir: Workdir, key: str, choice: Choice) -> Choice:
    """Store a choice and return it, or return the one that another launch has stored first."""
    path = workdir.path / FILE_NAME
    with workdir.lock():
        choices = _read_record(path)
        if key not in choices:
            choices[key] = choice
            plain = {name: one.model_dump() for name, one in choices.items()}
            document = {"format_version": FORMAT_VERSION, "choices": plain}
            write_atomic(path, json.dumps(document, indent=1))
    return choices[key]


def _read_record(path: epath.Path) -> dict[str, Choice]:
    """Read the workdir's choices. A damaged file counts as empty: they can be made again."""
    try:
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    check_version(document, FORMAT_VERSION, path)
    try:
        return {key: Choice.model_validate(one) for key, one in document["choices"].items()}
    except (KeyError, TypeError, AttributeError, ValidationError):
        return {}


def _key(program: Program, task: Task) -> str:
    """Hash a model's step and the kind of device, leaving out stack size, seeds and folds."""
    ignored: Any = {"seed": True, "run": True, "data": True, "train": {*RUNTIME_KEYS, *HOST_KEYS}}
    ignored["model"] = {"options"}
    settings = task.config.model_dump_json(exclude=ignored, exclude_defaults=True)
    leaves = jax.tree.leaves(program.trial_step.blank.variables)
    shapes = task.model.image_shape, [leaf.shape for leaf in leaves]
    return digest(program.partitioner.device.device_kind, settings, shapes)


def _cache_file(program: Program, task: Task) -> Path:
    """Return the path of a cached choice, which also depends on stack size and versions."""
    partitioner = program.partitioner
    layout = partitioner.trials_per_group, partitioner.devices_per_trial, program.feeding
    name = digest(_key(program, task), layout, jax.__version__, __version__)
    return cache_dir() / "compiled" / f"batching-{name}-cache"
