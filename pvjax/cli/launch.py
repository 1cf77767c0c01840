"""Run an experiment: train its trials and report them.

This is where `python -m pvjax.launch` begins. `run` loads the experiment file, and `run_sweep`
sets the process up and hands over to `pvjax.sweep.sweep`, which plans and checks the launch.
"""

import argparse
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pvjax import console
from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.storage.files import is_remote
from pvjax.sweep.dry_run.slices import find_slice

if TYPE_CHECKING:
    from pvjax.sweep.experiment import Experiment
    from pvjax.sweep.sweep import Sweep


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax launch`."""
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("--exp", metavar="NAME|FILE.toml|WORKDIR", help="the experiment")
    subject.add_argument("--list", action="store_true", help="list the shipped experiments")
    parser.add_argument(
        "--scale",
        choices=("quick", "medium", "paper"),
        default="quick",
        help="quick: minutes on a laptop; medium: about an hour; paper: as published",
    )
    parser.add_argument(
        "--only", nargs="+", action="extend", metavar="TRIAL", help="variants, folders or patterns"
    )
    parser.add_argument("--shard", metavar="I/N", help="be worker I (from 0) of N in one workdir")
    parser.add_argument("--halving", action="store_true", help="stop poor variants early")
    parser.add_argument(
        "--until",
        type=float,
        metavar="POINTS",
        help="add seeds, up to --seeds, until each difference is decided or known to be under this",
    )
    add_sweep_options(parser)


def add_sweep_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `pvjax launch` and `pvjax train` have in common."""
    parser.add_argument("--data", metavar="NAME|FOLDER|ZIP", help="the images")
    parser.add_argument("--workdir", metavar="DIR", help="default: runs/EXPERIMENT-DATA[-SCALE]")
    parser.add_argument("--seeds", type=int, metavar="N", help="repeats of each variant")
    parser.add_argument(
        "--set", nargs="+", action="extend", metavar="KEY=VALUE", help="as in train.epochs=5"
    )
    parser.add_argument("--dry-run", action="store_true", help="list the trials and their cost")
    parser.add_argument(
        "--target", metavar="MACHINE", help="with --dry-run: compile for, say, a100-8 or v5e-8"
    )
    parser.add_argument(
        "--no-compile", action="store_true", help="with --target: only estimate, with no compiler"
    )
    parser.add_argument("--in-child", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--profile", action="store_true", help="write a JAX trace to the workdir")
    parser.add_argument(
        "--distributed",
        nargs="?",
        const="auto",
        metavar="HOST:PORT,COUNT,INDEX",
        help="train on several hosts; with no value, JAX asks the cloud or the scheduler",
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """List the shipped experiments, or run the one that `--exp` names. Return the exit code."""
    from pvjax.sweep.experiment import load_experiment, shipped_names

    if not args.list:
        return run_sweep(load_experiment(args.exp, args.scale), args)

    experiments = [load_experiment(name, "quick") for name in shipped_names()]
    rows = [experiment.model_dump(include={"name", "description"}) for experiment in experiments]
    output.emit(args.format, rows)
    return 0


def run_sweep(experiment: "Experiment", args: argparse.Namespace) -> int:
    """Train an experiment and print its results, or, with `--dry-run`, only print its cost.

    Args:
        experiment: The loaded experiment file.
        args: The options that `configure` defines.

    Returns:
        The exit code: 1 if a trial failed or an image could not be read, and otherwise 0.

    Raises:
        InputError: An option, the experiment or the data cannot be used.
        SystemExit: SIGTERM or Ctrl-C stopped the training, after it had saved its state.
    """
    from pvjax import cluster, runtime
    from pvjax.sweep.experiment import parse_assignments

    overrides = parse_assignments(args.set or ())
    if (args.target and not args.dry_run) or (args.no_compile and not args.target):
        raise InputError("--target needs --dry-run, and --no-compile needs both. Add them.")

    # Compiling for another machine takes a process of its own, which runs this function again.
    target = find_slice(args.target) if args.target else None
    if target and not args.no_compile and not args.in_child:
        return _run_in_child(args.words, target.compiler_environment())

    # JAX reads these settings when its back end starts, so they precede the trainer's import.
    runtime.configure()
    if not args.dry_run:
        if args.distributed:
            cluster.join(args.distributed)
        cluster.check_job()
    from pvjax.sweep.sweep import Sweep

    only = args.only or ()
    sweep = Sweep(
        experiment, args.scale, overrides, args.data, args.seeds, only, args.shard, args.until
    )
    if args.dry_run:
        output.emit(args.format, sweep.dry_run(target, args.in_child))
        console.say(sweep.totals(timed=not target))
        return 0
    return _train_and_report(sweep, args)


def _train_and_report(sweep: "Sweep", args: argparse.Namespace) -> int:
    """Train the sweep's trials, write and print its reports, and return the exit code."""
    from pvjax.cli.signals import stop_on_signals
    from pvjax.train.mesh import is_writer

    with _caches_in_bucket(args.workdir) if is_remote(args.workdir) else contextlib.nullcontext():
        launch = sweep.open(args.workdir, args.halving)
        with stop_on_signals() as stop:
            launch.train(stop, args.profile)

    # Of several hosts, only the first one reports.
    if not is_writer():
        return 0
    results = launch.report()
    output.emit_results(args.format, results)
    if args.format == "table":
        output.suggest(results, launch.workdir.path, args.words)
    return 0 if launch.flawless else 1


def _run_in_child(words: list[str], environment: dict[str, str]) -> int:
    """Run the command `words` again in a process with these variables, and return its exit code.

    A GPU's or TPU's compiler reads its settings once, as it loads, and cannot be unloaded.
    """
    program = "import sys; from pvjax.cli import main; sys.exit(main())"
    child = subprocess.run(
        [sys.executable, "-c", program, *words, "--in-child"],
        env=os.environ | environment | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        text=True,
    )
    sys.stdout.write(child.stdout)
    killed_by_signal = child.returncode < 0
    return 128 - child.returncode if killed_by_signal else child.returncode


@contextlib.contextmanager
def _caches_in_bucket(workdir: str) -> Iterator[None]:
    """Within this block, keep prepared data and compiled programs in the workdir's bucket.

    The machine that replaces a preempted one then does not have to make them again.
    """
    from pvjax import cluster
    from pvjax.storage import mirror
    from pvjax.storage.remote import BucketPath
    from pvjax.sweep.workdir import Workdir
    from pvjax.train.mesh import is_writer

    folder = BucketPath(Workdir(workdir).path, ".cache")
    with mirror.kept_in(folder, is_writer()), cluster.programs_kept_in(str(folder / "compiled")):
        yield
