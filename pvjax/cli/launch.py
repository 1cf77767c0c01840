"""Run an experiment: train its trials and report them."""

import argparse
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.storage.files import is_remote
from pvjax.sweep.dry_run.slices import find_slice

if TYPE_CHECKING:
    from pvjax.sweep.experiment import Experiment


def configure(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--exp", metavar="NAME|FILE.toml|WORKDIR", help="the experiment")
    what.add_argument("--list", action="store_true", help="list the shipped experiments")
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
    add_sweep_options(parser)


def add_sweep_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", metavar="NAME|FOLDER|ZIP", help="the images")
    parser.add_argument("--workdir", metavar="DIR", help="default: runs/EXPERIMENT-DATA")
    parser.add_argument("--seeds", type=int, metavar="N", help="repeats of each variant")
    parser.add_argument(
        "--set", nargs="+", action="extend", metavar="KEY=VALUE", help="as train.epochs=5"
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
    from pvjax.sweep.experiment import load_experiment, shipped_names

    if args.list:
        experiments = (load_experiment(name, "quick") for name in shipped_names())
        output.emit(
            args.format, [e.model_dump(include={"name", "description"}) for e in experiments]
        )
        return 0
    return run_sweep(load_experiment(args.exp, args.scale), args)


def run_sweep(experiment: "Experiment", args: argparse.Namespace) -> int:
    from pvjax import console, runtime
    from pvjax.sweep.experiment import parse_assignments

    overrides = parse_assignments(args.set or ())
    if (args.target and not args.dry_run) or (args.no_compile and not args.target):
        raise InputError("--target needs --dry-run, and --no-compile needs both. Add them.")
    target = find_slice(args.target) if args.target else None
    if target and not args.no_compile and not args.in_child:
        return _in_a_child(args.words, target.compiler_environment())
    runtime.configure()
    if args.distributed and not args.dry_run:
        runtime.join_cluster(args.distributed)
    if not args.dry_run:
        runtime.require_address_space()
        runtime.require_platform()
    from pvjax.cli.signals import stop_on_signals
    from pvjax.sweep.sweep import Sweep
    from pvjax.train.mesh import is_writer

    only = args.only or ()
    sweep = Sweep(experiment, args.scale, overrides, args.data, args.seeds, only, args.shard)
    if args.dry_run:
        output.emit(args.format, sweep.dry_run(target, args.in_child))
        console.say(sweep.totals(timed=not target))
        return 0
    with _cache_in_bucket(args.workdir) if is_remote(args.workdir) else contextlib.nullcontext():
        launch = sweep.open(args.workdir, args.halving)
        with stop_on_signals() as stop:
            launch.train(stop, args.profile)
    if not is_writer():
        return 0
    output.emit_results(args.format, results := launch.report())
    if args.format == "table":
        output.suggest(results, launch.workdir.path, args.words)
    return 0 if launch.flawless else 1


def _in_a_child(words: list[str], environment: dict[str, str]) -> int:
    """A compiler's plugin reads its settings once, as it loads, and cannot be unloaded."""
    program = "import sys; from pvjax.cli import main; sys.exit(main())"
    child = subprocess.run(
        [sys.executable, "-c", program, *words, "--in-child"],
        env=os.environ | environment | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        text=True,
    )
    sys.stdout.write(child.stdout)
    return child.returncode if child.returncode >= 0 else 128 - child.returncode


@contextlib.contextmanager
def _cache_in_bucket(workdir: str) -> Iterator[None]:
    """A machine that follows a preempted one finds the data prepared and the steps compiled."""
    from pvjax import runtime
    from pvjax.storage import mirror
    from pvjax.storage.remote import BucketPath
    from pvjax.sweep.workdir import Workdir
    from pvjax.train.mesh import is_writer

    folder = BucketPath(Workdir(workdir).path, ".cache")
    with mirror.kept_in(folder, is_writer()), runtime.programs_kept_in(str(folder / "compiled")):
        yield
