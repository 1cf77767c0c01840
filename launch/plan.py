"""Check a sweep's plan on this machine, before anything is requested."""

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


def check(options: argparse.Namespace, target: str = "", packages: tuple[Path, ...] = ()) -> None:
    """Exit unless `--dry-run` accepts the sweep, and every step fits the machine `target`."""
    if options.print or options.check == "none":
        return
    if importlib.util.find_spec("pvjax") is None:
        job.say(f"warning: the plan is not checked, as {sys.executable} does not have pvjax")
        return
    command = [sys.executable, "-m", "pvjax.launch", *options.sweep, "--dry-run", "--format=json"]
    if not KNOWN_TARGET.fullmatch(target):
        job.say("Memory is not checked: the job's accelerator is not one that --target knows.")
    else:
        command.append(f"--target={target}")
        if options.check == "estimate" or not (options.check or has_compiler(target)):
            job.say(f"Memory is only estimated: {target}'s compiler is missing, or not wanted.")
            command.append("--no-compile")
    places = [path if path.suffix == ".whl" else path.parent for path in packages]
    places += filter(None, [os.environ.get("PYTHONPATH")])
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(map(str, places)),
    }
    dry_run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if dry_run.returncode:
        job.say("Nothing was requested. If the fault is this machine's alone, give --check none.")
        sys.exit(dry_run.returncode)
    rows = json.loads(dry_run.stdout)
    if fault := too_large(rows, target) or left_behind(rows, options):
        job.say(f"Nothing was requested: {fault}")
        sys.exit(2)


def has_compiler(target: str) -> bool:
    from pvjax.sweep.dry_run.slices import has_compiler

    return has_compiler(target.rpartition("-")[0])


def too_large(rows: list[dict[str, Any]], target: str) -> str | None:
    names = dict.fromkeys(row["name"] for row in rows if row.get("fits") is False)
    remedy = "Set run.remat, run.shard_state or train.accumulate, or take larger chips."
    return f"{', '.join(names)} would not fit a chip of {target}. {remedy}" if names else None


def left_behind(rows: list[dict[str, Any]], options: argparse.Namespace) -> str | None:
    """Only `tpu.py` knows all that its machines will have."""
    own = [row["imports"] for row in rows if "imports" in row]
    if own and getattr(options, "package", None) == []:
        return f"the hosts would not have {own[0]}. Bring it along with --package."
    return None
