"""Submit a sweep to GKE as an indexed Job on spot nodes, with a shard per pod."""

import argparse
import json
import math
import re
import sys
from typing import Any

import job
import plan

SPOT = "cloud.google.com/gke-spot"
FAILURE_RULES = [
    {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
    {"action": "Ignore", "onExitCodes": {"operator": "In", "values": [143]}},
    {"action": "FailIndex", "onExitCodes": {"operator": "In", "values": [1]}},
    {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [2]}},
]
"""Preemption costs no retry. Failed trials end their own shard, and bad usage ends them all.

Any other code is retried: 75 for a transient error, and a crash.
"""
RETRIES = 6
DRIVER = "/usr/local/nvidia/lib64"
"""Where a GPU node mounts the driver. Only NVIDIA's own images look there."""
SLICES = {
    "tpu-v4-podslice": ("v4", 2),
    "tpu-v5-lite-device": ("v5e", 1),
    "tpu-v5-lite-podslice": ("v5e", 1),
    "tpu-v5p-slice": ("v5p", 2),
    "tpu-v6e-slice": ("v6e", 1),
}
"""By GKE's name for a TPU: its generation, and how much each chip adds to a slice's name."""
GPUS = {
    "nvidia-l4": "l4",
    "nvidia-tesla-a100": "a100",
    "nvidia-a100-80gb": "a100-80gb",
    "nvidia-h100-80gb": "h100",
    "nvidia-h100-mega-80gb": "h100",
}
"""By GKE's name for a GPU: the name that `--target` has for it."""


def manifest(options: argparse.Namespace) -> dict[str, Any]:
    """Build the Kubernetes Job, in which pod I runs shard I of the sweep."""
    # With a platform named, the sweep fails at once rather than train on the CPU.
    if options.gpu:
        variables = {"JAX_PLATFORMS": "cuda,cpu", "LD_LIBRARY_PATH": DRIVER}
        limits = {"nvidia.com/gpu": str(chip_count(options))}
    else:
        variables = {"JAX_PLATFORMS": "tpu,cpu"}
        limits = {"google.com/tpu": str(chip_count(options))}

    escaped = [word.replace("$", "$$") for word in options.sweep]  # Kubernetes expands $(NAME).
    container = {
        "name": "pvjax",
        "image": options.image,
        "args": [*escaped, "--shard", f"$(JOB_COMPLETION_INDEX)/{options.shards}"],
        "env": [{"name": name, "value": value} for name, value in variables.items()],
        "resources": {"requests": requests(options), "limits": limits},
    }
    pod = {
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 30,
        "serviceAccountName": options.service_account,
        "nodeSelector": {SPOT: "true", **node_labels(options)},
        "tolerations": [{"key": SPOT, "operator": "Exists", "effect": "NoSchedule"}],
        "containers": [container],
    }
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": options.name},
        "spec": {
            "completionMode": "Indexed",
            "completions": options.shards,
            "parallelism": options.shards,
            "backoffLimitPerIndex": RETRIES,
            "podFailurePolicy": {"rules": FAILURE_RULES},
            "template": {"spec": pod},
        },
    }


def chip_count(options: argparse.Namespace) -> int:
    """Return the number of GPUs or TPU chips in each pod."""
    return options.gpus if options.gpu else math.prod(options.topology)


def node_labels(options: argparse.Namespace) -> dict[str, str]:
    """Return the labels of the nodes that have the wanted accelerator."""
    if options.gpu:
        return {"cloud.google.com/gke-accelerator": options.gpu}
    return {
        "cloud.google.com/gke-tpu-accelerator": options.tpu,
        "cloud.google.com/gke-tpu-topology": "x".join(map(str, options.topology)),
    }


def requests(options: argparse.Namespace) -> dict[str, str]:
    """Return a pod's requests for CPUs, memory and disk. The defaults fit a small L4 node.

    A pod that requests nothing is the first to be evicted.
    """
    chips = chip_count(options)
    return {
        "cpu": str(options.cpus or 3 * chips),
        "memory": f"{options.memory or 10 * chips}Gi",
        "ephemeral-storage": f"{options.disk}Gi",
    }


def target(options: argparse.Namespace) -> str:
    """Name a pod's accelerators as `--target` does, as in `l4-2` or `v6e-4`."""
    if options.gpu:
        return f"{GPUS.get(options.gpu)}-{options.gpus}"
    generation, cores = SLICES.get(options.tpu, ("", 0))
    return f"{generation}-{cores * chip_count(options)}"


def one_host(topology: str) -> list[int]:
    """Parse `--topology` into its sides, and refuse one that does not fit on one host.

    A host has at most 8 chips of a flat topology, or 4 of a three-dimensional one.
    """
    if not re.fullmatch(r"[1-9]\d*(x[1-9]\d*){1,2}", topology):
        raise argparse.ArgumentTypeError("must look like 2x2 or 2x2x1")
    sides = [int(side) for side in topology.split("x")]
    if math.prod(sides) > (8 if len(sides) == 2 else 4):
        raise argparse.ArgumentTypeError(f"{topology} spans several hosts: use launch/tpu.py")
    return sides


def main() -> int:
    """Check the plan, create the Job with `kubectl`, and return its exit code."""
    flags = job.parser(__doc__)
    flags.add_argument("--image", required=True, help="built from launch/Dockerfile")
    flags.add_argument("--shards", type=job.positive, default=1, help="pods in the Job")
    device = flags.add_mutually_exclusive_group(required=True)
    device.add_argument("--gpu", metavar="TYPE", help="such as nvidia-l4")
    device.add_argument("--tpu", metavar="TYPE", help="such as tpu-v5-lite-podslice")
    flags.add_argument("--gpus", type=job.positive, default=1, help="GPUs in each pod")
    flags.add_argument("--topology", type=one_host, default="2x2", help="each pod's TPU slice")
    flags.add_argument("--cpus", type=job.positive, help="cores per pod (default: 3 per chip)")
    flags.add_argument("--memory", type=job.positive, help="GiB per pod (default: 10 per chip)")
    flags.add_argument("--disk", type=job.positive, default=30, help="GiB of scratch in each pod")
    flags.add_argument("--service-account", default="default", help="one that can use the bucket")
    options = job.parse(flags, "kubectl", adds="--shard")
    job.refuse_local_paths(flags, options)
    plan.check(options, target(options))
    text = json.dumps(manifest(options), indent=2)
    return job.submit(["kubectl", "create", "--filename=-"], options, stdin=text)


if __name__ == "__main__":
    sys.exit(main())
