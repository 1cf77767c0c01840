"""What the three submitters share: the sweep's arguments, and running or printing a command.

The scripts in this folder need only the standard library, so they run where pvjax is not installed.
"""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options of all submitters, to which each adds its own."""
    flags = argparse.ArgumentParser(
        description=description,
        epilog="Every other argument goes to python -m pvjax.launch as it is.",
        allow_abbrev=False,
    )
    flags.add_argument("--exp", required=True, help="the experiment")
    flags.add_argument("--workdir", required=True, help="where results and checkpoints go")
    flags.add_argument("--data", help="the data set (default: the experiment's)")
    flags.add_argument("--scale", choices=["quick", "medium", "paper"], default="paper")
    flags.add_argument("--name", help="the job's name (default: pvjax-EXP)")
    flags.add_argument("--print", action="store_true", help="print the commands and run nothing")
    flags.add_argument(
        "--check",
        choices=["compile", "estimate", "none"],
        help="how to check the plan first (default: compile, if the compiler is installed)",
    )
    return flags


def parse(flags: argparse.ArgumentParser, tool: str, *, adds: str) -> argparse.Namespace:
    """Parse the command line, and exit with a message if it is not valid.

    Args:
        flags: The submitter's parser.
        tool: The program that submits the job, which must be on the PATH.
        adds: The flag of `pvjax.launch` that the submitter sets itself, and the user must not.

    Returns:
        The options. Their `sweep` lists the arguments for `pvjax.launch`, without that flag.
    """
    options, passed_on = flags.parse_known_args()
    if any(word.partition("=")[0] == adds for word in passed_on):
        flags.error(f"leave out {adds}: this script sets it")
    if options.name is None:
        stem = re.sub("[^a-z0-9]+", "-", Path(options.exp).stem.lower())
        options.name = f"pvjax-{stem}"[:50].rstrip("-")
    if not re.fullmatch("[a-z]([a-z0-9-]{0,48}[a-z0-9])?", options.name):
        flags.error("--name takes up to 50 lower-case letters, digits and hyphens, a letter first")
    if not options.print and shutil.which(tool) is None:
        flags.error(f"{tool} is not on PATH. Install it, or see the commands with --print")

    options.sweep = []
    for key in ("exp", "scale", "data", "workdir"):
        if getattr(options, key) is not None:
            options.sweep.append(f"--{key}={getattr(options, key)}")
    options.sweep += passed_on
    return options


def refuse_local_paths(flags: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    """Exit if the sweep names a file that a cloud machine cannot read, or a disk that it loses."""
    if not options.workdir.startswith("gs://"):
        flags.error("--workdir must be a gs:// folder: a cloud machine's disk does not last")
    if options.exp.endswith(".toml") and "://" not in options.exp:
        flags.error(f"put {options.exp} in experiments/, build again, and give --exp its name")
    if options.data and "://" not in options.data and re.search(r"/|\.zip$", options.data):
        flags.error(f"copy {options.data} to a bucket, and give --data its gs:// address")


def positive(text: str) -> int:
    """Parse an option that must be a whole number of at least 1."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def submit(command: Sequence[str], options: argparse.Namespace, stdin: str | None = None) -> int:
    """Run a command without a shell, and return its exit code. With `--print`, only print it."""
    if not options.print:
        return subprocess.run(command, input=stdin, text=True).returncode
    line = shlex.join(command)
    print(f"{line} <<'END'\n{stdin}\nEND" if stdin else line)
    return 0


def say(message: str) -> None:
    """Print a message to stderr."""
    print(message, file=sys.stderr, flush=True)
