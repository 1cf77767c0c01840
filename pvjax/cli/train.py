"""Train one model: a sweep of one trial."""

import argparse

from pvjax.cli import launch


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, metavar="NAME", help="one of `pvjax models`")
    launch.add_sweep_options(parser)
    parser.set_defaults(scale="quick", only=None, shard=None)


def run(args: argparse.Namespace) -> int:
    from pvjax.sweep.experiment import Experiment

    return launch.run_sweep(Experiment(name=args.model, settings={"model.name": args.model}), args)
