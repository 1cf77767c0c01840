"""Check a data set, or paint the synthetic benchmark of pairs."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

from pvjax.cli import output
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the actions `check` and `paint`, with their arguments."""
    actions = parser.add_subparsers(dest="action", required=True)

    check = actions.add_parser("check", help="count classes, duplicates and unreadable files")
    check.add_argument("source", metavar="SPEC", help="a name, folder, zip, YAML or TFDS set")
    check.add_argument("--labels", metavar="FILE", help="a CSV, JSON or XML file of labels")
    check.add_argument(
        "--bands", nargs=2, default=(), metavar=("VISIBLE", "THERMAL"), help="as data.bands"
    )
    repeatable_pair: dict[str, Any] = {"nargs": 2, "action": "append", "default": []}
    check.add_argument("--list", metavar=("SPLIT", "PATH"), help="as data.lists", **repeatable_pair)
    check.add_argument("--rename", metavar=("OLD", "NEW"), help="as data.rename", **repeatable_pair)
    check.add_argument("--out", type=Path, metavar="DIR", help="draw the labels in DIR/index.html")
    output.add_format(check)

    paint = actions.add_parser("paint", help="write pairs with synthetic defects, and YOLO labels")
    paint.add_argument("flight", nargs="?", metavar="FOLDER", help="default: rendered arrays")
    paint.add_argument("--out", required=True, type=Path, metavar="DIR", help="a new folder")
    paint.add_argument("--pairs", type=int, default=1000, metavar="N", help="default: 1000")
    paint.add_argument("--side", type=int, default=256, metavar="PIXELS", help="default: 256")
    paint.add_argument("--seed", type=int, default=0, metavar="N")


def run(args: argparse.Namespace) -> int:
    """Run the chosen action, and return the exit code."""
    if args.action == "check":
        _check(args)
    else:
        _paint(args)
    return 0


def _check(args: argparse.Namespace) -> None:
    """Print a source's classes and problems, and draw its labels if `--out` is given."""
    from pvjax import console
    from pvjax.data.check import findings, open_source

    page = _page_path(args.out.expanduser(), args.source) if args.out else None
    lists = defaultdict(list)
    for split, path in args.list:
        lists[split].append(path)
    dataset = open_source(args.source, args.labels, args.bands, lists=lists, rename=args.rename)
    found = findings(dataset)
    if page:
        from pvjax.report.check_page import check_page

        write_atomic(page, check_page(dataset, found))
        console.say(f"The labels are drawn in {page}")

    column = "shapes" if "pairs" in found else "images"
    rows = [{"class": name, column: count} for name, count in found["classes"].items()]
    output.emit(args.format, rows, found)
    if args.format != "json":
        console.say(_summary(found))
        for problem in found["problems"]:
            console.warn(problem)


def _summary(found: dict[str, Any]) -> str:
    """Put the counts of a check's findings into a sentence or two."""
    from pvjax.console import count

    counts = [
        count(found["images"], "pair" if found.get("pairs") else "image"),
        f"{count(found['duplicate_groups'], 'picture')} with duplicates",
    ]
    if found.get("skipped_shapes"):
        counts.append(count(found["skipped_shapes"], "skipped shape"))
    if found.get("ignored_regions"):
        counts.append(count(found["ignored_regions"], "crowd or ignore region"))
    summary = f"{', '.join(counts)}."
    if "splits" in found:
        sizes = [f"{size:,} {split}" for split, size in found["splits"].items()]
        summary += f" The given split is {', '.join(sizes)}."
    return summary


def _page_path(out: Path, source: str) -> Path:
    """Return where the page goes, and refuse a place in the source or over another's page."""
    page, folder = out / "index.html", Path(source).expanduser()
    if folder.is_dir() and out.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"--out {out} lies in {source}. Give a folder outside it.")
    if out.is_file() or (page.exists() and b"pvjax data check" not in page.read_bytes()[:400]):
        raise InputError(f"--out {out} is a file, or holds another index.html. Give a new folder.")
    return page


def _paint(args: argparse.Namespace) -> None:
    """Write pairs with synthetic defects into a new folder, and print its path."""
    from pvjax.data.sources.annotated import scan_scenes
    from pvjax.data.synthetic import benchmark

    out = args.out.expanduser()
    if args.pairs < 20 or args.side > 4096 or args.seed < 0:
        raise InputError("give at least 20 --pairs, a --side up to 4096 and a --seed from 0 up.")
    if out.is_file() or (out.is_dir() and any(out.iterdir())):
        raise InputError(f"--out {out} is not empty. Give a new folder.")
    if args.flight and out.resolve().is_relative_to(Path(args.flight).expanduser().resolve()):
        raise InputError(f"--out {out} lies in {args.flight}. Give a folder outside it.")
    flight = scan_scenes(args.flight) if args.flight else None
    benchmark.write(out, flight, args.pairs, (args.side, args.side), args.seed)
    print(out)
