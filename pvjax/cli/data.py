"""Check a data set: its classes, its copies and its unreadable files."""

import argparse

from pvjax.cli import output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("check",))
    parser.add_argument("source", metavar="SPEC", help="a name, folder, zip or TFDS set")
    parser.add_argument("--labels", metavar="FILE", help="a CSV or JSON file of labels")
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.data.check import check

    found = check(args.source, args.labels)
    rows = [{"class": name, "images": count} for name, count in found["classes"].items()]
    output.emit(args.format, rows, found)
    if args.format != "json":
        console.say(f"{found['images']:,} images, {found['duplicate_groups']:,} groups of copies.")
        for problem in found["problems"]:
            console.warn(problem)
    return 0
