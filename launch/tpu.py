"""Run a sweep on a spot Cloud TPU slice, and ask for a new slice after each preemption."""

import argparse
import shlex
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import job

FINAL = {0: 0, 101: 1, 102: 2}
"""tpu_host.sh's exit codes that end the job, and the sweep's codes that they stand for."""
PREEMPTED = ("SUSPENDING", "SUSPENDED")
PATIENCE = 30
"""How many polls in a row gcloud may fail."""


@dataclass(frozen=True)
class Commands:
    create: list[str]
    describe: list[str]
    copy: list[str]
    run: list[str]
    delete: list[str]


def commands(options: argparse.Namespace) -> Commands:
    def gcloud(*words: str) -> list[str]:
        place = [f"--project={options.project}", f"--zone={options.zone}", "--quiet"]
        return ["gcloud", "compute", "tpus", "queued-resources", *words, *place]

    name, wheel = options.name, options.wheel.resolve()
    files = [wheel, job.HERE.parent / "constraints.txt", job.HERE / "tpu_host.sh"]
    remote = shlex.join(["bash", "tpu_host.sh", wheel.name, *options.sweep, "--distributed"])
    request = [
        f"--node-id={name}",
        f"--accelerator-type={options.accelerator_type}",
        f"--runtime-version={options.runtime_version}",
        "--spot",
    ]
    return Commands(
        create=gcloud("create", name, *request, *options.create),
        describe=gcloud("describe", name, "--format=value(state.state)"),
        copy=gcloud("scp", *map(str, files), f"{name}:", "--worker=all"),
        run=gcloud("ssh", name, "--worker=all", "--batch-size=all", f"--command={remote}"),
        delete=gcloud("delete", name, "--force"),
    )


def attempt(gcloud: Commands, poll: float) -> int | None:
    """The sweep's exit code, or None when the slice was lost first. Leaves no slice behind."""
    if subprocess.run(gcloud.create).returncode:  # The name may be another job's: delete nothing.
        sys.exit("could not request the slice")
    try:
        if not wait_until_active(gcloud, poll) or subprocess.run(gcloud.copy).returncode:
            return None
        code = FINAL.get(subprocess.run(gcloud.run).returncode)
        # When one host of a slice is taken away, the others can crash with any code.
        return None if code and state(gcloud) in PREEMPTED else code
    finally:
        release(gcloud, poll)


def state(gcloud: Commands) -> str:
    return subprocess.run(gcloud.describe, stdout=subprocess.PIPE, text=True).stdout.strip()


def wait_until_active(gcloud: Commands, poll: float) -> bool:
    failures, last = 0, ""
    while (now := state(gcloud)) not in ("ACTIVE", *PREEMPTED):
        failures = 0 if now else failures + 1
        if now == "FAILED":
            sys.exit("the request failed: check the quota, the zone and the accelerator type")
        if failures == PATIENCE:
            sys.exit("gcloud cannot read the request's state")
        if now and now != last:
            job.say(f"the slice is {now}")
        last = now
        time.sleep(poll)
    return now == "ACTIVE"


def release(gcloud: Commands, poll: float) -> None:
    """Keep trying: a request between two states can refuse deletion, and a slice costs money."""
    for _ in range(PATIENCE):
        if subprocess.run(gcloud.delete).returncode == 0:
            return
        time.sleep(poll)
    sys.exit(f"the slice may still be billed. Delete it with: {shlex.join(gcloud.delete)}")


def parse() -> argparse.Namespace:
    flags = job.parser(__doc__)
    flags.add_argument("--project", required=True)
    flags.add_argument("--zone", required=True)
    flags.add_argument("--accelerator-type", required=True, help="such as v6e-8")
    flags.add_argument("--runtime-version", required=True, help="such as v2-alpha-tpuv6e")
    flags.add_argument("--wheel", required=True, type=Path, help="pvjax, built as a wheel")
    flags.add_argument("--attempts", type=job.positive, default=20, help="slices to try at most")
    flags.add_argument("--poll", type=float, default=30, help="seconds between looks at the queue")
    flags.add_argument(
        "--create",
        action="append",
        default=[],
        metavar="FLAG",
        help="one flag for gcloud's create, as in --create=--network=lab; repeat for more",
    )
    options = job.parse(flags, "gcloud", adds="--distributed")
    job.refuse_local_paths(flags, options)
    if not options.print and not options.wheel.is_file():
        flags.error(f"{options.wheel} is missing. Build it with: pip wheel --no-deps -w dist .")
    return options


def main() -> int:
    options = parse()
    gcloud = commands(options)
    if options.print:
        job.say("One attempt. The second command is repeated until it answers ACTIVE.")
        print("\n".join(map(shlex.join, vars(gcloud).values())))
        return 0
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # Leave by way of `release`.
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    for number in range(1, options.attempts + 1):
        if (code := attempt(gcloud, options.poll)) is not None:
            return code
        job.say(f"attempt {number} of {options.attempts} was cut short")
    job.say("no attempts left. The same command resumes the sweep.")
    return 143


if __name__ == "__main__":
    sys.exit(main())
