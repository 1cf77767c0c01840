"""Run a sweep on a spot Cloud TPU slice, and ask for a new slice after each preemption.

One attempt requests a slice, waits for it, copies the wheel and `tpu_host.sh` to its hosts, runs
that script on all of them, and deletes the slice.
"""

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
"""The exit codes of a transient error, and of a preempted slice."""
REACHED = "pvjax host: reached"
ENDED = re.compile(r"pvjax host: the sweep ended with code (\d+)\.")
"""`tpu_host.sh` prints these two lines, as it starts and as it ends."""
MAX_CONNECTIONS = 5
"""How often to connect to one slice."""
MAX_FAULTS = 3
"""How many slices may end in a crash or a transient error. Preemption is not counted."""
SSH_KEY = Path.home() / ".ssh" / "google_compute_engine"
PREEMPTED = ("SUSPENDING", "SUSPENDED")
MAX_GCLOUD_FAILURES = 30
"""How many polls in a row gcloud may fail."""


@dataclass(frozen=True)
class Commands:
    """The gcloud commands of one attempt, in the order in which they run."""

    create: list[str]
    describe: list[str]
    copy: list[str]
    run: list[str]
    delete: list[str]


def commands(options: argparse.Namespace) -> Commands:
    """Build the gcloud commands for the slice and the sweep that the options describe."""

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
    """Run the sweep on one slice, and delete that slice however this ends.

    Args:
        gcloud: The commands.
        poll: The seconds to wait between requests to gcloud.

    Returns:
        The sweep's exit code, LOST if the slice was preempted, or TRANSIENT if the connection to
        it kept breaking.
    """
    # If this fails, the name may be that of another job's slice, so nothing is deleted.
    if subprocess.run(gcloud.create).returncode:
        sys.exit("could not request the slice")
    try:
        reached = False
        for _ in range(MAX_CONNECTIONS):
            if not wait_until_active(gcloud, poll):
                return LOST
            if reached or subprocess.run(gcloud.copy).returncode == 0:
                session = follow(gcloud.run)
                reached |= session.answered
                if session.code is not None:
                    # When one host of a slice is taken away, the others can crash with any code.
                    return LOST if session.code and state(gcloud) in PREEMPTED else session.code
            time.sleep(poll)
        if reached:
            return TRANSIENT
        sys.exit(
            "gcloud could not reach the slice, and would not reach another. Look at its messages "
            f"above, at the firewall's rule for SSH, and at `ssh-add {SSH_KEY}`."
        )
    finally:
        release(gcloud, poll)


@dataclass(frozen=True)
class Session:
    """What one SSH connection to a slice has shown.

    Attributes:
        answered: Whether any host answered.
        code: The sweep's exit code, or None if the connection ended before that was known.
    """

    answered: bool
    code: int | None


def follow(command: list[str]) -> Session:
    """Run the command that connects to the hosts, and print their logs until it ends.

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
        return Session(answered, 0 if codes and ssh.returncode == 0 else None)

    # One host's fault brings the others down, so take the code that is likeliest to be the cause.
    for code in (LOST, TRANSIENT, 2, 1):
        if code in codes:
            return Session(answered, code)
    return Session(answered, TRANSIENT)


def spans_hosts(accelerator_type: str) -> bool:
    """Tell whether a slice has several hosts. In every generation, those above `-8` do."""
    size = accelerator_type.rpartition("-")[2]
    return size.isdecimal() and int(size) > 8


def key_is_in_agent() -> bool:
    """Tell whether the SSH agent lists the fingerprint of gcloud's key."""

    def words_printed_by(*command: str) -> list[str]:
        return subprocess.run(command, capture_output=True, text=True).stdout.split()

    try:
        key = words_printed_by("ssh-keygen", "-lf", str(SSH_KEY))  # Its length, then fingerprint.
        in_agent = words_printed_by("ssh-add", "-l")
    except FileNotFoundError:
        return False
    return len(key) > 1 and key[1] in in_agent


def package(text: str) -> Path:
    """Parse a `--package` option: a wheel, a module, or a package's folder."""
    path = Path(text).resolve()
    if (path / "pyproject.toml").exists():
        raise argparse.ArgumentTypeError(f"give its wheel: pip wheel --no-deps -w dist {text}")
    if not (path.is_dir() or (path.is_file() and path.suffix in (".py", ".whl"))):
        raise argparse.ArgumentTypeError(f"{text} is not a wheel, a module or a package's folder")
    return path


def state(gcloud: Commands) -> str:
    """Return the request's state, such as ACTIVE. It is empty if gcloud fails."""
    return subprocess.run(gcloud.describe, stdout=subprocess.PIPE, text=True).stdout.strip()


def wait_until_active(gcloud: Commands, poll: float) -> bool:
    """Wait until the slice is ours, and return True. Return False if it has been preempted."""
    failures, previous = 0, ""
    while True:
        current = state(gcloud)
        if current == "ACTIVE" or current in PREEMPTED:
            return current == "ACTIVE"
        failures = 0 if current else failures + 1
        if current == "FAILED":
            sys.exit("the request failed: check the quota, the zone and the accelerator type")
        if failures == MAX_GCLOUD_FAILURES:
            sys.exit("gcloud cannot read the request's state")
        if current and current != previous:
            job.say(f"the slice is {current}")
        previous = current
        time.sleep(poll)


def release(gcloud: Commands, poll: float) -> None:
    """Delete the slice, and keep trying, since a request between two states refuses deletion."""
    for _ in range(MAX_GCLOUD_FAILURES):
        if subprocess.run(gcloud.delete).returncode == 0:
            return
        time.sleep(poll)
    sys.exit(f"the slice may still be billed. Delete it with: {shlex.join(gcloud.delete)}")


def parse() -> argparse.Namespace:
    """Parse the command line, and check all that can be checked before a slice is paid for."""
    flags = job.parser(__doc__.partition("\n")[0])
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
            f"gcloud reaches several hosts only through an agent. Run: ssh-add {SSH_KEY} "
            "(`gcloud compute config-ssh` makes that key, if you have none)"
        )
    plan.check(options, options.accelerator_type, tuple(options.package))
    return options


def main() -> int:
    """Make attempts until the sweep ends, and return its exit code."""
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
        code = attempt(gcloud, options.poll)
        if code not in (LOST, TRANSIENT):
            return code
        job.say(f"attempt {number} of {options.attempts} was cut short")
        if code == TRANSIENT:
            faults += 1
        if faults == MAX_FAULTS:
            job.say(f"{MAX_FAULTS} slices have ended in a fault: see the logs above.")
            break
    job.say("Giving up. The same command resumes the sweep.")
    return code


if __name__ == "__main__":
    sys.exit(main())
