"""Train one model: a sweep of one trial, with the recipe named after its task if there is one."""

import argparse

from pvjax.cli import launch


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, metavar="NAME", help="one of `pvjax models`")
    launch.add_sweep_options(parser)
    parser.set_defaults(scale="quick", only=None, shard=None)


def run(args: argparse.Namespace) -> int:
    from pvjax.models.table import entry
    from pvjax.sweep.experiment import SHIPPED, Experiment, load_experiment

    recipe = SHIPPED / "recipes" / f"{entry(args.model).task}.toml"
    settings = load_experiment(str(recipe), "quick").settings if recipe.is_file() else {}
    settings = settings | {"model.name": args.model}
    return launch.run_sweep(Experiment(name=args.model, settings=settings), args)
