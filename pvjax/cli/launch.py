"""Run an experiment: train its trials and report them."""

import argparse
from typing import TYPE_CHECKING

from pvjax.cli import output

if TYPE_CHECKING:
    from pvjax.sweep.experiment import Experiment


def configure(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--exp", metavar="NAME|FILE.toml", help="the experiment")
    what.add_argument("--list", action="store_true", help="list the shipped experiments")
    parser.add_argument(
        "--scale",
        choices=("quick", "medium", "paper"),
        default="quick",
        help="quick: minutes on a laptop; medium: about an hour; paper: as published",
    )
    parser.add_argument(
        "--only", nargs="+", action="extend", metavar="TRIAL", help="variants or trial folders"
    )
    parser.add_argument("--shard", metavar="I/N", help="be worker I (from 0) of N in one workdir")
    add_sweep_options(parser)


def add_sweep_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data", metavar="NAME|FOLDER|ZIP", help="the images")
    parser.add_argument("--workdir", metavar="DIR", help="default: runs/EXPERIMENT-DATA")
    parser.add_argument("--seeds", type=int, metavar="N", help="repeats of each variant")
    parser.add_argument(
        "--set", nargs="+", action="extend", metavar="KEY=VALUE", help="as train.epochs=5"
    )
    parser.add_argument("--dry-run", action="store_true", help="list the trials and their cost")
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
    from pvjax import runtime
    from pvjax.sweep.experiment import parse_assignments

    overrides = parse_assignments(args.set or ())
    runtime.configure()
    if args.distributed and not args.dry_run:
        runtime.join_cluster(args.distributed)
    from pvjax.cli.signals import stop_on_signals
    from pvjax.sweep.sweep import Sweep
    from pvjax.train.mesh import is_writer

    only = args.only or ()
    sweep = Sweep(experiment, args.scale, overrides, args.data, args.seeds, only, args.shard)
    if args.dry_run:
        output.emit(args.format, sweep.dry_run())
        return 0
    launch = sweep.open(args.workdir)
    with stop_on_signals() as stop:
        launch.train(stop, args.profile)
    if not is_writer():
        return 0
    output.emit_results(args.format, launch.report())
    return 0 if launch.flawless else 1
