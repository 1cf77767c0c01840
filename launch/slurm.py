"""Submit a sweep as a Slurm array, one shard a task. Tasks use the Python that runs this script."""

import re
import sys

import job
import plan


def named_gpus(sbatch_flags: list[str]) -> str:
    """The type and count in --gpus=a100:2 or --gres=gpu:a100:2. Each cluster names its own."""
    found = re.search(r"(?:--gpus[\w-]*=|-G ?|\bgpu:)([a-z][\w-]*):(\d+)", " ".join(sbatch_flags))
    return f"{found[1].replace('_', '-')}-{found[2]}" if found else ""


def main() -> int:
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
    asks_for_gpus = any(re.match("--gpus|--gres=.*gpu|-G", flag) for flag in options.sbatch)
    command = [
        "sbatch",
        f"--job-name={options.name}",
        f"--array=0-{options.shards - 1}",
        "--requeue",
        "--open-mode=append",
        "--signal=B:USR1@90",
        *["--export=ALL,JAX_PLATFORMS=cuda"] * asks_for_gpus,
        *options.sbatch,
        str(job.HERE / "slurm_task.sh"),
        str(options.shards),
        sys.executable,
        *options.sweep,
    ]
    return job.submit(command, options)


if __name__ == "__main__":
    sys.exit(main())
