"""Submit a sweep as a Slurm array, with a shard per task. Tasks use the Python that runs this."""

import argparse
import re
import sys

import job
import plan

CPUS_PER_GPU = 4
"""Slurm gives a task one CPU unless it asks for more, and compiling and loading data need them."""


def main() -> int:
    """Check the plan, run `sbatch`, and return its exit code."""
    flags = job.parser(__doc__)
    flags.add_argument("--shards", type=job.positive, default=1, help="tasks in the array")
    flags.add_argument(
        "--sbatch",
        action="append",
        default=[],
        metavar="FLAG",
        help="one flag for sbatch, as in --sbatch=--gpus=1; repeat for more",
    )
    flags.add_argument(
        "--target", help="a task's GPUs for the check, as in a100-2 (default: from --gpus=a100:2)"
    )
    options = job.parse(flags, "sbatch", adds="--shard")
    if options.target and not plan.KNOWN_TARGET.fullmatch(options.target):
        flags.error("--target takes l4-N, a100-N, a100-80gb-N or h100-N")
    plan.check(options, options.target or named_gpus(options.sbatch))
    return job.submit(sbatch_command(options), options)


def sbatch_command(options: argparse.Namespace) -> list[str]:
    """Build the command that submits `slurm_task.sh`. The user's flags come after ours, and win."""
    command = [
        "sbatch",
        f"--job-name={options.name}",
        f"--array=0-{options.shards - 1}",
        "--requeue",
        "--open-mode=append",
        "--signal=B:USR1@90",
    ]
    gpus = gpu_count(options.sbatch)
    if gpus:  # The sweep then fails at once, rather than train on the CPU, if it finds no GPU.
        command.append("--export=ALL,JAX_PLATFORMS=cuda")
    chooses_cpus = any(re.match("--cpus-per-|-c|--exclusive", flag) for flag in options.sbatch)
    if not chooses_cpus:
        command.append(f"--cpus-per-task={CPUS_PER_GPU * max(gpus, 1)}")
    task = [str(job.HERE / "slurm_task.sh"), str(options.shards), sys.executable, *options.sweep]
    return [*command, *options.sbatch, *task]


def gpu_count(sbatch_flags: list[str]) -> int:
    """Return how many GPUs a flag such as `--gpus=2` or `--gres=gpu:a100:2` asks for, or 0."""
    for flag in sbatch_flags:
        if re.match("--gpus|--gres=.*gpu|-G", flag):
            count = re.search(r"(?:gpu[\w-]*[=:]|-G ?)(?:[a-z][\w.-]*:)?(\d+)", flag)
            return int(count[1]) if count else 1
    return 0


def named_gpus(sbatch_flags: list[str]) -> str:
    """Turn `--gpus=a100:2` or `--gres=gpu:a100:2` into the target `a100-2`, or else return ""."""
    found = re.search(r"(?:--gpus[\w-]*=|-G ?|\bgpu:)([a-z][\w-]*):(\d+)", " ".join(sbatch_flags))
    return f"{found[1].replace('_', '-')}-{found[2]}" if found else ""


if __name__ == "__main__":
    sys.exit(main())
