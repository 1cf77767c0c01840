"""List models, with their parameters and GMACs."""

import argparse

from pvjax.cli import output
from pvjax.config import plugins
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--classes", type=int, metavar="N", help="default: as in the paper")
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from pvjax.models.build import build
    from pvjax.models.cost import cost
    from pvjax.models.table import MODELS, entry

    if args.classes is not None and args.classes < 1:
        raise InputError(f"--classes {args.classes} is not valid. Give 1 or more.")
    for name in args.names:
        plugins.import_named(name, "NAME")
    rows = []
    for name, (module, shape) in {name: entry(name) for name in args.names or MODELS}.items():
        classes = args.classes or module.classes
        figures = cost(build(name, classes), shape)._asdict()
        rows.append(
            {"name": name, **figures, "input": "×".join(map(str, shape)), "classes": classes}
        )
    output.emit(args.format, rows)
    return 0
