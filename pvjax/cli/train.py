"""Train one model, with the recipe that is named after it or its task, if there is one.

The run is a sweep with a single variant, so it has the workdir and reports of `pvjax launch`.
"""

import argparse

from pvjax.cli import launch


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax train`."""
    parser.add_argument(
        "--model", required=True, metavar="NAME", help="one of `pvjax models`, or module:Class"
    )
    launch.add_sweep_options(parser)
    parser.set_defaults(scale="quick", only=None, shard=None, halving=False, until=None)


def run(args: argparse.Namespace) -> int:
    """Build an experiment around `--model`, run it, and return the exit code."""
    from pvjax.config import plugins
    from pvjax.models.table import entry, task_of
    from pvjax.sweep.experiment import SHIPPED, load_experiment

    plugins.import_named(args.model, "--model")
    entry(args.model)  # This raises an error that suggests a name, if the model is unknown.
    settings = {"name": args.model.rpartition(":")[2], "model.name": args.model}

    # The model's own recipe wins over that of its task.
    for name in (args.model, task_of(args.model)):
        recipe = SHIPPED / f"recipes/{name}.toml"
        if recipe.is_file():
            settings["extends"] = str(recipe)
            break
    return launch.run_sweep(load_experiment(settings, "quick"), args)
