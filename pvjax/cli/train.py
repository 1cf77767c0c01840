"""Train one model: a sweep of one trial, with the recipe named after its task if there is one."""

import argparse

from pvjax.cli import launch


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", required=True, metavar="NAME", help="one of `pvjax models`, or module:Class"
    )
    launch.add_sweep_options(parser)
    parser.set_defaults(scale="quick", only=None, shard=None, halving=False)


def run(args: argparse.Namespace) -> int:
    from pvjax.config import plugins
    from pvjax.models.table import entry, task_of
    from pvjax.sweep.experiment import SHIPPED, load_experiment

    plugins.import_named(args.model, "--model")
    entry(args.model)
    entries = {"name": args.model.rpartition(":")[2], "model.name": args.model}
    if (SHIPPED / (recipe := f"recipes/{task_of(args.model)}.toml")).is_file():
        entries["extends"] = str(SHIPPED / recipe)
    return launch.run_sweep(load_experiment(entries, "quick"), args)
