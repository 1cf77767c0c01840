"""Check a sweep's plan on this machine with `--dry-run`, before any other machine is requested."""

import argparse
import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import job

KNOWN_TARGET = re.compile(r"(v4|v5e|v5litepod|v5p|v6e|l4|a100|a100-80gb|h100)-\d+")

Rows = list[dict[str, Any]]
"""What a dry run prints as JSON: a row for each trial."""


def check(options: argparse.Namespace, target: str = "", packages: tuple[Path, ...] = ()) -> None:
    """Exit unless a dry run accepts the sweep, and every step fits the job's accelerators.

    Args:
        options: The result of `job.parse`.
        target: The job's accelerators, as `--target` names them. Memory is checked only if it is
            one that pvjax knows.
        packages: The user's wheels, modules and packages, which the dry run must be able to import.
    """
    if options.print or options.check == "none":
        return
    if importlib.util.find_spec("pvjax") is None:
        job.say(f"warning: the plan is not checked, as {sys.executable} does not have pvjax")
        return

    command = [sys.executable, "-m", "pvjax.launch", *options.sweep, "--dry-run", "--format=json"]
    command += _target_flags(target, options.check)
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": _python_path(packages)}
    dry_run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if dry_run.returncode:
        job.say("Nothing was requested. If the fault is this machine's alone, give --check none.")
        sys.exit(dry_run.returncode)

    rows = json.loads(dry_run.stdout)
    problem = _memory_problem(rows, target) or _import_problem(rows, options)
    if problem:
        job.say(f"Nothing was requested: {problem}")
        sys.exit(2)


def _target_flags(target: str, check: str | None) -> list[str]:
    """Return the dry run's flags for this target and `--check`, and say what they leave out."""
    if not KNOWN_TARGET.fullmatch(target):
        job.say("Memory is not checked: the job's accelerator is not one that --target knows.")
        return []
    if check == "compile" or (check is None and _has_compiler(target)):
        return [f"--target={target}"]
    job.say(f"Memory is only estimated: {target}'s compiler is missing, or not wanted.")
    return [f"--target={target}", "--no-compile"]


def _has_compiler(target: str) -> bool:
    """Tell whether the compiler for a target such as `a100-8` is installed here."""
    from pvjax.sweep.dry_run.slices import has_compiler

    return has_compiler(target.rpartition("-")[0])


def _python_path(packages: tuple[Path, ...]) -> str:
    """Return a PYTHONPATH on which these wheels, modules and packages can be imported."""
    places = [str(path if path.suffix == ".whl" else path.parent) for path in packages]
    if os.environ.get("PYTHONPATH"):
        places.append(os.environ["PYTHONPATH"])
    return os.pathsep.join(places)


def _memory_problem(rows: Rows, target: str) -> str | None:
    """Name the variants that do not fit a chip, if there are any."""
    names = dict.fromkeys(row["name"] for row in rows if row.get("fits") is False)
    if not names:
        return None
    return (
        f"{', '.join(names)} would not fit a chip of {target}. Set run.remat, run.shard_state or "
        "train.accumulate, or take larger chips."
    )


def _import_problem(rows: Rows, options: argparse.Namespace) -> str | None:
    """Name a module that the hosts would lack. Only `tpu.py` knows all that its hosts will have."""
    imports = [row["imports"] for row in rows if "imports" in row]
    if imports and getattr(options, "package", None) == []:
        return f"the hosts would not have {imports[0]}. Bring it along with --package."
    return None
