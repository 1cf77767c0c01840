"""Submit a sweep as a Slurm array, one shard a task. Tasks use the Python that runs this script."""

import sys

import job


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
    command = [
        "sbatch",
        f"--job-name={options.name}",
        f"--array=0-{options.shards - 1}",
        "--requeue",
        "--open-mode=append",
        "--signal=B:USR1@90",
        *options.sbatch,
        str(job.HERE / "slurm_task.sh"),
        str(options.shards),
        sys.executable,
        *options.sweep,
    ]
    return job.submit(command, options)


if __name__ == "__main__":
    sys.exit(main())
