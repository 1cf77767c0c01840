"""Run a sweep on a spot Cloud TPU slice, and ask for a new slice after each preemption."""

import argparse
import re
import shlex
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import job
import plan

TRANSIENT, LOST = 75, 143
REACHED = "pvjax host: reached"
ENDED = re.compile(r"pvjax host: the sweep ended with code (\d+)\.")
CONNECTIONS = 5
"""How often to connect to one slice."""
FAULTS = 3
"""How many slices may end in a crash or a transient error. Preemption is not counted."""
KEY = Path.home() / ".ssh" / "google_compute_engine"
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
    files += options.package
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
        copy=gcloud("scp", *map(str, files), f"{name}:", "--worker=all", "--recurse"),
        run=gcloud("ssh", name, "--worker=all", "--batch-size=all", f"--command={remote}"),
        delete=gcloud("delete", name, "--force"),
    )


def attempt(gcloud: Commands, poll: float) -> int:
    """The sweep's exit code, or LOST when the slice was taken first. Leaves no slice behind."""
    if subprocess.run(gcloud.create).returncode:  # The name may be another job's: delete nothing.
        sys.exit("could not request the slice")
    try:
        reached = False
        for _ in range(CONNECTIONS):
            if not wait_until_active(gcloud, poll):
                return LOST
            if reached or subprocess.run(gcloud.copy).returncode == 0:
                answered, code = follow(gcloud.run)
                reached |= answered
                if code is not None:
                    # When one host of a slice is taken away, the others can crash with any code.
                    return LOST if code and state(gcloud) in PREEMPTED else code
            time.sleep(poll)
        if reached:
            return TRANSIENT
        sys.exit(
            "gcloud could not reach the slice, and would not reach another. Look at its messages "
            f"above, at the firewall's rule for SSH, and at `ssh-add {KEY}`."
        )
    finally:
        release(gcloud, poll)


def follow(command: list[str]) -> tuple[bool, int | None]:
    """Show the hosts' logs. Whether any host answered, and the sweep's code if they gave it.

    gcloud exits with 0 when it could not reach a node at all, so success needs the hosts' word.
    """
    answered, codes = False, set[int]()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, errors="replace") as ssh:
        try:
            for line in ssh.stdout or ():
                print(line, end="", flush=True)
                answered |= REACHED in line
                codes.update(map(int, ENDED.findall(line)))
                if codes == {2}:  # Bad input. The other hosts would only wait for this one.
                    ssh.kill()
                    break
        except BaseException:
            ssh.kill()
            raise
    if codes <= {0}:
        return answered, 0 if codes and ssh.returncode == 0 else None
    # One host's fault brings the others down, so the code that says most is taken.
    return answered, next((code for code in (LOST, TRANSIENT, 2, 1) if code in codes), TRANSIENT)


def spans_hosts(accelerator_type: str) -> bool:
    """In every generation, the largest slice of one host has an 8 in its name."""
    size = accelerator_type.rpartition("-")[2]
    return size.isdecimal() and int(size) > 8


def key_is_in_agent() -> bool:
    try:
        listings = [
            subprocess.run(command, capture_output=True, text=True).stdout.split()
            for command in (["ssh-keygen", "-lf", str(KEY)], ["ssh-add", "-l"])
        ]
    except FileNotFoundError:
        return False
    return len(listings[0]) > 1 and listings[0][1] in listings[1]


def package(text: str) -> Path:
    path = Path(text).resolve()
    if (path / "pyproject.toml").exists():
        raise argparse.ArgumentTypeError(f"give its wheel: pip wheel --no-deps -w dist {text}")
    if not (path.is_dir() or (path.is_file() and path.suffix in (".py", ".whl"))):
        raise argparse.ArgumentTypeError(f"{text} is not a wheel, a module or a package's folder")
    return path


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
    flags.add_argument(
        "--package",
        action="append",
        default=[],
        type=package,
        metavar="PATH",
        help="a wheel, module or package of your own that the sweep names; repeat for more",
    )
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
    if not options.print and spans_hosts(options.accelerator_type) and not key_is_in_agent():
        flags.error(
            f"gcloud reaches several hosts only through an agent. Run: ssh-add {KEY} "
            "(`gcloud compute config-ssh` makes that key, if you have none)"
        )
    plan.check(options, options.accelerator_type, tuple(options.package))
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
    faults = 0
    for number in range(1, options.attempts + 1):
        if (code := attempt(gcloud, options.poll)) not in (LOST, TRANSIENT):
            return code
        job.say(f"attempt {number} of {options.attempts} was cut short")
        faults += code == TRANSIENT
        if faults == FAULTS:
            job.say(f"{FAULTS} slices have ended in a fault: see the logs above.")
            break
    job.say("Giving up. The same command resumes the sweep.")
    return code


if __name__ == "__main__":
    sys.exit(main())
