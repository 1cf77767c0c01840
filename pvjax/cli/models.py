"""List models, with their parameters and GMACs."""

import argparse
import json
from pathlib import Path
from typing import Any

from pvjax.cli import output
from pvjax.config import plugins
from pvjax.errors import InputError

LISTING = Path(__file__).parents[1] / "models" / "costs.jsonl"
"""What `costs` gives for every model. Tracing them all takes minutes, so a test does that."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--classes", type=int, metavar="N", help="default: as in the paper")
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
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
    from pvjax.models.build import build
    from pvjax.models.cost import cost
    from pvjax.models.table import MODELS, entry

    rows = []
    for name, (module, shape) in {name: entry(name) for name in names or MODELS}.items():
        count = classes or module.classes
        sizes = cost(build(name, count), shape)._asdict()
        rows.append({"name": name, **sizes, "input": "×".join(map(str, shape)), "classes": count})
    return rows
