"""List models, with their parameters and GMACs."""

import argparse
import json
from pathlib import Path
from typing import Any

from pvjax.cli import output
from pvjax.config import plugins
from pvjax.errors import InputError

LISTING = Path(__file__).parents[1] / "models" / "costs.jsonl"
"""The stored result of `costs` for every model, which takes minutes. A test keeps it current."""


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax models`."""
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--classes", type=int, metavar="N", help="default: as in the paper")
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Print the stored list of all models, or trace the named ones and print their costs."""
    if args.classes is not None and args.classes < 1:
        raise InputError(f"--classes {args.classes} is not valid. Give 1 or more.")
    for name in args.names:
        plugins.import_named(name, "NAME")
    if args.names or args.classes:
        output.emit(args.format, costs(args.names, args.classes))
    else:
        output.emit(args.format, list(map(json.loads, LISTING.read_bytes().splitlines())))
    return 0


def costs(names: list[str], classes: int | None = None) -> list[dict[str, Any]]:
    """Trace models at the input size of their paper, and count their parameters and GMACs.

    Args:
        names: The models. If there are none, all of ours are traced.
        classes: The number of classes. By default, each model has that of its paper.

    Returns:
        A row for each model, with its name, its costs, its input size and its number of classes.
    """
    from pvjax.models.build import build
    from pvjax.models.cost import cost
    from pvjax.models.table import MODELS, entry

    rows = []
    entries = {name: entry(name) for name in names or MODELS}  # Any typo is refused at once.
    for name, (module, image_shape) in entries.items():
        class_count = classes or module.classes
        sizes = cost(build(name, class_count), image_shape)._asdict()
        input_size = "×".join(map(str, image_shape))
        rows.append({"name": name, **sizes, "input": input_size, "classes": class_count})
    return rows
