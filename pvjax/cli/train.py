"""Train one model: a sweep of one trial, with the recipe named after it or its task, if any."""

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
    for name in (task_of(args.model), args.model):
        if (recipe := SHIPPED / f"recipes/{name}.toml").is_file():
            entries["extends"] = str(recipe)
    return launch.run_sweep(load_experiment(entries, "quick"), args)
