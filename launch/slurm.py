"""Submit a sweep as a Slurm array, one shard a task. Tasks use the Python that runs this script."""

import re
import sys

import job
import plan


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
    options = job.parse(flags, "sbatch", adds="--shard")
    plan.check(options)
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
